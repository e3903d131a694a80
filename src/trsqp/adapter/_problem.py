"""The part of an adapter's `Problem` that is the same for every framework."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from trsqp._arrays import Given, convert, namespace, to_host
from trsqp._linalg.matrices import Matrix, is_sparse, scaled
from trsqp._linalg.memory import require_room
from trsqp._linalg.operator import Operator
from trsqp._results.result import Result
from trsqp.adapter._nests import Layout, Nest
from trsqp.adapter._sparsity import Sparsifier
from trsqp.adapter._statement import JacobianKind, Limits
from trsqp.adapter._vacuous import made_finite, weights

DENSE_HESSIAN = 100  # variables; with more, CG takes fewer products than the whole matrix
MANY = 150  # rows and columns from which "auto" looks for a sparse Jacobian
WAYS_OUT = (
    "Pass jacobian='sparse' if each constraint involves few variables, "
    "or else jacobian='operator', which needs only products."
)


class Patterns:
    """The sparsity that has been found so far. Solves of the same functions may share it."""

    def __init__(self) -> None:
        self.jacobian, self.hessian = Sparsifier(), Sparsifier()


class AutodiffProblem(ABC):
    """A `trsqp.Problem` over one flat vector, from functions of a framework's nested arrays.

    A subclass works on its own arrays. Where the solver hands over NumPy vectors, as it does on
    a CPU, it gets NumPy views back.

    Attributes:
        x0: The flat start for `trsqp.solve`.
        bounds, constraint_bounds: The flat bounds, or None.
        names: What messages and reports call the variables and the rows, or None.
    """

    names: tuple[Sequence[str], Sequence[str]] | None = None

    def __init__(
        self,
        variables: Layout,
        rows: Sequence[Layout],
        x0: Given,
        limits: Limits,
        kind: JacobianKind,
        patterns: Patterns,
    ) -> None:
        self.x0 = x0
        self.bounds, self.constraint_bounds = limits
        self._variables, self._kind, self._patterns = variables, kind, patterns
        self._shape = (sum(layout.size for layout in rows), variables.size)
        self._value_pair, self._derivative_pair = _Pair(), _Pair()
        self._has_infinite_rows = False  # at any point so far
        on_host = isinstance(x0, np.ndarray)
        if kind == "sparse" and not on_host:
            raise ValueError("jacobian='sparse' is factorised on the host: pass on_device=False")
        if kind == "auto" and not (on_host and min(self._shape) >= MANY):
            self._kind = "dense"
        if self._kind == "dense":
            self._require_room()

    def unflatten(self, x: Given) -> Nest:
        """A flat vector in the structure of x0."""
        return self._variables.unflatten(self._checked(x))

    def objective(self, x: Given) -> float:
        x = self._checked(x)
        return float(_exported(self._value_pair.first(self._values, x), x))

    def constraints(self, x: Given) -> Given:
        x = self._checked(x)
        c = _exported(self._value_pair.second(self._values, x), x)
        if self.constraint_bounds is None or not bool(namespace(c).isinf(c).any()):
            return c
        self._has_infinite_rows = True
        return made_finite(c, *self._row_limits(x))

    def gradient(self, x: Given) -> Given:
        x = self._checked(x)
        return _exported(self._derivative_pair.first(self._derivatives, x), x)

    def jacobian(self, x: Given) -> Matrix:
        x = self._checked(x)
        jacobian = _exported(self._derivative_pair.second(self._derivatives, x), x)
        return scaled(jacobian, self._row_weights(x)) if self._has_infinite_rows else jacobian

    def hessian(self, x: Given, multipliers: Given) -> Matrix:
        x = self._checked(x)
        multipliers = convert(multipliers, x)
        if self._has_infinite_rows:
            multipliers = multipliers * self._row_weights(x)
        if self._shape[1] <= DENSE_HESSIAN:
            return _exported(self._dense_hessian(x, multipliers), x)
        operator = _exported(self._hessian_operator(x, multipliers), x)
        matrix = None
        if self._may_be_sparse and not self._patterns.hessian.has_given_up:
            matrix = self._sparse(self._patterns.hessian, operator, x)
        return operator if matrix is None else matrix

    def as_stated(self, result: Result) -> Result:
        """With the values of infinite rows, for which the solver was given finite ones."""
        if not self._has_infinite_rows:
            return result
        return replace(result, constraints=self._stated_rows(result.x))

    def _stated_rows(self, x: Given) -> Given:
        return _exported(self._values(x)[1], x)

    def _row_weights(self, x: Given) -> Given:
        return weights(self._stated_rows(x), *self._row_limits(x))

    def _row_limits(self, x: Given) -> list[Given]:
        return [convert(side, x) for side in self.constraint_bounds or ()]

    def _checked(self, x: Given) -> Given:
        """A vector like x0."""
        x = convert(x, self.x0) if type(x) is not type(self.x0) or x.dtype != self.x0.dtype else x
        if x.shape != self.x0.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}; it must have shape {self._shape[1:]}")
        return x

    def _derivatives(self, x: Given) -> tuple[Given, Matrix]:
        if self._kind == "operator":
            return self._gradient_and_operator(x)
        if self._may_be_sparse:
            gradient, operator = self._gradient_and_operator(x)
            matrix = self._sparse(self._patterns.jacobian, _exported(operator, x), x)
            if matrix is not None:
                return gradient, matrix
        self._require_room()
        return self._gradient_and_matrix(x)

    @property
    def _may_be_sparse(self) -> bool:
        return self._kind in ("auto", "sparse") and not self._patterns.jacobian.has_given_up

    def _sparse(self, sparsifier: Sparsifier, operator: Operator, x: Given) -> Matrix | None:
        with self._allowing_nan(), np.errstate(invalid="ignore"):
            return sparsifier(operator, x)

    def _require_room(self) -> None:
        cure = WAYS_OUT
        if self._patterns.jacobian.has_given_up:
            cure = "It is not sparse. Pass jacobian='operator', which needs only its products."
        require_room("the Jacobian", self._shape, cure, self.x0.dtype.itemsize)

    @abstractmethod
    def _values(self, x: Given) -> tuple[Given, Given]:
        """The objective and the constraints."""

    @abstractmethod
    def _gradient_and_matrix(self, x: Given) -> tuple[Given, Given]:
        """The gradient and the dense Jacobian."""

    @abstractmethod
    def _gradient_and_operator(self, x: Given) -> tuple[Given, Operator]:
        """The gradient and the Jacobian's products."""

    @abstractmethod
    def _dense_hessian(self, x: Given, multipliers: Given) -> Given:
        """The Hessian of the Lagrangian."""

    @abstractmethod
    def _hessian_operator(self, x: Given, multipliers: Given) -> Operator:
        """The Hessian as an operator."""

    @abstractmethod
    def _allowing_nan(self) -> AbstractContextManager:
        """Suspends the framework's debugging of NaN, with which sparsity is probed."""


class _Pair:
    """Computes two results at once, and keeps the second for the call that follows."""

    def __init__(self) -> None:
        self._kept: tuple[Given, Any] | None = None

    def first(self, compute: Callable[[Given], tuple[Any, Any]], x: Given) -> Any:
        self._kept = None
        first, second = compute(x)
        self._kept = namespace(x).asarray(x, copy=True), second
        return first

    def second(self, compute: Callable[[Given], tuple[Any, Any]], x: Given) -> Any:
        kept, self._kept = self._kept, None
        if kept is not None and bool((kept[0] == x).all()):
            return kept[1]
        return compute(x)[1]


def _exported(result: Matrix, x: Given) -> Matrix:
    if not isinstance(x, np.ndarray) or is_sparse(result):
        return result
    if not isinstance(result, Operator):
        return to_host(result)

    def export(product: Any) -> Any:
        return product and (lambda v: to_host(product(convert(v, x))))

    return Operator(
        result.shape,
        export(result.matvec),
        export(result.rmatvec),
        preconditioner=export(result.preconditioner),
    )
