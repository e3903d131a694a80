"""The part of an adapter's `Problem` that is the same for every framework."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trsqp._arrays import Array, namespace, to_host
from trsqp._linalg.matrices import Matrix, is_sparse
from trsqp._linalg.memory import require_room
from trsqp._linalg.operator import Operator
from trsqp.adapter._nests import Layout, Nest
from trsqp.adapter._statement import Limits

DENSE_HESSIAN = 100  # variables; with more, CG takes fewer products than the whole matrix


class AutodiffProblem(ABC):
    """A `trsqp.Problem` over one flat vector, from functions of a framework's nested arrays.

    A subclass works on its own arrays. Where the solver hands over NumPy vectors, as it does on
    a CPU, it gets NumPy views back.

    Attributes:
        x0: The flat start for `trsqp.solve`.
        bounds, constraint_bounds: The flat limits, or None.
    """

    def __init__(
        self, variables: Layout, rows: Sequence[Layout], x0: Array, limits: Limits
    ) -> None:
        self.x0 = x0
        self.bounds, self.constraint_bounds = limits
        self._variables = variables
        self._shape = (sum(layout.size for layout in rows), variables.size)
        self._is_small = variables.size <= DENSE_HESSIAN
        self._value_pair, self._derivative_pair = _Pair(), _Pair()

    def unflatten(self, x: Array) -> Nest:
        """A flat vector in the structure of x0."""
        return self._variables.unflatten(x)

    def objective(self, x: Array) -> Array:
        return self._value_pair.first(self._values, x)

    def constraints(self, x: Array) -> Array:
        return _exported(self._value_pair.second(self._values, x), x)

    def gradient(self, x: Array) -> Array:
        return _exported(self._derivative_pair.first(self._derivatives, x), x)

    def jacobian(self, x: Array) -> Matrix:
        return _exported(self._derivative_pair.second(self._derivatives, x), x)

    def hessian(self, x: Array, multipliers: Array) -> Matrix:
        return _exported(self._hessian(x, multipliers), x)

    def _require_room(self, cure: str) -> None:
        """Refuses a dense Jacobian that cannot fit."""
        require_room("the Jacobian", self._shape, cure, self.x0.dtype.itemsize)

    @abstractmethod
    def _values(self, x: Array) -> tuple[Array, Array]:
        """The objective and the constraints."""

    @abstractmethod
    def _derivatives(self, x: Array) -> tuple[Array, Matrix]:
        """The gradient and the Jacobian."""

    @abstractmethod
    def _hessian(self, x: Array, multipliers: Array) -> Matrix:
        """The Hessian of the Lagrangian."""


class _Pair:
    """Computes two results at once, and keeps the second for the call that follows."""

    def __init__(self) -> None:
        self._kept: tuple[Array, Any] | None = None

    def first(self, compute: Callable[[Array], tuple[Any, Any]], x: Array) -> Any:
        self._kept = None
        first, second = compute(x)
        self._kept = namespace(x).asarray(x, copy=True), second
        return first

    def second(self, compute: Callable[[Array], tuple[Any, Any]], x: Array) -> Any:
        kept, self._kept = self._kept, None
        if kept is not None and type(kept[0]) is type(x) and bool((kept[0] == x).all()):
            return kept[1]
        return compute(x)[1]


def _exported(result: Matrix, x: Array) -> Matrix:
    if not isinstance(x, np.ndarray) or is_sparse(result):
        return result
    if not isinstance(result, Operator):
        return to_host(result)

    def export(product: Any) -> Any:
        return product and (lambda v: to_host(product(v)))

    return Operator(
        result.shape,
        export(result.matvec),
        export(result.rmatvec),
        preconditioner=export(result.preconditioner),
    )
