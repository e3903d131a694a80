"""One iteration of every member: judge the point, try a step, then move or shrink the region."""

import math

from trsqp import _rules as rules
from trsqp._arrays import Array, epsilon, is_single, namespace
from trsqp._driver import signs
from trsqp._driver.escape import UNMOVED
from trsqp._driver.verdict import Tolerances
from trsqp._lockstep.attempt import Merit, attempt
from trsqp._lockstep.barrier import Linearisation
from trsqp._lockstep.gauge import Units
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.newton import Newton
from trsqp._lockstep.state import RUNNING, Controls, Counts, State
from trsqp._lockstep.step import composite_step
from trsqp._lockstep.vectors import max_norm, norm, select
from trsqp._lockstep.verdict import Verdict
from trsqp._options import Options
from trsqp._rules import choose, larger
from trsqp._status import Status


def advance(
    options: Options, members: Members, fixed: tuple[Interior, Units], state: State
) -> State:
    (interior, units), point, controls, counts = fixed, state.point, state.controls, state.counts
    xp, eps = namespace(point.w), epsilon(point.w)
    here = Linearisation(members, interior, units, state)
    tolerances = Tolerances.of(options, point.w)
    verdict = Verdict(tolerances, here.kkt, here.gauge)
    barrier = here.lowered(controls.barrier, verdict.least_barrier, counts.idle > 0)
    model = here.model(barrier)

    # At a point that passes, the factorisation also shows whether it is a minimum. Where no step
    # has been taken yet, that needs curvature: at 0, x₁ x₂ x₃ has none.
    passes = verdict.passes(counts.idle >= signs.EXHAUSTED)
    flat = (1e-3 if is_single(point.w) else 1e-6) * model.curvature.size
    allowed = choose(passes, choose(here.gauge.travelled < UNMOVED, -1e-3 * flat, flat), 0.0)
    newton = Newton.of(members, model.rows, model.curvature, allowed, controls.shift)
    is_minimum = passes & newton.is_convex
    is_propped = is_minimum & verdict.is_propped & xp.any(interior.is_limited, axis=(1, 2))
    has_run_off = ~(max_norm(here.gauge.magnitudes / units.scales) < 10 / eps)
    is_lost = has_run_off | is_propped | ~(model.curvature.size + verdict.error < math.inf)
    status = _ending(options, counts, is_minimum & ~is_lost, verdict.is_polished, is_lost)

    floor = rules.penalty_floor(norm(model.multipliers), here.unit)
    step = composite_step(members, model, newton, controls, larger(controls.penalty, floor))
    penalty = rules.next_penalty(controls.penalty, step.change, step.progress, floor)
    predicted, violation = penalty * step.progress - step.change, norm(model.residual)
    terms = abs(point.f) + penalty * (violation + max_norm(here.weights * verdict.terms))
    noise, length = rules.ROUND_OFF * eps * terms, norm(step.p)
    is_wanted = (status == RUNNING) & (length < math.inf) & (predicted + noise > 0)
    merit = Merit(interior, point, here.gaps, here.stretch, here.weights, barrier, penalty, noise)
    tried = attempt(members, merit, model, step, is_wanted, options.corrections)
    ratio = rules.ratio_of(tried.reduction, predicted, noise)
    accepted, is_slight = ratio >= rules.ACCEPTED, ~(predicted > noise)

    duals = select(is_slight, barrier[:, None, None] / here.gaps, state.duals)
    duals = select(accepted, here.moved_duals(barrier, step.aim, tried.point.w), duals)
    # The box keeps the barrier terms in hand, so their error is no reason to shrink the region.
    excused = tried.reduction + larger(here.barrier_error(barrier, step.p), 0.0)
    ratio = choose(accepted, rules.ratio_of(excused, predicted, noise), ratio)
    radius = rules.next_radius(controls.radius, length, ratio)
    is_undefined = is_wanted & (tried.reduction == -math.inf)
    is_free = (step.progress >= signs.BLOCKED * violation) | (verdict.infeasibility <= 1)
    idle = xp.where(
        is_slight | ~(radius > eps), counts.idle + 1, xp.where(accepted, 0, counts.idle)
    )
    return State(
        status,
        select(accepted, tried.point, point),
        duals,
        here.weights,
        verdict.answer,
        here.gauge,
        Controls(
            choose(is_slight & ~accepted, controls.radius, radius),
            rules.next_normal_share(controls.normal_share, is_undefined),
            choose(accepted, penalty, controls.penalty),
            barrier,
            choose(newton.is_convex, controls.shift, newton.shift),
        ),
        Counts(
            xp.where(status == RUNNING, counts.nit + 1, counts.nit),
            counts.nfev + tried.evaluations,
            counts.njev + 1,
            xp.where(barrier < controls.barrier, 0, idle),
            xp.where(accepted, xp.where(is_free, 0, counts.blocked + 1), counts.blocked),
            xp.where(is_minimum, counts.polished + 1, counts.polished),
        ),
    )


def _ending(
    options: Options, counts: Counts, is_minimum: Array, is_polished: Array, is_lost: Array
) -> Array:
    xp = namespace(is_minimum)
    status = xp.full_like(counts.nit, RUNNING)
    status = xp.where(counts.nit >= options.max_iterations, int(Status.ITERATION_LIMIT), status)
    is_stuck = (counts.idle >= signs.IDLE_LIMIT) | (counts.blocked >= signs.BLOCKED_LIMIT)
    status = xp.where(is_lost | is_stuck, int(Status.STALLED), status)
    is_over = (status != RUNNING) | (counts.idle >= signs.EXHAUSTED)
    is_over = is_over | is_polished | (counts.polished >= signs.POLISH_LIMIT)
    return xp.where(is_minimum & is_over, int(Status.SUCCESS), status)
