"""Checked and counted calls of a problem's functions."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from array_api_compat import is_torch_array

from trsqp._arrays import Array, max_norm, norm
from trsqp._cached import cached_property
from trsqp._linalg.matrices import Matrix, row_norms
from trsqp._problem.checks import as_matrix, as_scalar, as_vector
from trsqp._problem.limits import Limits
from trsqp._problem.protocol import Problem

METHODS = ("objective", "gradient", "constraints", "jacobian")


class Counts(NamedTuple):
    values: int = 0
    derivatives: int = 0
    hessians: int = 0


@dataclass(frozen=True)
class Values:
    x: Array
    f: float
    c: Array

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.f + max_norm(self.c))


@dataclass(frozen=True)
class Point(Values):
    """Values with their first derivatives."""

    gradient: Array
    jacobian: Matrix
    # The rest describe finite differences.
    gradient_error: float = 0.0  # absolute
    jacobian_error: float = 0.0  # relative
    is_rough: bool = False  # more precise ones can be had

    @cached_property
    def row_norms(self) -> Array:
        return row_norms(self.jacobian, self.x)

    @cached_property
    def gradient_size(self) -> float:
        return max_norm(self.gradient)

    @cached_property
    def size(self) -> float:
        """The length against which a step counts as long or short."""
        return max(1.0, norm(self.x))

    @property
    def has_finite_derivatives(self) -> bool:
        return math.isfinite(self.gradient_size + max_norm(self.row_norms))

    def unit(self, least: float) -> float:
        """The size of the objective's slope, kept from vanishing at a free minimum."""
        return max(self.gradient_size, least) or 1.0

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.gradient + self.jacobian.T @ multipliers


class Approximate(ABC):
    """Base of a problem whose derivatives come from differences: rough at first, then precise."""

    @abstractmethod
    def linearise(self, values: Values, precise: bool) -> Point: ...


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
        self, problem: Problem, bounds: Limits, rows: Limits | None, counts: Counts
    ) -> None:
        self._problem, self.bounds, self.counts = problem, bounds, counts
        self.rows = rows  # None until the constraints have shown how many they are

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "Evaluator":
        """For points like x."""
        pair = getattr(problem, "bounds", None)
        bounds = Limits.parse("bounds", (None, None) if pair is None else pair, x.shape[0], x)
        return cls(problem, bounds, None, Counts())

    @property
    def has_hessian(self) -> bool:
        return getattr(self._problem, "hessian", None) is not None

    def values(self, x: Array) -> Values:
        self.counts = self.counts._replace(values=self.counts.values + 1)
        m = None if self.rows is None else self.rows.lower.shape[0]
        f = as_scalar("the objective", self._problem.objective(lend(x)))
        c = as_vector("the constraint vector", self._problem.constraints(lend(x)), m, x)
        if self.rows is None:
            pair = getattr(self._problem, "constraint_bounds", None)
            pair = (0.0, 0.0) if pair is None else pair
            self.rows = Limits.parse("constraint_bounds", pair, c.shape[0], x)
        return Values(x, f, c)

    def linearise(self, values: Values, precise: bool) -> Point:
        self.counts = self.counts._replace(derivatives=self.counts.derivatives + 1)
        problem, x = self._problem, values.x
        if isinstance(problem, Approximate):
            return problem.linearise(values, precise)
        m, n = values.c.shape[0], x.shape[0]
        gradient = as_vector("the gradient", problem.gradient(lend(x)), n, x)
        jacobian = as_matrix("the Jacobian", problem.jacobian(lend(x)), (m, n), x)
        return Point(x, values.f, values.c, gradient, jacobian)

    def finite_point(self, x: Array, precise: bool) -> Point | None:
        values = self.values(x)
        point = self.linearise(values, precise) if values.is_finite else None
        return point if point is not None and point.has_finite_derivatives else None

    def hessian(self, x: Array, multipliers: Array) -> Matrix:
        self.counts = self.counts._replace(hessians=self.counts.hessians + 1)
        value = self._problem.hessian(lend(x), lend(multipliers))  # type: ignore[attr-defined]
        return as_matrix("the Hessian", value, (x.shape[0],) * 2, x)


def lend(v: Array) -> Array:
    """A copy, where the user could write to the array."""
    if isinstance(v, np.ndarray):
        return v.copy()
    return v.clone() if is_torch_array(v) else v
