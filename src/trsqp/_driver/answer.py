"""The point that a solve returns: one that passes the termination test, or else the best met."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, dot, epsilon, namespace
from trsqp._differences.noise import centrally
from trsqp._driver.errors import AIM, Errors
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._problem.evaluator import tolerantly
from trsqp._problem.point import Point
from trsqp._problem.residuals import Residuals
from trsqp._termination.active_set import projected_on_bounds
from trsqp._termination.check import Check, Checker

FARTHEST = 1e-3  # in magnitudes: a bound that is further off is not active


class Answer(NamedTuple):
    kkt: Residuals
    check: Check | None = None  # the termination test, if it was made here
    has_kink: bool = False
    conflict: Array | None = None  # the multipliers that prove a point of least violation
    constant_row: int | None = None  # one that is violated wherever x is
    has_curved_row: bool = False  # that the presolve took for a bound


def projected(method: Method, iterate: Iterate, errors: Errors, checker: Checker) -> Point | None:
    """The iterate on its active bounds. None if it is there, or the functions are undefined."""
    kkt, point, evaluator = iterate.model.kkt, iterate.model.point, method.evaluator
    if not method.setting.has_inequalities:
        return None
    # On the central path force · gap = μ, so of the two the larger tells which is to be zero.
    xp, least = namespace(point.x), AIM * method.tolerances.optimality
    feasibility = checker.feasibility(point)
    lengths, row_lengths = feasibility.scales, feasibility.lengths
    near = []
    for force, length in ((kkt.lagrangian_gradient, lengths), (kkt.multipliers, row_lengths)):
        relative = abs(force) * length / errors.objective_scale / AIM
        near.append(length * xp.clip(relative, least * least, FARTHEST))
    x = projected_on_bounds(evaluator, checker.factorise, point, feasibility, (near[0], near[1]))
    if x is None or (values := evaluator.finite_values(x)) is None:
        return None
    # Beyond a rise, or in a pit of the constraints, the move would lead to another solution.
    rise = values.f - point.f + dot(kkt.multipliers, values.c - point.c)
    if rise > method.tolerances.optimality * errors.objective_scale + 4 * point.accuracy.noise.f:
        return None
    there = tolerantly(centrally, evaluator, values, point)
    if there and there.has_finite_derivatives:
        return there
    return evaluator.from_inside(values, point.accuracy._replace(is_central=True))


def is_feasible(method: Method, kkt: Residuals) -> bool:
    """A quick look, in the user's units and beside each row's length."""
    point, tolerances = kkt.point, method.tolerances
    if not 0 < kkt.violation <= (tolerances.stated_feasibility or tolerances.feasibility):
        return kkt.violation == 0
    lengths = tolerances.feasibility * (point.row_norms * point.magnitude + abs(point.c))
    return bool(namespace(lengths).all(abs(kkt.violations) <= lengths))


def better(method: Method, best: Residuals | None, kkt: Residuals) -> Residuals:
    """The feasible point with the less objective, or else the less violated."""

    def rank(candidate: Residuals) -> tuple[float, float]:
        if is_feasible(method, candidate):
            # What a slight violation has taken off the objective does not count.
            effect = 2 * dot(abs(candidate.multipliers), abs(candidate.violations))
            return 0.0, candidate.point.f + effect
        return dot(candidate.violations, candidate.violations), math.inf

    if best is None:
        return kkt
    squares, fun = rank(best)
    round_off = 1e2 * epsilon(kkt.point.x) * abs(kkt.point.f)  # in a tie, the later point wins
    return best if (squares, fun + round_off) < rank(kkt) else kkt
