"""Checked and counted calls of a problem's functions, in the units that the method works in."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from array_api_compat import is_torch_array

from trsqp._arrays import Array
from trsqp._linalg.matrices import Matrix, is_sparse, scaled
from trsqp._problem.checks import ShapeError, as_matrix, as_scalar, as_vector
from trsqp._problem.limits import Limits
from trsqp._problem.point import Errors, Point, Values
from trsqp._problem.protocol import Problem
from trsqp._problem.units import Units

SMALL = 100  # variables and rows, up to which dense matrices give better steps for less
METHODS = ("objective", "gradient", "constraints", "jacobian")


class Counts(NamedTuple):
    values: int = 0
    derivatives: int = 0
    hessians: int = 0


class Grain(NamedTuple):
    """What differences need to know of (f, c) to choose their steps."""

    noise: np.ndarray  # as measured; zero where it has not been
    change: np.ndarray  # that is typical over one magnitude of a variable


class Approximate(ABC):
    """Base of a problem whose derivatives may come from differences: rough, then precise."""

    is_exact: bool  # none do
    learns_curvature: bool  # a part of its Hessian is a quasi-Newton approximation

    @property
    def kept(self) -> Array | None:
        """As in `Limits`."""
        return None

    @abstractmethod
    def linearise(
        self, values: Values, precise: bool, lengths: Array, grain: Grain | None
    ) -> tuple[Array, Matrix, Errors | None]:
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
        self, problem: Problem, units: Units, bounds: Limits, rows: Limits | None, counts: Counts
    ) -> None:
        self._problem, self.units, self.bounds, self.counts = problem, units, bounds, counts
        self.rows = rows  # None until the constraints have shown how many they are

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "Evaluator":
        """For points like x, in the problem's own units."""
        pair = getattr(problem, "bounds", None)
        bounds = Limits.parse("bounds", (None, None) if pair is None else pair, x.shape[0], x)
        return cls(problem, Units.trivial(x), bounds, None, Counts())

    def adopt(self, units: Units) -> None:
        self.units, self.bounds = units, self.bounds.over(units.scale / self.units.scale)

    @property
    def has_derivatives(self) -> bool:
        return not isinstance(self._problem, Approximate) or self._problem.is_exact

    @property
    def has_hessian(self) -> bool:
        return getattr(self._problem, "hessian", None) is not None

    @property
    def has_whole_hessian(self) -> bool:
        """With no part of it learned from the steps."""
        return self.has_hessian and not getattr(self._problem, "learns_curvature", False)

    def _stated(self, u: Array) -> Array:
        return lend(u) if self.units.is_trivial else u * self.units.scale

    def values(self, u: Array) -> Values:
        values, derivatives, hessians = self.counts
        self.counts = Counts(values + 1, derivatives, hessians)
        m = None if self.rows is None else self.rows.lower.shape[0]
        f = as_scalar("the objective", self._problem.objective(self._stated(u)))
        c = as_vector("the constraint vector", self._problem.constraints(self._stated(u)), m, u)
        if self.rows is None:
            pair = getattr(self._problem, "constraint_bounds", None)
            pair = (0.0, 0.0) if pair is None else pair
            self.rows = Limits.parse("constraint_bounds", pair, c.shape[0], u)
            if isinstance(self._problem, Approximate):
                self.rows = replace(self.rows, kept=self._problem.kept)
        return Values(u, f, c)

    def explore(self, u: Array) -> Values | None:
        """The values at a point that the steps did not lead to; None if there are none.

        A solve that never needed such a point must not die of a `math.log(0)` there.
        """
        try:
            values = self.values(u)
        except ShapeError:
            raise
        except (ArithmeticError, ValueError):
            return None
        return values if values.is_finite else None

    def linearise(self, values: Values, precise: bool, grain: Grain | None = None) -> Point:
        self.counts = self.counts._replace(derivatives=self.counts.derivatives + 1)
        problem, units, u, errors = self._problem, self.units, values.x, None
        if isinstance(problem, Approximate):
            lengths = units.scale if problem.is_exact else units.scale * units.magnitudes(u)
            stated = Values(self._stated(u), values.f, values.c)
            gradient, jacobian, errors = problem.linearise(stated, precise, lengths, grain)
        else:
            m, n = values.c.shape[0], u.shape[0]
            gradient = as_vector("the gradient", problem.gradient(self._stated(u)), n, u)
            jacobian = as_matrix("the Jacobian", problem.jacobian(self._stated(u)), (m, n), u)
        jacobian = self._suited(jacobian)
        if not units.is_trivial:
            gradient, jacobian = gradient * units.scale, scaled(jacobian, None, units.scale)
        return Point(u, values.f, values.c, gradient, jacobian, units, errors)

    def _suited(self, matrix: Matrix) -> Matrix:
        assert self.rows is not None
        is_small = matrix.shape[1] + self.rows.lower.shape[0] <= SMALL
        return matrix.toarray() if is_small and is_sparse(matrix) else matrix

    def finite_point(self, u: Array, precise: bool, grain: Grain | None = None) -> Point | None:
        values = self.explore(u)
        return None if values is None else self.finite_derivatives(values, precise, grain)

    def finite_derivatives(
        self, values: Values, precise: bool, grain: Grain | None
    ) -> Point | None:
        point = self.derivatives(values, precise, grain)
        return point if point and point.has_finite_derivatives else None

    def derivatives(self, values: Values, precise: bool, grain: Grain | None) -> Point | None:
        """None where they raise an error of arithmetic."""
        try:
            return self.linearise(values, precise, grain)
        except ShapeError:
            raise
        except (ArithmeticError, ValueError):
            return None

    def hessian(self, u: Array, multipliers: Array) -> Matrix:
        self.counts = self.counts._replace(hessians=self.counts.hessians + 1)
        value = self._problem.hessian(self._stated(u), lend(multipliers))  # type: ignore[attr-defined]
        if not isinstance(self._problem, Approximate):  # which checks its own
            value = as_matrix("the Hessian", value, (u.shape[0],) * 2, u)
        matrix = self._suited(value)
        return matrix if self.units.is_trivial else scaled(matrix, *2 * [self.units.scale])


def lend(v: Array) -> Array:
    """A copy, where the user could write to the array."""
    if isinstance(v, np.ndarray):
        return v.copy()
    return v.clone() if is_torch_array(v) else v
