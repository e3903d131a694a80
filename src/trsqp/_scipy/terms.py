"""The objective and each constraint as one kind of thing: a vector function with derivatives."""

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from trsqp._arrays import Array, convert, epsilon, max_norm
from trsqp._differences.jacobian import Differences, Estimate, Request, in_turn
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.operator import Operator
from trsqp._problem.checks import as_matrix, as_vector
from trsqp._problem.errors import BudgetSpent, EvaluationError

Vector = np.ndarray


@dataclass
class Call:
    """A user's function with its extra arguments. A class, so that worker processes can take it."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    like: Array | None = None  # the start, if it is not a NumPy array
    count: int = 0
    budget: float = math.inf  # of calls
    domain: Container[Vector] | None = None
    undefined: Any = None  # the answer outside it, once its size is known

    def __call__(self, *vectors: Vector) -> Any:
        if self.domain is not None and vectors[0] not in self.domain:
            if self.undefined is None:
                raise EvaluationError("outside the constraints that have keep_feasible=True")
            return self.undefined
        self.charge()
        copies = [v.copy() if self.like is None else convert(v.copy(), self.like) for v in vectors]
        return self.function(*copies, *self.args)

    def charge(self) -> None:
        if self.count >= self.budget:
            raise BudgetSpent
        self.count += 1

    def mapped(self, mapper: Any, function: Any, points: Iterable[Vector]) -> list[Vector]:
        """The values of a `function` that calls this one. Workers count only on their copies."""
        points = list(points)
        count = self.count + sum(self.domain is None or x in self.domain for x in points)
        if count > self.budget:
            raise BudgetSpent
        # A function may return the same array each time, and the `map` of Dask gives futures.
        found = list(mapper(partial(_copied, function), points))
        self.count = count
        return [v if isinstance(v, np.ndarray) else v.result() for v in found]


def _copied(function: Callable[[Vector], Any], x: Vector) -> Vector:
    return np.array(function(x))


@dataclass(eq=False)
class Term:
    """`hessian` maps (x, weights) to the weighted sum of the entries' Hessians; None is unknown."""

    name: str
    function: Call
    derivative: Call | Differences | Matrix  # a matrix is constant
    hessian: Callable[[Vector, Vector], Any] | None = None
    lower: Any = 0.0
    upper: Any = 0.0
    size: int | None = None
    keeps: Any = False  # the rows that must hold wherever other functions are called
    label: Any = None  # the user's name for it, or one for each row
    has_differenced_hessian: bool = field(default=False, init=False)
    domain: Any = field(default=None, init=False)
    _latest: tuple[bytes, Vector] | None = field(default=None, init=False)
    eps: float = field(default=0.0, init=False)  # of its values, which may be coarser than x
    lengths: Any = field(default=1.0, init=False)  # the variables' scales
    jacobians: int = field(default=0, init=False)
    hessians: int = field(default=0, init=False)

    @property
    def is_linear(self) -> bool:
        return not isinstance(self.derivative, Call | Differences)

    @property
    def is_differenced(self) -> bool:
        return isinstance(self.derivative, Differences)

    def row_names(self) -> list[str | None]:
        size, label = self.size or 0, self.label
        if isinstance(label, list | tuple) and len(label) == size:
            return list(map(str, label))
        if label is None or size == 1:
            return [label and str(label)] * size
        return [f"{label}[{i}]" for i in range(size)]

    def evaluate(self, x: Vector) -> Any:
        value = self.function(x)
        if not self.eps:
            is_coarse = "float32" in str(getattr(value, "dtype", ""))
            self.eps = epsilon(np.zeros(0, np.float32) if is_coarse else x)
        return value

    def values(self, x: Vector) -> Vector:
        if self._latest is not None and self._latest[0] == x.tobytes():
            return self._latest[1]
        values = as_vector(self.name, self.evaluate(x), self.size, x)
        if self.size is None:
            self.size, self.function.undefined = values.size, np.full(values.size, np.nan)
        if self.keeps is not False:  # each of the other terms asks for them
            self._latest = x.tobytes(), values
        return values

    def confine(self, domain: Container[Vector]) -> None:
        """From now on it is NaN outside the domain."""
        self.function.undefined = None if self.size is None else np.full(self.size, np.nan)
        self.function.domain = self.domain = domain
        if self.has_differenced_hessian:  # its steps along a vector would leave the domain
            self.hessian = None

    def jacobian(self, x: Vector) -> Matrix:
        """The Jacobian of a term whose derivative is given."""
        if not isinstance(self.derivative, Call):
            return self.derivative
        self.jacobians += 1
        assert self.size is not None
        return as_matrix(f"the jac of {self.name}", self.derivative(x), (self.size, x.size), x)

    def differenced(self, x: Vector, values: Vector, request: Request) -> Estimate:
        derivative = cast(Differences, self.derivative)
        self.jacobians += 1
        pattern = derivative.pattern
        if pattern is not None and pattern.shape != (values.size, x.size):
            raise ValueError(
                f"finite_diff_jac_sparsity of {self.name} has shape {pattern.shape}; "
                f"it must have shape {(values.size, x.size)}"
            )

        if derivative.map is not in_turn:
            derivative = replace(derivative, map=partial(self.function.mapped, derivative.map))
        return derivative.jacobian(self.function, x, values, request, self.eps)

    def curvature(self, x: Vector, weights: Vector) -> Matrix:
        assert self.hessian is not None
        self.hessians += 1
        return as_matrix(f"the hess of {self.name}", self.hessian(x, weights), (x.size, x.size), x)

    def differenced_hessian(self, differences: Differences) -> Callable[[Vector, Vector], Operator]:
        """Hessian products as differences of the gradient along the vector."""
        self.has_differenced_hessian = True

        def hessian(x: Vector, weights: Vector) -> Operator:
            def slope(z: Vector) -> Vector:
                return self.jacobian(z).T @ weights

            def times(v: Vector) -> Vector:
                length = epsilon(x) ** 0.5 / (max_norm(v / np.maximum(abs(x), self.lengths)) or 1.0)
                # Entries too near a bound ahead are differenced backwards.
                ahead = x + length * v
                fits = (differences.lower <= ahead) & (ahead <= differences.upper)
                product = (slope(np.where(fits, ahead, x)) - here) / length
                if not fits.all():
                    behind = np.clip(x - length * v, differences.lower, differences.upper)
                    product = product + (here - slope(np.where(fits, x, behind))) / length
                return product

            here = slope(x)
            return Operator((x.size, x.size), times)

        return hessian
