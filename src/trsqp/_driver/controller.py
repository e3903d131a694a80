"""After each step of the main phase: go on, recover, or end."""

import math

from trsqp._arrays import Array, epsilon, max_norm
from trsqp._curvature import DenseCurvature
from trsqp._differences.noise import has_kink
from trsqp._driver import ending, recovery, restoration, triggers
from trsqp._driver.answer import better, is_feasible
from trsqp._driver.ending import MARGIN, Decision
from trsqp._driver.errors import AIM, Errors
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method, Outcome
from trsqp._driver.progress import IDLE_LIMIT
from trsqp._driver.start import second_attempt
from trsqp._models.model import Model
from trsqp._termination.check import Check

WITHIN_REACH = 30.0  # in tolerances: below this, forward differences may be what rejects a step
PERIOD = 12  # accepted steps between two looks at the curvature


def after(method: Method, before: Model, outcome: Outcome) -> Decision:
    """The controller's decision after a step from `before`."""
    errors = method.errors(outcome.iterate)
    iterate = _counted(method, before, outcome, errors)
    if iterate.restoration is not None:
        return restoration.decide(method, iterate, errors, iterate.restoration)
    if _needs_central_differences(method, iterate, errors, outcome.accepted):
        iterate = recovery.switch_to_central(method, iterate)
        errors = method.errors(iterate)
    iterate = _stalled_at_a_kink(method, iterate)
    progress, check = iterate.progress, None
    is_stuck = progress.is_stalled or (progress.is_blocked and method.rules.may_give_way)
    if triggers.has_run_off(method, iterate, is_stuck):
        return ending.at_horizon(method, iterate)
    if triggers.is_lost(method, iterate):
        return ending.stall(method, iterate)

    is_periodic = outcome.accepted and iterate.memory.accepted % PERIOD == 0
    curvatures = None
    if is_periodic and method.rules.may_give_way and not errors.meets_aims:
        curvatures = recovery.probed_curvatures(method, iterate)
    is_in_a_cusp = progress.is_very_fruitless and triggers.is_degenerate(iterate, errors)
    if is_in_a_cusp and not is_feasible(method, iterate.model.kkt):
        is_in_a_cusp, is_stuck = False, True
    is_last_chance = is_in_a_cusp or (progress.is_stalled and errors.violation <= 1)
    if is_last_chance or _is_test_due(method, iterate, errors, curvatures):
        iterate, check = ending.run_test(method, iterate, errors, is_last_chance)
        if check.ok and (is_last_chance or not _is_worth_a_step(method, iterate, errors, check)):
            return ending.succeed(method, iterate, check)
        iterate = _tightened(iterate, errors, check)
        if curvatures is None and iterate.model.point.errors is not None:
            curvatures = recovery.probed_curvatures(method, iterate)  # differences need true scales

    if is_stuck and not ending.holds(method, iterate):
        return Decision(recovery.begin_restoration(method, iterate))
    if triggers.needs_monotone(method, iterate, errors):
        return Decision(recovery.turn_monotone(method, iterate))
    if is_in_a_cusp:
        return ending.stall(method, iterate, check)
    if (progress.is_hopeless or triggers.has_diverged(iterate)) and (
        again := second_attempt(method, iterate)
    ):
        return Decision(again)
    if progress.is_hopeless and errors.violation > 1 / AIM and method.rules.may_give_way:
        return Decision(recovery.begin_restoration(method, iterate))
    return _onward(
        method, iterate, errors if check is None else method.errors(iterate), curvatures, check
    )


def _counted(method: Method, before: Model, outcome: Outcome, errors: Errors) -> Iterate:
    """The iterate, with the signs of trouble in its step counted."""
    iterate, tried, accepted = outcome
    model, point, eps = iterate.model, iterate.model.point, epsilon(before.point.x)
    promised, is_slight = tried.step.progress, tried.is_lost_in_noise
    if not model.has_objective:  # it changes only the violation's last quarter of digits
        is_slight = is_slight or promised <= eps**0.75 * before.violation
    is_level = abs(point.f - before.point.f) <= 4 * eps * abs(point.f)
    if accepted and model.kkt.violation >= before.kkt.violation and is_level:
        is_slight = is_slight or tried.step.length <= math.sqrt(eps) * point.size
    is_erratic = accepted and model.estimate is not None and iterate.curvature is not None
    progress = iterate.progress.after(errors, iterate.region.radius / point.size)
    idle = iterate.progress.idle_after(is_slight, accepted, errors.plain_error, is_erratic)
    # Such a radius cannot move even the entries of x that are far below its size.
    least = (eps**0.5 if progress.is_hopeless else eps**1.5) * point.size
    if not iterate.region.radius > least:
        idle, iterate = IDLE_LIMIT, iterate.within(radius=least)
    iterate = iterate._replace(progress=progress._replace(idle=idle))
    if not accepted:
        return iterate
    blocked = progress.blocked_after(promised, before.violation, errors.violation <= 1)
    return iterate.counting(blocked=blocked)._replace(best=better(method, iterate.best, model.kkt))


def _needs_central_differences(
    method: Method, iterate: Iterate, errors: Errors, accepted: bool
) -> bool:
    """The termination test takes its own, so they are needed only where the steps are held up."""
    progress = iterate.progress
    if not iterate.model.point.has_forward_differences:
        return False
    if method.aim and errors.error <= 1:  # the user wants more digits than forward ones give
        return True
    if _is_test_due(method, iterate, errors):
        return False
    is_held_up = errors.error <= WITHIN_REACH and (progress.idle > 0 or not accepted)
    return is_held_up or progress.is_stalled or progress.is_creeping or progress.is_fruitless


def _stalled_at_a_kink(method: Method, iterate: Iterate) -> Iterate:
    """The iterate, counted as stalled if it is at a kink, where the steps would zigzag for ever."""
    if not iterate.progress.is_creeping:
        return iterate
    is_kinked = has_kink(method.evaluator, iterate.model.point)
    return iterate.counting(idle=IDLE_LIMIT if is_kinked else iterate.progress.idle, creeping=0)


def _is_test_due(
    method: Method, iterate: Iterate, errors: Errors, curvatures: Array | None = None
) -> bool:
    """Whether to apply the termination test. At a flat minimum only the `curvatures` tell."""
    point = iterate.model.point
    if errors.meets_aims or iterate.progress.has_polished:
        return True
    is_level = not (point.gradient_size or iterate.memory.objective_curvature)
    if is_level and errors.violation <= AIM * iterate.memory.tightening:
        return ending.holds(method, iterate)  # no multiplier need have converged
    if point.errors is not None and not method.aim and errors.error <= MARGIN:
        return True  # with differences, the last digits are dear
    if curvatures is None or not (errors.violation <= 1 and errors.meets_stated_aims):
        return False
    return method.checker(iterate).is_promising(point, iterate.model.kkt.multipliers, curvatures)


def _is_worth_a_step(method: Method, iterate: Iterate, errors: Errors, check: Check) -> bool:
    """Whether a point that has passed at the first test is less accurate than it looked."""
    point = check.kkt.point
    if iterate.memory.tightening < 1:
        return False
    if method.aim:  # the residual may have risen as the inactive rows lost their multipliers
        return errors.is_spoilt(check.kkt)
    if point.errors is None or point is not iterate.model.point or iterate.curvature is None:
        return False
    # In a narrow valley, the bias of forward differences has displaced the point.
    step = method.subproblem(iterate).solve(iterate.region).p[: point.x.shape[0]]
    return max_norm(step / point.magnitudes) > method.tolerances.optimality


def _tightened(iterate: Iterate, errors: Errors, check: Check) -> Iterate:
    """After a failed test, the next is due when the error has fallen by as much as it missed."""
    reached = min(1.0, max(AIM, errors.error / AIM))
    tightening = iterate.memory.tightening * reached / min(1e2, max(10.0, 4 * check.worst))
    least = epsilon(iterate.model.point.x)
    return iterate.noting(tightening=max(tightening, least)).counting(polished=0)


def _onward(
    method: Method, iterate: Iterate, errors: Errors, curvatures: Array | None, check: Check | None
) -> Decision:
    """Go on, with revised scales or a lower μ where those are due, or afresh after a stall."""
    model = iterate.model
    if has_outgrown := model.point.magnitude > iterate.memory.revision:
        iterate = iterate.noting(revision=4 * model.point.magnitude)
    # Newton steps hardly depend on the scales, unless they use a quasi-Newton matrix.
    depends = model.estimate is None or isinstance(iterate.curvature, DenseCurvature)
    is_due = has_outgrown or (
        depends and curvatures is not None and not iterate.progress.is_stalled
    )
    if is_due and (rescaled := recovery.revise_scales(method, iterate, curvatures)):
        return Decision(recovery.with_room(rescaled) if has_outgrown else rescaled)
    if model.barrier and (lowered := recovery.lower_barrier(iterate, errors)):
        return Decision(lowered)
    if not iterate.progress.is_stalled:
        return Decision(iterate)
    if triggers.has_gained(iterate, errors):
        return Decision(recovery.restart(method, iterate))
    # Along a flat valley the steps may still be closing in, though the objective cannot show it.
    if check is not None and check.worst < iterate.memory.stall_error / 2:
        return Decision(iterate.noting(stall_error=check.worst).counting(idle=0))
    return ending.stall(method, iterate, check)
