"""A `LeastSquares` as `fit` sees it: in double precision, in the library of the start."""

import math
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import device, is_array_api_obj, is_torch_array
from scipy import sparse

from trsqp._arrays import Array, clip, convert, dot, full, namespace, to_host
from trsqp._fit.problem import LeastSquares
from trsqp._linalg.operator import Operator
from trsqp._problem.checks import as_matrix, as_vector

Limits = tuple[Array, Array]


class Point(NamedTuple):
    x: Array
    c: Array
    excess: Array  # by how much each constraint misses its bounds
    r: Array

    @property
    def violation(self) -> float:
        return math.sqrt(square(self.excess) / max(1, self.c.shape[0]))

    @property
    def misfit(self) -> float:
        return math.sqrt(square(self.r) / max(1, self.r.shape[0]))

    def merit(self, weight: float) -> float:
        return square(self.excess) + weight**2 * square(self.r)


class Functions:
    """The user's functions see arrays like `given`, and the solver arrays like `own`."""

    def __init__(self, problem: LeastSquares, given: Array, own: Array) -> None:
        self.problem, self._given, self._own = problem, given, own
        self._sizes: tuple[int | None, int | None] = (None, None)
        self.bounds: Limits | None = None
        if problem.bounds is not None:
            self.bounds = self._limits("bounds", problem.bounds, own.shape[0])

    def for_user(self, x: Array) -> Array:
        return namespace(self._given).asarray(convert(x, self._given), copy=True)

    def at(self, x: Array) -> Point:
        problem, given = self.problem, self.for_user(self._within_bounds(x))
        c = self.owned(as_vector("constraints", problem.constraints(given), self._sizes[0], given))
        r = self.owned(as_vector("residuals", problem.residuals(given), self._sizes[1], given))
        if self._sizes[0] is None:
            self._sizes, limits = (c.shape[0], r.shape[0]), problem.constraint_bounds or (0.0, 0.0)
            self.constraint_bounds = self._limits("constraint_bounds", limits, c.shape[0])
        with np.errstate(invalid="ignore"):
            excess = c - clip(c, *self.constraint_bounds)
        return Point(self._within_bounds(self.owned(given)), c, excess, r)

    def jacobians(self, point: Point) -> tuple[Any, Any]:
        problem, given, n = self.problem, self.for_user(point.x), point.x.shape[0]
        return (
            self._matrix("jacobian", problem.jacobian(given), (point.c.shape[0], n)),
            self._matrix(
                "residual_jacobian", problem.residual_jacobian(given), (point.r.shape[0], n)
            ),
        )

    def owned(self, values: Any) -> Array:
        return like(values, self._own)

    def _within_bounds(self, x: Array) -> Array:
        return x if self.bounds is None else clip(x, *self.bounds)

    def _limits(self, name: str, pair: tuple[Any, Any], size: int) -> Limits:
        lower, upper = (
            self.owned(unlimited if limit is None else limit)
            for limit, unlimited in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if {tuple(lower.shape), tuple(upper.shape)} - {(), (1,), (size,)}:
            raise ValueError(f"{name} must be numbers, or vectors of length {size}")
        if not namespace(lower).all(lower <= upper):
            raise ValueError(f"{name} must be (lower, upper) with lower ≤ upper")
        zeros = full(size, 0.0, self._own)
        return lower + zeros, upper + zeros

    def _matrix(self, name: str, value: Any, shape: tuple[int, int]) -> Any:
        """Dense or sparse. A large one that is already in order is not copied."""
        own = self._own
        if type(value) is type(own) and value.dtype == own.dtype and tuple(value.shape) == shape:
            return self.owned(value)
        if sparse.issparse(value) and not isinstance(own, np.ndarray):
            value = value.toarray()
        matrix = as_matrix(name, value, shape, own)
        if isinstance(matrix, Operator):
            raise TypeError(f"{name} is an operator; fit needs a matrix, and solve takes either")
        return matrix


def in_double(x: Array) -> Array:
    """Normal equations need double precision. Where a device has none, the host steps in."""
    xp = namespace(x)
    if isinstance(x, np.ndarray) or x.dtype == xp.float64:
        return xp.astype(x, xp.float64)
    if "float64" in xp.__array_namespace_info__().dtypes(device=device(x)):
        return xp.astype(x, xp.float64)
    return np.asarray(to_host(x), float)


def like(values: Any, own: Array) -> Array:
    if is_torch_array(values):
        values = values.detach()
    if isinstance(own, np.ndarray) and is_array_api_obj(values):
        values = to_host(values)
    return convert(values, own)


def square(v: Array) -> float:
    """‖v‖², and infinity where v is not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = dot(v, v)
    return math.inf if math.isnan(total) else total
