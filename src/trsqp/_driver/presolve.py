"""Where the presolve meets a solve: at the start, and at an answer."""

import numpy as np

from trsqp._arrays import to_host
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._linalg.matrices import absolute_product
from trsqp._linalg.operator import Operator
from trsqp._problem.evaluator import Evaluator, tolerantly
from trsqp._problem.point import Point
from trsqp._problem.presolve import Presolve, short_lines
from trsqp._termination.check import Check


def presolve(evaluator: Evaluator, point: Point) -> Presolve | None:
    """Equalities alone are left as they are: they need no barrier, and bounds would bring one."""
    # A problem whose functions have failed may not yet know how many rows it has.
    if not point.x.shape[0] or (evaluator.failure and not point.is_finite):
        return None
    rows, bounds, is_linear = evaluator.rows, evaluator.bounds, _linear_rows(evaluator, point)
    assert rows is not None
    if not is_linear.any() or rows.kept is not None or (bounds.is_free and not rows.ranges.size):
        return None
    if not (point.is_finite or evaluator.has_run_out):  # as for log x, outside the row x ≥ 0
        point = tolerantly(evaluator.linearise, point) or point
    if isinstance(point.jacobian, Operator):
        return None
    return Presolve.of(point, is_linear, bounds.over(1 / point.units.scale), rows)


def violated_constant(method: Method, iterate: Iterate) -> int | None:
    """A row that fails its test, and that no variable can change."""
    point, bounds = iterate.model.point, method.setting.bounds
    is_linear = _linear_rows(method.evaluator, point) | (bounds.ranges.size == 0)
    if not (is_linear.any() and iterate.model.kkt.violation and _is_explicit(point)):
        return None
    # Bounds that rows gave are not yet constants: their rows share the blame.
    found = method.setting.presolve
    if found is not None:
        bounds, is_linear = found.stated_bounds, _linear_rows(method.evaluator, point)
    lines = short_lines(point, is_linear, bounds)
    rows = lines.rows[lines.slopes == 0]
    if not rows.size:
        return None
    ratios = method.checker(iterate).feasibility(point).rows.ratios[rows]
    is_clear = abs(iterate.model.kkt.violations[rows]) > method.tolerances.feasibility
    return int(rows[np.argmax(failed)]) if (failed := is_clear & (ratios > 1)).any() else None


def with_unused_at_start(method: Method, iterate: Iterate, check: Check) -> Check:
    """A barrier centres a variable that nothing depends on. It goes back if nothing changes."""
    point, bounds = check.kkt.point, method.setting.bounds
    if bounds.is_free or not _is_explicit(point):
        return check
    start = np.clip(iterate.memory.start / point.units.scale, bounds.lower, bounds.upper)
    is_idle = (point.gradient == 0) & (point.x != start)
    if is_idle.any():
        is_idle &= absolute_product(point.transpose, np.ones_like(point.c)) == 0
    if not is_idle.any():
        return check
    values = method.evaluator.finite_values(np.where(is_idle, start, point.x))
    if values is None or values.f != point.f or not np.array_equal(values.c, point.c):
        return check
    there = tolerantly(method.evaluator.linearise, values, point.accuracy._replace(is_central=True))
    if there is None or not there.has_finite_derivatives:
        return check
    again = method.checker(iterate)(there, check.kkt.multipliers)
    return again if again.ok else check


def _is_explicit(point: Point) -> bool:
    return isinstance(point.x, np.ndarray) and not isinstance(point.jacobian, Operator)


def _linear_rows(evaluator: Evaluator, point: Point) -> np.ndarray:
    marks = getattr(evaluator.problem, "linear_rows", None)
    if marks is None or not isinstance(point.x, np.ndarray):
        return np.zeros(point.c.shape[0], bool)
    if (marks := to_host(marks).astype(bool)).shape != point.c.shape:
        raise ValueError(f"linear_rows has shape {marks.shape}; it must have {point.c.shape}")
    return marks
