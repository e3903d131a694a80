"""Checked and counted calls of a problem's functions, in the units that the method works in.

Derivatives are asked for only at the point of the latest evaluation, which is evaluated again if
need be: a simulation holds the state of its last run, and differentiates that.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from array_api_compat import is_torch_array

from trsqp._arrays import Array, epsilon, full, is_single, max_norm, namespace, to_host
from trsqp._linalg.matrices import Matrix, is_finite, is_sparse, scaled
from trsqp._linalg.operator import Operator
from trsqp._problem.checks import ShapeError, as_matrix, as_scalar, as_vector
from trsqp._problem.errors import BudgetSpent, EvaluationError
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Accuracy, DifferenceErrors, Point, Values
from trsqp._problem.presolve import Presolve
from trsqp._problem.protocol import Problem
from trsqp._problem.units import Units

SMALL = 100  # variables and rows, up to which dense matrices are the faster
METHODS = ("objective", "gradient", "constraints", "jacobian")

Found = TypeVar("Found")


class Counts(NamedTuple):
    values: int = 0
    derivatives: int = 0
    hessians: int = 0


class Approximate(ABC):
    """Base of a problem whose derivatives may come from finite differences."""

    is_exact: bool  # none do
    is_differenced: bool  # all do, but those of linear rows
    learns_curvature: bool  # a part of its Hessian is a quasi-Newton approximation

    @abstractmethod
    def limit(self, budget: float) -> None:
        """From now on, a call of a function that has had this many raises `BudgetSpent`."""

    @property
    @abstractmethod
    def spent(self) -> int:
        """The most calls that any one function has had."""

    @property
    @abstractmethod
    def has_strayed(self) -> bool:
        """Whether the objective has run since `objective` was called, as for a Hessian product."""

    @property
    def kept(self) -> Array | None:
        """The rows that are kept feasible, as in `Intervals`."""
        return None

    @abstractmethod
    def keep_within(self, bounds: Intervals) -> None:
        """From now on differences stay within these bounds."""

    @abstractmethod
    def linearise(
        self, values: Values, lengths: Array, accuracy: Accuracy
    ) -> tuple[Array, Matrix, DifferenceErrors | None]:
        """The gradient and the Jacobian. `lengths` are the variables' magnitudes, in its units."""


def require_methods(problem: Problem) -> None:
    for method in METHODS:
        if not callable(getattr(problem, method, None)):
            raise TypeError(
                f"the problem, a {type(problem).__name__}, has no method {method}(x); "
                f"it needs {', '.join(METHODS)}. For plain functions use trsqp.minimize."
            )


class Evaluator:
    """The solver's only door to the problem."""

    def __init__(
        self,
        problem: Problem,
        units: Units,
        bounds: Intervals,
        rows: Intervals | None,
        counts: Counts,
    ) -> None:
        self.problem, self.units, self.bounds, self.counts = problem, units, bounds, counts
        self.rows = rows  # None until the constraints have shown how many they are
        self.latest: Array | None = None  # the point at which the functions last ran
        self.budget = math.inf  # of evaluations
        self.uses_hessian = True  # unless the options name a quasi-Newton model
        self.has_run_out = False  # before the start had its derivatives
        self.failure: EvaluationError | None = None  # of the latest evaluation
        self.assumed_rows = 0  # their number, as long as every evaluation has failed
        self._knows_rows = rows is not None
        self.presolve: Presolve | None = None

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "Evaluator":
        """An evaluator for points like x, in the problem's own units."""
        pair = getattr(problem, "bounds", None)
        bounds = Intervals.parse("bounds", (None, None) if pair is None else pair, x.shape[0], x)
        return cls(problem, Units.trivial(x), bounds, None, Counts())

    def adopt(self, units: Units) -> None:
        if not (units.is_trivial and self.units.is_trivial):
            ratio = units.scale / self.units.scale
            self.bounds = self.bounds.over(ratio)
            self.latest = None if self.latest is None else self.latest / ratio
        self.units = units

    def tighten(self, presolve: Presolve) -> None:
        """From now on the bounds and the rows' limits are those that the presolve leaves."""
        self.presolve = presolve
        self.limit(presolve.bounds, presolve.rows)

    def limit(self, bounds: Intervals, rows: Intervals) -> None:
        """From now on these are the bounds, in the user's units, and the rows' limits."""
        self.bounds, self.rows = bounds.over(self.units.scale), rows
        if isinstance(self.problem, Approximate):
            self.problem.keep_within(bounds)

    @property
    def has_derivatives(self) -> bool:
        return not isinstance(self.problem, Approximate) or self.problem.is_exact

    @property
    def has_only_differences(self) -> bool:
        return isinstance(self.problem, Approximate) and self.problem.is_differenced

    @property
    def has_hessian(self) -> bool:
        return getattr(self.problem, "hessian", None) is not None

    @property
    def has_whole_hessian(self) -> bool:
        """Whether there is a Hessian with no part learned from the steps."""
        return (
            self.uses_hessian
            and self.has_hessian
            and not getattr(self.problem, "learns_curvature", False)
        )

    @property
    def has_linear_rows(self) -> bool:
        """Whether all of them are known to be."""
        marks = getattr(self.problem, "linear_rows", None)
        return marks is not None and bool(np.all(to_host(marks)))

    def _stated(self, u: Array) -> Array:
        return lend(u) if self.units.is_trivial else u * self.units.scale

    def _share_budget(self) -> None:
        if isinstance(self.problem, Approximate):
            self.problem.limit(self.budget)

    def values(self, u: Array) -> Values:
        values, derivatives, hessians = self.counts
        self._share_budget()
        spent = self.problem.spent if isinstance(self.problem, Approximate) else values
        if spent >= self.budget:
            raise BudgetSpent
        self.counts, self.latest = Counts(values + 1, derivatives, hessians), u
        m = self.rows.lower.shape[0] if self.rows and self._knows_rows else None
        self.failure = None
        try:
            f = as_scalar("the objective", self.problem.objective(self._stated(u)))
            c = as_vector("the constraint vector", self.problem.constraints(self._stated(u)), m, u)
        except EvaluationError as error:
            self.failure = error
            self.rows = self.rows or Intervals.parse("rows", (0.0, 0.0), self.assumed_rows, u)
            return Values(u, math.nan, math.nan * self.rows.lower)
        if m is None:
            self._knows_rows = True
            pair = getattr(self.problem, "constraint_bounds", None)
            pair = (0.0, 0.0) if pair is None else pair
            self.rows = Intervals.parse("constraint_bounds", pair, c.shape[0], u)
            if isinstance(self.problem, Approximate):
                self.rows = replace(self.rows, kept=self.problem.kept)
        return Values(u, f, c)

    def is_at(self, u: Array) -> bool:
        if isinstance(self.problem, Approximate) and self.problem.has_strayed:
            return False
        return self.latest is u or (self.latest is not None and max_norm(self.latest - u) == 0)

    def visit(self, u: Array) -> None:
        """Make u the point of the latest evaluation."""
        if not self.is_at(u):
            self.values(u)

    def finish_at(self, point: Point) -> None:
        """Evaluate last the point that a solve returns. The budget keeps one call back for it."""
        u = (
            point.x
            if point.units is self.units
            else point.x * (point.units.scale / self.units.scale)
        )
        self.budget += 1
        with suppress(BudgetSpent):  # the budget was for one evaluation, and that was here
            tolerantly(self.visit, u)

    def linearise(
        self,
        values: Values,
        accuracy: Accuracy = Accuracy(),
        lengths: Array | None = None,
    ) -> Point:
        """Differences take steps to suit `lengths`, by default the variables' magnitudes."""
        problem, units, u, errors = self.problem, self.units, values.x, None
        m, n = values.c.shape[0], u.shape[0]
        self._share_budget()
        if not self.has_only_differences:
            self.visit(u)
        self.counts = self.counts._replace(derivatives=self.counts.derivatives + 1)
        try:
            if isinstance(problem, Approximate):
                if not problem.is_exact:
                    self.latest = None
                    lengths = units.magnitudes(u) if lengths is None else lengths
                stated = Values(self._stated(u), values.f, values.c)
                lengths = units.scale if lengths is None else units.scale * lengths
                gradient, jacobian, errors = problem.linearise(stated, lengths, accuracy)
            else:
                gradient = as_vector("the gradient", problem.gradient(self._stated(u)), n, u)
                jacobian = as_matrix("the Jacobian", problem.jacobian(self._stated(u)), (m, n), u)
        except EvaluationError as error:
            self.failure = error
            return self.underived(values)
        jacobian = self._suited(jacobian)
        if not units.is_trivial:
            gradient, jacobian = gradient * units.scale, scaled(jacobian, None, units.scale)
            errors = errors and errors.stretched(units.scale)
        return Point(u, values.f, values.c, gradient, jacobian, units, errors, accuracy)

    def underived(self, values: Values) -> Point:
        """A point whose derivatives are not numbers, where none could be had."""
        x, rows = values.x, full(values.c.shape[0], 0.0, values.x)
        jacobian = Operator((rows.shape[0], x.shape[0]), lambda _: rows, lambda _: 0 * x)
        return Point(x, values.f, values.c, math.nan * x, jacobian, self.units)

    def _suited(self, matrix: Matrix) -> Matrix:
        assert self.rows is not None
        is_small = matrix.shape[1] + self.rows.lower.shape[0] <= SMALL
        return matrix.toarray() if is_small and is_sparse(matrix) else matrix

    def hessian(self, u: Array, multipliers: Array) -> Matrix | None:
        """None where it is undefined."""
        self._share_budget()
        self.visit(u)
        self.counts = self.counts._replace(hessians=self.counts.hessians + 1)
        try:
            value = self.problem.hessian(self._stated(u), lend(multipliers))  # type: ignore[attr-defined]
        except EvaluationError:
            return None
        if not isinstance(self.problem, Approximate):  # which checks its own
            value = as_matrix("the Hessian", value, (u.shape[0],) * 2, u)
        matrix = self._suited(value)
        if not is_finite(matrix):
            return None
        return matrix if self.units.is_trivial else scaled(matrix, *2 * [self.units.scale])

    def row_hessian(self, u: Array, multipliers: Array) -> Matrix | None:
        """The rows' Hessian: beside huge multipliers the objective's part is lost in round-off."""
        factor = 2.0 ** (40 if is_single(u) else 200) / (max_norm(multipliers) or 1.0)
        matrix = self.hessian(u, factor * multipliers)
        return None if matrix is None else scaled(matrix, full(u.shape[0], 1 / factor, u))

    # Points that the steps did not lead to. A solve that never needed such a point must not die of
    # a `math.log(0)` there, so each of these gives None for an error of arithmetic.

    def finite_values(self, u: Array) -> Values | None:
        values = tolerantly(self.values, u)
        return values if values and values.is_finite else None

    def finite_point(self, u: Array, accuracy: Accuracy) -> Point | None:
        values = self.finite_values(u)
        point = tolerantly(self.linearise, values, accuracy) if values else None
        return point if point and point.has_finite_derivatives else None

    def from_inside(self, values: Values, accuracy: Accuracy) -> Point | None:
        """On a bound where a derivative is not finite, as for √x, one from beside it stands in."""
        u, bounds, xp = values.x, self.bounds, namespace(values.x)
        hair = xp.minimum(
            epsilon(u) ** 0.75 * self.units.magnitudes(u), (bounds.upper - bounds.lower) / 2
        )
        inner = xp.where(u == bounds.lower, u + hair, xp.where(u == bounds.upper, u - hair, u))
        beside = self.finite_point(inner, accuracy) if max_norm(inner - u) > 0 else None
        return beside and replace(beside, x=u, f=values.f, c=values.c)


def tolerantly(call: Callable[..., Found], *arguments: Any) -> Found | None:
    """None in place of an error of arithmetic."""
    try:
        return call(*arguments)
    except ShapeError:
        raise
    except (ArithmeticError, ValueError):
        return None


def lend(v: Array) -> Array:
    """A copy, where the user could write to the array."""
    if isinstance(v, np.ndarray):
        return v.copy()
    return v.clone() if is_torch_array(v) else v
