"""The best fit among the points at which the constraints hold to a tolerance.

A minimiser of ‖c‖² + w² ‖r‖² has the least misfit of all points with no larger violation, whatever
the rank of the constraints. So `fit` takes Levenberg-Marquardt steps on that sum, and moves the
weight w until the violation is just within the tolerance.
"""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from trsqp._arrays import Array, Given, epsilon, to_host
from trsqp._fit.functions import Functions, Point
from trsqp._fit.linearisation import Linearisation, column_squares
from trsqp._fit.problem import LeastSquares
from trsqp._fit.result import Fit
from trsqp._fit.step import FIRST_DAMPING, Search, square
from trsqp._problem.checks import as_start
from trsqp._status import Status

NEGLIGIBLE = 1e-12  # of the sum: a fall that is not worth a step
SLOW = 1e-2  # of the sum: after a smaller fall, a weight that is too large is not worth keeping
BALANCED = 1e-5  # of its own terms: an entry of the gradient that counts as zero
AIM, ENOUGH = 0.7, 0.4  # of the tolerance: where the violation is sent, and where it may stay
NO_SAY = 1e-8  # of the sum: data with a smaller share are not what keeps the violation up


def fit(
    problem: LeastSquares,
    x0: Given,
    *,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    x_scale: Any = None,
    weight: float | None = None,
    damping: float | None = None,
    callback: Callable[[Fit], bool | None] | None = None,
) -> Fit:
    """Minimise ‖r(x)‖ subject to a root mean square of c(x) of at most `tolerance`.

    The constraints may be nearly dependent, and may outnumber the variables.

    Args:
        x_scale: The size of a typical change in each variable, or in all. By default it comes
            from the columns of the Jacobians, so that units do not matter.
        weight, damping: Those of an earlier `Fit`, to go on from it.
        callback: Receives a `Fit` after each step, and stops the fit by returning True.
    """
    if not isinstance(problem, LeastSquares):
        raise TypeError(f"fit needs a trsqp.LeastSquares, not {type(problem).__name__}")
    if problem.bounds is not None:
        raise ValueError("fit takes no bounds; state them as constraints, or use solve")
    for name, value in {"tolerance": tolerance, "weight": weight, "damping": damping}.items():
        is_default = value is None and name != "tolerance"
        if not (is_default or (isinstance(value, Real) and 0 < float(value) < math.inf)):
            raise ValueError(f"{name}={value!r} must be positive and finite")
    if not (isinstance(max_iterations, Integral) and max_iterations >= 0):
        raise ValueError(f"max_iterations={max_iterations!r} must be an integer ≥ 0")

    course = _Course(problem, as_start(x0), tolerance, x_scale, weight, damping or FIRST_DAMPING)
    status = None if math.isfinite(square(course.point.stacked(1.0))) else Status.NON_FINITE
    while status is None and course.nit < max_iterations:
        status = course.iterate()
        if status is None and callback is not None and callback(course.report(None)):
            status = Status.CALLBACK
    return course.report(status or Status.ITERATION_LIMIT)


class _Course:
    def __init__(
        self,
        problem: LeastSquares,
        x0: Array,
        tolerance: float,
        x_scale: Any,
        weight: float | None,
        damping: float,
    ) -> None:
        self._functions, self._epsilon = Functions(problem, x0), epsilon(x0)
        self._tolerance, self._damping = tolerance, damping
        self._weight = weight or math.nan
        self.point, self.nit = self._functions.at(np.asarray(to_host(x0), float)), 0
        if not self.point.c.size + self.point.r.size:
            raise ValueError("there are neither residuals nor constraints to fit")
        self._metric = None if x_scale is None else 1 / _checked_scale(x_scale, x0.shape[0])
        self._longest = np.zeros_like(self.point.x)  # of each column so far (Moré 1978)
        self._misfit_to_beat = math.inf  # by a larger weight; 0 once one has been too large

    def report(self, status: Status | None) -> Fit:
        return Fit(
            x=self._functions.for_user(self.point.x),
            status=status,
            misfit=self.point.misfit,
            violation=self.point.violation,
            weight=1.0 if math.isnan(self._weight) else self._weight,
            damping=self._damping,
            nit=self.nit,
        )

    def iterate(self) -> Status | None:
        start = self.point
        if not start.r.size and start.violation <= self._tolerance:
            return Status.SUCCESS
        of_c, of_r = self._functions.jacobians(start)
        with np.errstate(all="ignore"):
            if math.isnan(self._weight):
                self._weight = _even_weight(of_c, of_r)
            matrix = Linearisation([of_c, self._weight * of_r])
        if not np.isfinite(matrix.column_norms).all():
            return Status.NON_FINITE
        self.nit += 1
        self._longest = np.maximum(self._longest, matrix.column_norms)
        metric = np.where(self._longest, self._longest, 1) if self._metric is None else self._metric

        values = start.stacked(self._weight)
        trials: dict[bytes, Point] = {}

        def evaluate(p: np.ndarray) -> np.ndarray:
            trials[p.tobytes()] = trial = self._functions.at(start.x + p)
            return trial.stacked(self._weight)

        search = Search(matrix, metric, values, evaluate)
        step = search.step(self._damping, NEGLIGIBLE * square(values))
        if step is None:
            return self._settled(matrix, search.most_promised)
        self.point, self._damping = trials[step.p.tobytes()], step.damping
        if square(step.values) > (1 - SLOW) * square(values) and self._data_hold_violation_up():
            self._reweigh()
        return None

    def _settled(self, matrix: Linearisation, promised: float) -> Status | None:
        """No step helps at this weight: try another, or end."""
        point, values = self.point, self.point.stacked(self._weight)
        gradient = abs(matrix.transposed_times(values))
        if self._data_hold_violation_up():
            self._reweigh()
            return None
        noise = 8 * self._epsilon * math.sqrt(square(matrix.row_terms(point.x) + abs(values)))
        measurable = NEGLIGIBLE * square(values) + noise * (noise + math.sqrt(square(values)))
        if point.violation > self._tolerance:
            is_flat = np.all(gradient <= BALANCED * self._longest * math.sqrt(square(values)))
            is_real = square(point.c) > noise**2
            return Status.INFEASIBLE if is_flat and is_real else Status.STALLED
        if promised > measurable and np.any(gradient > BALANCED * matrix.column_terms(values)):
            return Status.STALLED
        has_room = point.c.size and point.violation < ENOUGH * self._tolerance
        if has_room and 0 < point.misfit < (1 - BALANCED) * self._misfit_to_beat:
            self._reweigh()
            return None
        return Status.SUCCESS

    def _data_hold_violation_up(self) -> bool:
        point = self.point
        has_say = self._weight**2 * square(point.r) > NO_SAY * square(point.c)
        return has_say and point.violation > self._tolerance

    def _reweigh(self) -> None:
        """For linear functions the violation changes at most as w², so this does not overshoot."""
        wanted = AIM * self._tolerance / max(self.point.violation, 1e-2 * self._tolerance)
        factor = max(0.1, math.sqrt(wanted))
        self._misfit_to_beat = self.point.misfit if factor > 1 else 0.0
        self._weight *= factor


def _even_weight(of_c: Any, of_r: Any) -> float:
    """One that gives a typical variable the same say in both, whatever their units."""
    c, r = column_squares(of_c), column_squares(of_r)
    if (shared := (c > 0) & (r > 0)).any():
        return float(np.sqrt(np.median(c[shared] / r[shared])))
    return math.sqrt(c.sum() / r.sum()) if c.any() and r.any() else 1.0


def _checked_scale(x_scale: Any, n: int) -> np.ndarray:
    scale = np.asarray(to_host(x_scale), float)
    if scale.shape not in ((), (n,)) or not np.all((scale > 0) & (scale < math.inf)):
        raise ValueError(f"x_scale must be a positive number, or {n} of them")
    return np.broadcast_to(scale, n)
