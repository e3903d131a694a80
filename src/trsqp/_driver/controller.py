"""After each step: go on, recover, or end.

The triggers here are heuristics, and only choose what to try next. `SUCCESS` and `INFEASIBLE` come
from the tests of `_termination` alone.
"""

import math
from typing import NamedTuple

from trsqp._arrays import dot, epsilon, max_norm, namespace
from trsqp._curvature import LimitedCurvature
from trsqp._differences.noise import has_kink
from trsqp._driver import escape, recovery
from trsqp._driver.answer import Answer, better, is_feasible, projected
from trsqp._driver.errors import AIM, Errors
from trsqp._driver.iterate import Iterate, Restoration
from trsqp._driver.method import Method, Outcome
from trsqp._driver.progress import BETTER, IDLE_LIMIT, Progress
from trsqp._driver.start import second_attempt, with_curvature
from trsqp._models.model import Model
from trsqp._problem.residuals import Residuals
from trsqp._status import Status
from trsqp._step.choice import is_eligible
from trsqp._termination.check import Check
from trsqp._termination.infeasibility import infeasibility_proof

MARGIN = 0.25  # of the tolerances, so that a check with other multipliers passes too
WITHIN_REACH = 30.0  # in tolerances: below this, forward differences may be what rejects a step
FRUITLESS, HOPELESS = 20, 150  # iterations without a smaller error
SWOLLEN = 1e3  # times the gradient: such multipliers are a sign of degenerate constraints
NEAR_HORIZON = 1e-3  # round-off may stop the steps this far short of it


REVISION_PERIOD = 12  # in accepted steps


class Decision(NamedTuple):
    iterate: Iterate
    status: Status | None = None
    answer: Answer | None = None  # if the solve ends


def after(method: Method, before: Model, outcome: Outcome) -> Decision:
    """Count the signs of trouble in a step from `before`, then decide."""
    iterate, tried, accepted = outcome
    model, progress, point = iterate.model, iterate.progress, iterate.model.point
    eps, errors = epsilon(point.x), method.errors(iterate)
    promised, error = tried.step.progress, errors.error * iterate.memory.tightening
    is_slight = tried.is_lost_in_noise
    if not model.has_objective:  # it changes only the violation's last quarter of digits
        is_slight = is_slight or promised <= eps**0.75 * before.violation
    if accepted and model.kkt.violation >= before.kkt.violation and point.f == before.point.f:
        is_slight = is_slight or tried.step.length <= math.sqrt(eps) * point.size
    is_quasi_newton = accepted and model.estimate is not None and iterate.curvature is not None
    idle, blocked = (
        progress.idle_after(is_slight, accepted, error, is_quasi_newton),
        progress.blocked,
    )
    # Such a radius cannot move even the entries of x that are far below its size.
    if not iterate.region.radius > (least := eps**1.5 * point.size):
        idle, iterate = IDLE_LIMIT, iterate.within(radius=least)
    if accepted:
        blocked = progress.blocked_after(promised, before.violation, errors.violation <= 1)
        iterate = iterate._replace(best=better(method, iterate.best, model.kkt))
    progress = Progress(
        min(error, progress.best_error),
        idle,
        blocked,
        progress.creeping_after(iterate.region.radius / point.size, error),
        progress.polished + (error > progress.best_error / 10) if errors.error <= 1 else 0,
        0 if error < BETTER * progress.best_error else progress.fruitless + 1,
    )
    iterate = iterate._replace(progress=progress)
    if iterate.restoration is not None:
        return _in_restoration(method, iterate, errors, iterate.restoration)
    return _in_main_phase(method, iterate, errors, accepted)


def _in_main_phase(method: Method, iterate: Iterate, errors: Errors, accepted: bool) -> Decision:
    point, progress, check = iterate.model.point, iterate.progress, None
    if point.has_forward_differences:
        is_due = errors.error <= (AIM if method.aim else MARGIN) or progress.has_polished
        is_held_up = errors.error <= WITHIN_REACH and (progress.idle or not accepted)
        if not is_due and (is_held_up or progress.is_stalled or progress.is_creeping):
            iterate = recovery.switch_to_central(method, iterate)
            errors, progress = method.errors(iterate), iterate.progress
            is_due = errors.error <= 1
    else:
        is_due = errors.meets_aims or progress.has_polished
    if progress.is_creeping:
        idle = IDLE_LIMIT if has_kink(method.evaluator, point) else progress.idle
        progress = (iterate := iterate.counting(idle=idle, creeping=0)).progress
    if progress.fruitless >= HOPELESS and iterate.region.radius < 1e-8 * point.size:
        progress = (iterate := iterate.counting(idle=IDLE_LIMIT)).progress
    is_stuck = progress.is_stalled or (progress.is_blocked and method.rules.may_give_way)

    if _has_run_off(method, iterate, is_stuck):
        return _at_horizon(method, iterate)
    curvatures = None
    is_periodic = accepted and iterate.memory.accepted % REVISION_PERIOD == 0
    if is_periodic and not is_due and method.rules.may_give_way:
        curvatures = recovery.probed_curvatures(method, iterate)
        y = iterate.model.kkt.multipliers
        is_near = errors.violation <= 1 and errors.meets_stated_aims
        is_due = is_near and method.checker(iterate).is_promising(point, y, curvatures)
    if is_due or (progress.is_stalled and errors.violation <= 1):
        iterate, check = test(method, iterate, errors, is_last_chance=progress.is_stalled)
        if check.ok:
            return _succeed(method, iterate, check)
        iterate, errors = _tightened(method, iterate, errors, check)
    if is_stuck and not _is_feasible(method, iterate):
        return Decision(recovery.begin_restoration(method, iterate))
    if _needs_monotone(method, iterate, errors):
        return Decision(recovery.turn_monotone(method, iterate))
    if progress.fruitless >= HOPELESS / 3 and _is_degenerate(iterate, errors):
        return _stall(method, iterate, test(method, iterate, errors, is_last_chance=True)[1])
    if progress.fruitless >= HOPELESS and (again := second_attempt(method, iterate)):
        return Decision(again)

    if has_outgrown := point.magnitude > iterate.memory.revision:
        iterate = iterate.noting(revision=4 * point.magnitude)
    # Newton steps hardly depend on the scales.
    is_due = has_outgrown or (curvatures is not None and iterate.model.estimate is None)
    if is_due and (rescaled := recovery.revise_scales(method, iterate, curvatures)):
        return Decision(recovery.with_room(rescaled) if has_outgrown else rescaled)
    if iterate.model.barrier and (lowered := recovery.lower_barrier(iterate, errors.least_barrier)):
        return Decision(lowered)
    if not iterate.progress.is_stalled:
        return Decision(iterate)
    if _has_gained(iterate, errors):
        return Decision(recovery.restart(method, iterate))
    # Along a flat valley the steps may still be closing in, though the objective cannot show it.
    if check is not None and check.worst < iterate.memory.stall_error / 2:
        return Decision(iterate.noting(stall_error=check.worst).counting(idle=0))
    return _stall(method, iterate, check)


def _in_restoration(
    method: Method, iterate: Iterate, errors: Errors, phase: Restoration
) -> Decision:
    model, progress, point = iterate.model, iterate.progress, iterate.model.point
    holds = errors.violation <= 1 and _is_feasible(method, iterate)
    if holds and _has_run_off(method, iterate, is_stuck=False):
        return _at_horizon(method, iterate)
    is_done = holds and (progress.idle > 0 or progress.has_polished or errors.meets_aims)
    if point.gradient_size > 0 or iterate.memory.objective_curvature > 0:
        is_done = is_done or (holds and errors.violation <= AIM)
        if is_done or model.kkt.violation <= phase.goal:
            resumed = recovery.end_restoration(method, iterate, phase)
            return _stall(method, iterate, None) if resumed is None else Decision(resumed)
    elif is_done:  # there may be no objective, and then any feasible point is a solution
        iterate, check = test(method, iterate, errors, is_last_chance=True)
        if check.ok:
            return _succeed(method, iterate, check)
        return Decision(recovery.end_restoration(method, iterate, phase) or iterate)

    if (
        progress.blocked >= HOPELESS / 3
        and not phase.is_infeasible
        and (again := second_attempt(method, iterate))
    ):
        return Decision(again)
    is_crawling = progress.is_blocked and phase.is_weighted and not phase.is_last
    if not (
        progress.idle
        or is_crawling
        or (progress.blocked and (model.barrier or progress.blocked >= HOPELESS / 3))
    ):
        return Decision(iterate)
    if point.has_forward_differences and (progress.idle or is_crawling):
        return Decision(recovery.switch_to_central(method, iterate))
    # Steps stall at a slope of √ε. The looser tolerance leaves half those digits to conditioning.
    tolerance = epsilon(point.x) ** 0.25 * (1.0 if progress.is_stalled else AIM)
    feasibility = method.checker(iterate).feasibility(point)
    proof = infeasibility_proof(method.evaluator, point, feasibility, model.weights, tolerance)
    is_over = progress.is_stalled or (phase.is_infeasible and progress.blocked >= HOPELESS / 3)
    if proof is None and not (is_over or is_crawling):
        return Decision(iterate)
    if not phase.is_last and (phase.is_weighted or proof is None):
        other = phase._replace(is_weighted=not phase.is_weighted, is_last=not is_crawling)
        other = other._replace(is_infeasible=proof is not None)
        return Decision(recovery.restore(method, iterate, point, other))
    if proof is None and not phase.is_infeasible:
        return _stall(method, iterate, None)
    if model.barrier:  # steps within a box put the point on its active bounds
        return Decision(
            recovery.without_barrier(
                method, iterate, phase._replace(is_infeasible=True, is_last=True)
            )
        )
    if (less_violated := escape.from_violation_saddle(method, iterate)) is not None:
        anew = phase._replace(is_infeasible=False, is_last=False)
        return Decision(recovery.restore(method, iterate, less_violated, anew))
    if is_feasible(method, best_point(method, iterate)):
        return _stall(method, iterate, None)
    if not method.evaluator.has_linear_rows and (again := second_attempt(method, iterate)):
        return Decision(again)
    return Decision(iterate, Status.INFEASIBLE, Answer(model.kkt, conflict=proof))


def test(
    method: Method, iterate: Iterate, errors: Errors, is_last_chance: bool
) -> tuple[Iterate, Check]:
    """The termination test on the active bounds, and failing that at the iterate itself.

    Unless it is the last chance, a test that passes without a margin counts as failed.
    """
    goal = 1.0 if is_last_chance or iterate.progress.has_polished else MARGIN
    checker = method.checker(iterate, goal, is_thorough=is_last_chance)
    multipliers = iterate.model.kkt.multipliers
    landed = None
    if (point := projected(method, iterate, errors, checker)) is not None:
        landed = checker(point, multipliers)
        # A bound that is only weakly active may take the point a little off the solution.
        if landed.ok and (point.errors is not None or not errors.is_spoilt(landed.kkt)):
            return iterate, landed
    if iterate.model.point.has_forward_differences:
        iterate = recovery.switch_to_central(method, iterate)
    check = checker(iterate.model.point, iterate.model.kkt.multipliers)
    return iterate, landed if landed and landed.ok and not check.ok else check


def _tightened(
    method: Method, iterate: Iterate, errors: Errors, check: Check
) -> tuple[Iterate, Errors]:
    """After a failed test, the next is due when the error has fallen by as much as it missed."""
    eps, factor = epsilon(iterate.model.point.x), min(1e3, max(10.0, 4 * check.worst))
    tightening = iterate.memory.tightening * min(1.0, max(AIM, errors.error / AIM)) / factor
    iterate = iterate.noting(tightening=max(tightening, eps)).counting(polished=0)
    return iterate, method.errors(iterate)


def _succeed(method: Method, iterate: Iterate, check: Check) -> Decision:
    """Unless the point turns out to be a saddle."""
    if method.rules.may_give_way and iterate.model.point.f < iterate.memory.escape_fun:
        lower = escape.from_saddle(method, iterate, check)
        if lower and (onward := recovery.from_better_point(method, iterate, lower)):
            return Decision(onward)
    return Decision(iterate, Status.SUCCESS, Answer(check.kkt, check))


def at_start(method: Method, iterate: Iterate) -> Decision:
    """The test at the start itself, so that a solve from an answer costs one check of it."""
    checker, point, y = method.checker(iterate, MARGIN), iterate.model.point, iterate.model.estimate
    if not checker.is_promising(point, y, 0 * point.x):
        iterate, curvatures = with_curvature(method, iterate)
        if not checker.is_promising(point := iterate.model.point, y, curvatures):
            return Decision(iterate)
    if (check := checker(point, y)).ok:
        return _succeed(method, iterate, check)
    return Decision(with_curvature(method, iterate)[0])


def at_limit(method: Method, iterate: Iterate, limit: Status) -> Decision:
    """A limit ends the solve, as a success if the iterate happens to pass."""
    if (
        iterate.model.is_defined
        and (errors := method.errors(iterate)).error * iterate.memory.tightening <= 1
    ):
        check = test(method, iterate, errors, is_last_chance=True)[1]
        if check.ok:
            return Decision(iterate, Status.SUCCESS, Answer(check.kkt, check))
    return Decision(iterate, limit, Answer(best_point(method, iterate)))


def best_point(method: Method, iterate: Iterate) -> Residuals:
    """The paper's method returns its last iterate."""
    kkt = iterate.model.kkt
    return better(method, iterate.best, kkt) if method.rules.may_give_way else kkt


def _stall(method: Method, iterate: Iterate, check: Check | None) -> Decision:
    if check is not None and check.ok:
        return _succeed(method, iterate, check)
    if again := second_attempt(method, iterate):
        return Decision(again)
    kkt, is_kinked = best_point(method, iterate), has_kink(method.evaluator, iterate.model.point)
    return Decision(iterate, Status.STALLED, Answer(kkt, check, is_kinked))


def _is_feasible(method: Method, iterate: Iterate) -> bool:
    return float(method.checker(iterate).feasibility(iterate.model.point).rows.worst) <= 1


def _needs_monotone(method: Method, iterate: Iterate, errors: Errors) -> bool:
    """An adaptive μ has no guarantee of progress (Nocedal, Wächter and Waltz 2009), and steps
    whose rows cannot give way have none where the constraints are degenerate."""
    model, progress = iterate.model, iterate.progress
    if iterate.region.is_monotone or not (progress.is_stalled or progress.fruitless >= FRUITLESS):
        return False
    if not (iterate.region.allows_newton and method.rules.solves_exactly and is_eligible(model)):
        return False
    if model.barrier and iterate.curvature is None and method.has_sparse_rows(model):
        return True
    return _is_degenerate(iterate, errors) and not isinstance(iterate.curvature, LimitedCurvature)


def _is_degenerate(iterate: Iterate, errors: Errors) -> bool:
    """Nearly feasible, with multipliers far above the gradient that they balance."""
    model = iterate.model
    largest = max(
        max_norm(model.multipliers), max_norm(model.kkt.multipliers * model.point.row_norms)
    )
    return errors.violation <= 1 / AIM and largest > SWOLLEN * iterate.gradient_scale


def _at_horizon(method: Method, iterate: Iterate) -> Decision:
    """Out here round-off could hide a violation, so a point on the way must have been feasible."""
    point, best = iterate.model.point, best_point(method, iterate)
    if not is_feasible(method, iterate.best or best):
        return Decision(recovery.back_to(method, iterate, (iterate.best or best).point))
    feasibility = method.checker(iterate).feasibility(point)
    if namespace(point.x).all(feasibility.violations <= feasibility.relative):
        return Decision(iterate, Status.UNBOUNDED, Answer(iterate.model.kkt))
    return Decision(recovery.begin_restoration(method, iterate))


def _has_run_off(method: Method, iterate: Iterate, is_stuck: bool) -> bool:
    """Whether x has gone as far as floating point allows, and the objective is still falling."""
    point, memory = iterate.model.point, iterate.memory
    horizon = memory.farthest_x * (NEAR_HORIZON if is_stuck else 1.0)
    x = point.x * point.units.scale
    lowest = -(float(namespace(x).finfo(x.dtype).max) ** 0.3) * max(1.0, abs(memory.first_fun))
    if not (point.f < lowest or max_norm(x) > horizon):
        return False
    move = point.x - memory.start / point.units.scale
    is_open = method.setting.bounds.distance(point.x, move) == math.inf
    # The variables that no bound stops must account for a fair part of the objective.
    fall = -dot(point.gradient, namespace(move).where(is_open, move, 0.0))
    return fall > AIM * max(abs(point.f), abs(memory.first_fun))


def _has_gained(iterate: Iterate, errors: Errors) -> bool:
    """Since the last restart, the objective has fallen by more than luck."""
    point = iterate.model.point
    eps, noise = epsilon(point.x), point.accuracy.noise.f
    luck = math.sqrt(eps) * min(abs(point.f), errors.objective_scale)
    return iterate.memory.restart_fun - point.f > luck + 10 * (noise + eps * abs(point.f))
