"""The ways in which a solve ends. `SUCCESS` comes from the termination test alone."""

from dataclasses import replace
from typing import NamedTuple

from trsqp._arrays import max_norm, namespace
from trsqp._differences.noise import has_kink
from trsqp._driver import escape, recovery
from trsqp._driver.answer import Answer, better, is_feasible, projected
from trsqp._driver.errors import Errors
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.presolve import violated_constant, with_unused_at_start
from trsqp._driver.start import second_attempt, with_curvature
from trsqp._models.model import StartModel
from trsqp._problem.residuals import Residuals
from trsqp._status import Status
from trsqp._termination.check import Check

MARGIN = 0.25  # of the tolerances, so that a check with other multipliers passes too


class Decision(NamedTuple):
    iterate: Iterate
    status: Status | None = None
    answer: Answer | None = None  # if the solve ends


def run_test(
    method: Method, iterate: Iterate, errors: Errors, is_last_chance: bool
) -> tuple[Iterate, Check]:
    """The termination test on the active bounds, and failing that at the iterate itself.

    While further steps can help, a test that passes without a margin counts as failed.
    """
    goal = 2 * MARGIN if iterate.progress.has_polished else MARGIN
    goal = 1.0 if is_last_chance or iterate.memory.has_failed_often else goal
    checker, landed = method.checker(iterate, goal, is_thorough=is_last_chance), None
    if (point := projected(method, iterate, errors, checker)) is not None:
        landed = checker(point, iterate.model.kkt.multipliers)
        # A bound that is only weakly active may take the point a little off the solution.
        if landed.ok and (
            (point.errors is not None and not method.aim) or not errors.is_spoilt(landed.kkt)
        ):
            return iterate, landed
    # A lower μ usually tells the active bounds from the others, and is worth one more step.
    is_early = goal == MARGIN and iterate.memory.tightening == 1
    if landed and not landed.ok and is_early and iterate.model.point.errors is None:
        return iterate, landed
    if iterate.model.point.has_forward_differences:
        iterate = recovery.switch_to_central(method, iterate)
    check = checker(iterate.model.point, iterate.model.kkt.multipliers)
    return iterate, landed if landed and landed.ok and not check.ok else check


def holds(method: Method, iterate: Iterate) -> bool:
    """Whether the rows pass their half of the test."""
    return float(method.checker(iterate).feasibility(iterate.model.point).rows.worst) <= 1


def succeed(method: Method, iterate: Iterate, check: Check) -> Decision:
    """End with a `check` that has passed, unless the point turns out to be a saddle."""
    assert check.ok
    if method.rules.may_give_way and iterate.model.point.f < iterate.memory.escape_fun:
        lower, is_doubtful = escape.from_saddle(method, iterate, check)
        if lower and (onward := recovery.from_better_point(method, iterate, lower)):
            return Decision(onward)
        # Where many constraints meet, no straight way may lead down, but a barrier can find one.
        is_cold = isinstance(iterate.model, StartModel) and iterate.model.estimate is None
        if is_doubtful and is_cold and method.setting.has_inequalities:
            return Decision(with_curvature(method, iterate)[0])
    check = with_unused_at_start(method, iterate, check)
    return Decision(iterate, Status.SUCCESS, Answer(check.kkt, check))


def stall(method: Method, iterate: Iterate, check: Check | None = None) -> Decision:
    """End as stalled, unless a second attempt is left."""
    if again := second_attempt(method, iterate):
        return Decision(again)
    is_kinked = has_kink(method.evaluator, iterate.model.point)
    return Decision(iterate, Status.STALLED, Answer(best_point(method, iterate), check, is_kinked))


def at_start(method: Method, iterate: Iterate) -> Decision:
    """The test at the start itself, so that a solve from an answer costs one check of it."""
    if not iterate.model.point.x.shape[0] and not holds(method, iterate):  # nothing can change
        return Decision(iterate, Status.INFEASIBLE, Answer(iterate.model.kkt))
    if (row := violated_constant(method, iterate)) is not None:
        return Decision(iterate, Status.INFEASIBLE, Answer(iterate.model.kkt, constant_row=row))
    checker, y = method.checker(iterate, is_thorough=True), iterate.model.estimate
    is_cheap, point = method.evaluator.has_whole_hessian, iterate.model.point
    if is_cheap or not checker.is_promising(point, y, 0 * point.x):
        iterate, curvatures = with_curvature(method, iterate)
        if not checker.is_promising(point := iterate.model.point, y, curvatures):
            return Decision(iterate)
    check = checker(point, y)
    if check.ok and max_norm(check.first_order.complementarity.errors):
        at_multipliers = iterate.on(replace(iterate.model, estimate=check.kkt.multipliers))
        landed = projected(method, at_multipliers, method.errors(iterate), checker)
        check = checker(landed, check.kkt.multipliers) if landed else check
    if check.ok:
        return succeed(method, iterate, check)
    return Decision(with_curvature(method, iterate)[0])


def at_limit(method: Method, iterate: Iterate, limit: Status) -> Decision:
    """A limit ends the solve, as a success if the iterate happens to pass."""
    if iterate.model.is_defined and (errors := method.errors(iterate)).plain_error <= 1:
        check = run_test(method, iterate, errors, is_last_chance=True)[1]
        if check.ok:
            return Decision(iterate, Status.SUCCESS, Answer(check.kkt, check))
    return Decision(iterate, limit, Answer(best_point(method, iterate)))


def at_horizon(method: Method, iterate: Iterate) -> Decision:
    """End as unbounded if an earlier point was feasible: here round-off could hide a violation."""
    point, best = iterate.model.point, iterate.best or iterate.model.kkt
    if not is_feasible(method, best):
        return Decision(recovery.back_to(method, iterate, best.point))
    feasibility = method.checker(iterate).feasibility(point)
    if namespace(point.x).all(feasibility.violations <= feasibility.relative):
        return Decision(iterate, Status.UNBOUNDED, Answer(iterate.model.kkt))
    return Decision(recovery.begin_restoration(method, iterate))


def best_point(method: Method, iterate: Iterate) -> Residuals:
    """What a failed solve returns. The paper's method returns its last iterate."""
    kkt = iterate.model.kkt
    is_searched = method.rules.may_give_way and iterate.model.is_defined
    return better(method, iterate.best, kkt) if is_searched else kkt
