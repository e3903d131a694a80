"""One iteration of every member: linearise, try a step, then move or shrink the region."""

import math

from trsqp import _rules as rules
from trsqp._arrays import Array, epsilon, is_single, namespace
from trsqp._driver.progress import BETTER, BLOCKED, BLOCKED_LIMIT, IDLE_LIMIT, POLISH_LIMIT
from trsqp._lockstep.attempt import Merit, attempt
from trsqp._lockstep.barrier import Linearisation
from trsqp._lockstep.errors import Errors
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.newton import Newton
from trsqp._lockstep.scaling import Scaling
from trsqp._lockstep.state import RUNNING, Controls, Counts, State
from trsqp._lockstep.step import composite_step
from trsqp._lockstep.vectors import max_norm, norm, select
from trsqp._options import Options
from trsqp._rules import choose, larger, smaller
from trsqp._status import Status
from trsqp._termination.backward_error import Tolerances

UNMOVED = 1e-3  # in magnitudes: a member that has travelled less is still at its start


def advance(
    options: Options, members: Members, fixed: tuple[Interior, Scaling], state: State
) -> State:
    """A member whose termination test is due stays where it is."""
    (interior, scaling), point, controls, counts = fixed, state.point, state.controls, state.counts
    xp, eps = namespace(point.w), epsilon(point.w)
    here = Linearisation(members, interior, scaling, state)
    errors = Errors(here, Tolerances.of(options, point.w), controls.tightening)
    barrier = here.lowered(controls.barrier, errors.least_barrier, counts.idle > 0)
    model = here.model(barrier)

    idle = xp.where(errors.error < BETTER * controls.best_error, 0, counts.idle)
    polished = xp.where(errors.tightened <= 1, counts.polished + 1, 0)
    has_run_off = ~(max_norm(here.memory.magnitudes / scaling.scales) < 10 / eps)
    is_lost = has_run_off | ~(model.curvature.size + errors.error < math.inf)
    status = _ending(options, counts._replace(idle=idle), is_lost)
    # After a failed test, a step comes first.
    is_ready = (errors.meets_aims & (counts.polished >= 0)) | (polished > POLISH_LIMIT)
    is_ready = ~is_lost & (is_ready | ((status != RUNNING) & (errors.violation <= 1)))

    # Only a minimum is tested, and the factorisation shows whether this is one. Where no step has
    # been taken yet, that needs curvature: at 0, x₁ x₂ x₃ has none.
    flat = (1e-3 if is_single(point.w) else 1e-6) * model.curvature.size
    allowed = choose(is_ready, choose(here.memory.travelled < UNMOVED, -1e-3 * flat, flat), 0.0)
    newton = Newton.of(members, model.rows, model.curvature, allowed, controls.shift)
    is_minimum = is_ready & newton.is_convex
    is_handed_over = is_minimum & errors.is_degenerate & (status == RUNNING)
    status = xp.where(is_handed_over, int(Status.STALLED), status)
    is_due, steps = is_minimum & ~errors.is_degenerate, (status == RUNNING) & ~is_minimum

    floor = rules.penalty_floor(norm(model.multipliers), here.objective_scale)
    step = composite_step(members, model, newton, controls, larger(controls.penalty, floor))
    penalty = rules.next_penalty(controls.penalty, step.change, step.progress, floor)
    predicted, violation = penalty * step.progress - step.change, norm(model.residual)
    terms = abs(point.f) + penalty * (violation + max_norm(here.weights * here.row_terms))
    noise, length = rules.ROUND_OFF * eps * terms, norm(step.p)
    is_wanted = steps & (length < math.inf) & (predicted + noise > 0)
    merit = Merit(interior, point, here.gaps, here.stretch, here.weights, barrier, penalty, noise)
    tried = attempt(members, merit, model, step, is_wanted, options.corrections)
    ratio = rules.ratio_of(tried.reduction, predicted, noise)
    accepted, is_slight = ratio >= rules.ACCEPTED, steps & ~(predicted > noise)

    duals = select(is_slight, barrier[:, None, None] / here.gaps, state.duals)
    duals = select(accepted, here.moved_duals(barrier, step.aim, tried.point.w), duals)
    # The box keeps the barrier terms in hand, so their error is no reason to shrink the region.
    excused = tried.reduction + larger(here.barrier_error(barrier, step.p), 0.0)
    ratio = choose(accepted, rules.ratio_of(excused, predicted, noise), ratio)
    radius = rules.next_radius(controls.radius, length, ratio)
    is_undefined = is_wanted & (tried.reduction == -math.inf)
    is_free = (step.progress >= BLOCKED * violation) | (errors.violation <= 1)
    idle = xp.where(is_slight | (steps & ~(radius > eps)), idle + 1, xp.where(accepted, 0, idle))
    return State(
        status,
        is_due,
        select(accepted, tried.point, point),
        duals,
        here.weights,
        errors.answer,
        here.memory,
        Controls(
            choose(~steps | (is_slight & ~accepted), controls.radius, radius),
            rules.next_normal_share(controls.normal_share, is_undefined),
            choose(accepted, penalty, controls.penalty),
            barrier,
            choose(newton.is_convex, controls.shift, newton.shift),
            controls.tightening,
            errors.error,
            smaller(controls.best_error, errors.error),
        ),
        Counts(
            xp.where(steps, counts.nit + 1, counts.nit),
            counts.nfev + tried.evaluations,
            counts.njev + 1,
            xp.where(barrier < controls.barrier, 0, idle),
            xp.where(accepted, xp.where(is_free, 0, counts.blocked + 1), counts.blocked),
            polished,
            counts.tests,
        ),
    )


def _ending(options: Options, counts: Counts, is_lost: Array) -> Array:
    """The status that stands unless the termination test passes."""
    xp = namespace(is_lost)
    status = xp.full_like(counts.nit, RUNNING)
    status = xp.where(counts.nit >= options.max_iterations, int(Status.ITERATION_LIMIT), status)
    is_stuck = (counts.idle >= IDLE_LIMIT) | (counts.blocked >= BLOCKED_LIMIT)
    return xp.where(is_lost | is_stuck, int(Status.STALLED), status)
