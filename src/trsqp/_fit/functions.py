"""A `LeastSquares` as `fit` sees it: NumPy in double precision, whatever the user's library."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from trsqp._arrays import Array, convert, to_host
from trsqp._fit.problem import LeastSquares
from trsqp._fit.step import square
from trsqp._linalg.operator import Operator
from trsqp._problem.checks import as_matrix, as_vector


class Point(NamedTuple):
    x: np.ndarray
    c: np.ndarray  # by how much each constraint misses its limits
    r: np.ndarray

    @property
    def violation(self) -> float:
        return math.sqrt(square(self.c) / max(1, self.c.size))

    @property
    def misfit(self) -> float:
        return math.sqrt(square(self.r) / max(1, self.r.size))

    def stacked(self, weight: float) -> np.ndarray:
        return np.concatenate([self.c, weight * self.r])


class Functions:
    def __init__(self, problem: LeastSquares, like: Array) -> None:
        self._problem, self._like = problem, like
        self._sizes: tuple[int | None, int | None] = (None, None)
        limits = problem.constraint_bounds or (0.0, 0.0)
        self._lower, self._upper = (
            np.asarray(unlimited if limit is None else to_host(limit), float)
            for limit, unlimited in zip(limits, (-math.inf, math.inf), strict=True)
        )
        if not np.all(self._lower <= self._upper):
            raise ValueError("constraint_bounds must be (lower, upper) with lower ≤ upper")

    def for_user(self, x: np.ndarray) -> Array:
        return convert(x.copy(), self._like)

    def at(self, x: np.ndarray) -> Point:
        problem, own = self._problem, self.for_user(x)
        c = _double(as_vector("constraints", problem.constraints(own), self._sizes[0], own))
        r = _double(as_vector("residuals", problem.residuals(own), self._sizes[1], own))
        if {self._lower.shape, self._upper.shape} - {(), (1,), c.shape}:
            raise ValueError(f"constraint_bounds must be numbers, or vectors of length {c.size}")
        self._sizes = c.size, r.size
        with np.errstate(invalid="ignore"):
            return Point(_double(own), c - np.clip(c, self._lower, self._upper), r)

    def jacobians(self, point: Point) -> tuple[Any, Any]:
        problem, own, n = self._problem, self.for_user(point.x), point.x.size
        of_c = _explicit("jacobian", problem.jacobian(own), (point.c.size, n))
        if np.any(self._lower < self._upper):  # an inequality that holds is left out
            counts = (self._lower == self._upper) | (point.c != 0)
            of_c = sparse.diags_array(counts.astype(float)) @ of_c
        of_r = _explicit("residual_jacobian", problem.residual_jacobian(own), (point.r.size, n))
        return of_c, of_r


def _double(array: Array) -> np.ndarray:
    return np.asarray(to_host(array), float)


def _explicit(name: str, value: Any, shape: tuple[int, int]) -> Any:
    """A dense or sparse matrix. A large one that is already in order is not copied."""
    if type(value) is np.ndarray and value.dtype == float and value.shape == shape:
        return value
    matrix = as_matrix(name, value, shape, np.empty(0))
    if isinstance(matrix, Operator):
        raise TypeError(f"{name} is an operator; fit needs a matrix, and solve takes either")
    return matrix
