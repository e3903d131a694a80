"""The best fit among the points at which the constraints hold to a tolerance.

A minimiser of ‖c‖² + w² ‖r‖² has the least misfit of all points with no larger violation, whatever
the rank of the constraints. So `fit` takes Levenberg-Marquardt steps on that sum, and moves the
weight w until the violation is just within the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from trsqp._arrays import Array, Given, epsilon, full, max_norm, namespace
from trsqp._fit.covariance import Evidence
from trsqp._fit.functions import Functions, in_double, like, square
from trsqp._fit.linearisation import column_squares
from trsqp._fit.problem import LeastSquares
from trsqp._fit.result import Fit
from trsqp._fit.step import FIRST_DAMPING, Search
from trsqp._fit.subproblem import Subproblem
from trsqp._problem.checks import as_start
from trsqp._status import Status

NEGLIGIBLE = 1e-12  # of the sum: a fall that is not worth a step
SLOW = 1e-2  # of the sum: after a smaller fall, a weight that is too large is not worth keeping
BALANCED = 1e-5  # of its own terms: an entry of the gradient that counts as zero
AIM, ENOUGH = 0.7, 0.4  # of the tolerance: where the violation is sent, and where it may stay
NO_SAY = 1e-8  # of the sum: data with a smaller share are not what keeps the violation up
FASTEST_FALL = 0.9  # of the weight, from one sample of the rows to the next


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
    if not (isinstance(max_iterations, Integral) and max_iterations >= 0):
        raise ValueError(f"max_iterations={max_iterations!r} must be an integer ≥ 0")
    fitter = Fitter(x0, tolerance=tolerance, weight=weight, damping=damping)
    found = fitter._report(fitter._take_up(problem))
    while found.status is None and found.nit < max_iterations:
        found = fitter.step(problem, x_scale=x_scale)
        if found.status is None and callback is not None and callback(found):
            return replace(found, status=Status.CALLBACK)
    return replace(found, status=found.status or Status.ITERATION_LIMIT)


class Fitter:
    """`fit`, one step at a time, on rows that may be drawn anew for each step.

    Args:
        tolerance, weight, damping: As in `fit`.
    """

    def __init__(
        self,
        x0: Given,
        *,
        tolerance: float = 1e-6,
        weight: float | None = None,
        damping: float | None = None,
    ) -> None:
        for name, value in {"tolerance": tolerance, "weight": weight, "damping": damping}.items():
            is_default = value is None and name != "tolerance"
            if not (is_default or (isinstance(value, Real) and 0 < float(value) < math.inf)):
                raise ValueError(f"{name}={value!r} must be positive and finite")
        self._given = as_start(x0)
        self._x = in_double(self._given)
        self._tolerance, self._damping = tolerance, damping or FIRST_DAMPING
        self._weight = weight or math.nan
        self._problem: LeastSquares | None = None
        self._nit = 0
        self._longest = 0 * self._x  # of each column so far (Moré 1978)
        self._misfit_to_beat = math.inf  # by a larger weight; 0 once one has been too large
        self._evidence: Evidence | None = None

    def step(self, problem: LeastSquares, *, x_scale: Any = None) -> Fit:
        """The next iteration of `fit`. It has ended once the result has a status."""
        if status := self._take_up(problem):
            return self._report(status)
        start = self._point
        if not start.r.shape[0] and start.violation <= self._tolerance:
            return self._report(Status.SUCCESS)
        jacobians = self._functions.jacobians(start)
        if (subproblem := self._linearise(*jacobians)) is None:
            return self._report(Status.NON_FINITE)
        if (promised := self._descend(subproblem, x_scale)) is not None:
            if (status := self._settled(subproblem, promised)) is Status.SUCCESS:
                bounds, held = self._functions.constraint_bounds, subproblem.held()
                self._evidence = Evidence.of(start, *jacobians, bounds, held, self._tolerance)
            return self._report(status)
        is_slow = self._point.merit(self._weight) > (1 - SLOW) * start.merit(self._weight)
        if is_slow and self._data_hold_violation_up():
            self._reweigh()
        return self._report(None)

    def step_on_sample(
        self,
        problem: LeastSquares,
        *,
        x_scale: Any = None,
        weight_bounds: tuple[float, float] = (0.0, math.inf),
    ) -> Fit:
        """An iteration on rows that were drawn for it, such as a law at new random points.

        On such rows nothing settles, so the caller decides when to stop. The weight moves, by at
        most a tenth, towards the one at which both sums of squares are equal. So it falls with the
        violation, down to the tolerance, while the misfit stays at the noise.

        Args:
            weight_bounds: The weight does not move beyond these.
        """
        if status := self._take_up(problem):
            return self._report(status)
        point, (least, most) = self._point, weight_bounds
        if point.r.shape[0] and not math.isnan(self._weight):
            violation, misfit = (max(v, self._tolerance) for v in (point.violation, point.misfit))
            even = violation / misfit * math.sqrt(max(1, point.c.shape[0] / point.r.shape[0]))
            wanted = min(max(even, least), most)
            self._weight = min(
                max(wanted, FASTEST_FALL * self._weight), self._weight / FASTEST_FALL
            )
        if (subproblem := self._linearise(*self._functions.jacobians(point))) is None:
            return self._report(Status.NON_FINITE)
        self._descend(subproblem, x_scale)
        return self._report(None)

    def _take_up(self, problem: LeastSquares) -> Status | None:
        if not isinstance(problem, LeastSquares):
            raise TypeError(f"fit needs a trsqp.LeastSquares, not {type(problem).__name__}")
        self._evidence = None
        if problem is not self._problem:
            self._functions = Functions(problem, self._given, self._x)
            self._problem, self._point = problem, self._functions.at(self._x)
            self._misfit_to_beat = math.inf
        if not self._point.c.shape[0] + self._point.r.shape[0]:
            raise ValueError("there are neither residuals nor constraints to fit")
        return None if math.isfinite(self._point.merit(1.0)) else Status.NON_FINITE

    def _report(self, status: Status | None) -> Fit:
        return Fit(
            x=self._functions.for_user(self._point.x),
            status=status,
            misfit=self._point.misfit,
            violation=self._point.violation,
            weight=1.0 if math.isnan(self._weight) else self._weight,
            damping=self._damping,
            nit=self._nit,
            _evidence=self._evidence,
        )

    def _linearise(self, of_c: Any, of_r: Any) -> Subproblem | None:
        """None if a Jacobian is not finite."""
        with np.errstate(all="ignore"):
            if math.isnan(self._weight):
                self._weight = _even_weight(of_c, of_r)
            subproblem = Subproblem(self._functions, self._point, of_c, of_r, self._weight)
        if not math.isfinite(max_norm(subproblem.column_norms)):
            return None
        self._nit += 1
        self._longest = namespace(self._x).maximum(self._longest, subproblem.column_norms)
        return subproblem

    def _descend(self, subproblem: Subproblem, x_scale: Any) -> float | None:
        """Take a step; or, if none helps, return the largest fall that was predicted."""
        if x_scale is None:
            metric = namespace(self._x).where(self._longest > 0, self._longest, 1.0)
        else:
            metric = 1 / _checked_scale(x_scale, self._x)
        propose = subproblem.proposer(metric)
        search = Search(self._point, self._weight, metric, propose, self._functions.at)
        step = search.step(self._damping, NEGLIGIBLE * self._point.merit(self._weight))
        if step is None:
            return search.most_promised
        self._point, self._x, self._damping = step.point, step.point.x, step.damping
        return None

    def _settled(self, subproblem: Subproblem, promised: float) -> Status | None:
        """No step helps at this weight: try another, or end."""
        if self._data_hold_violation_up():
            self._reweigh()
            return None
        xp, point = namespace(self._x), self._point
        matrix, values, gradient = subproblem.matrix, subproblem.values, abs(subproblem.gradient())
        merit = square(values)
        terms = math.sqrt(square(matrix.row_terms(point.x) + abs(values)))
        noise = 8 * epsilon(self._given) * terms
        measurable = NEGLIGIBLE * merit + noise * (noise + math.sqrt(merit))
        if point.violation > self._tolerance:
            is_flat = xp.all(gradient <= BALANCED * self._longest * math.sqrt(merit))
            is_real = square(point.excess) > noise**2
            return Status.INFEASIBLE if is_flat and is_real else Status.STALLED
        if promised > measurable and xp.any(gradient > BALANCED * matrix.column_terms(values)):
            return Status.STALLED
        has_room = point.c.shape[0] and point.violation < ENOUGH * self._tolerance
        if has_room and 0 < point.misfit < (1 - BALANCED) * self._misfit_to_beat:
            self._reweigh()
            return None
        return Status.SUCCESS

    def _data_hold_violation_up(self) -> bool:
        point = self._point
        has_say = self._weight**2 * square(point.r) > NO_SAY * square(point.excess)
        return has_say and point.violation > self._tolerance

    def _reweigh(self) -> None:
        """For linear functions the violation changes at most as w², so this does not overshoot."""
        wanted = AIM * self._tolerance / max(self._point.violation, 1e-2 * self._tolerance)
        factor = max(0.1, math.sqrt(wanted))
        self._misfit_to_beat = self._point.misfit if factor > 1 else 0.0
        self._weight *= factor


def _even_weight(of_c: Any, of_r: Any) -> float:
    """One that gives a typical variable the same say in both, whatever their units."""
    c, r = column_squares(of_c), column_squares(of_r)
    xp = namespace(c)
    if xp.any(shared := (c > 0) & (r > 0)):
        ratios, count = xp.sort(xp.where(shared, c / r, math.inf)), int(xp.count_nonzero(shared))
        return math.sqrt(float(ratios[(count - 1) // 2] + ratios[count // 2]) / 2)
    return math.sqrt(float(xp.sum(c) / xp.sum(r))) if xp.any(c > 0) and xp.any(r > 0) else 1.0


def _checked_scale(x_scale: Any, x: Array) -> Array:
    scale, n = like(x_scale, x), x.shape[0]
    if tuple(scale.shape) not in ((), (n,)) or not namespace(x).all(
        (scale > 0) & (scale < math.inf)
    ):
        raise ValueError(f"x_scale must be a positive number, or {n} of them")
    return scale + full(n, 0.0, x)
