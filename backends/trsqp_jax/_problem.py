"""JAX functions and pytrees as a `trsqp.Problem`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from trsqp import Operator
from trsqp.adapter import AutodiffProblem, JacobianKind, Limits, Nest, Statement
from trsqp_jax._kernels import Kernels, kernels_for
from trsqp_jax._layout import TreeLayout, as_variables, is_floating, is_traced, ravel
from trsqp_jax._model import Data, dissect
from trsqp_jax._sparse import SparseDerivatives, sparse_derivatives


class Operands(NamedTuple):
    """The numbers of one solve. Under a JAX transformation they are tracers."""

    start: Any
    data: Data
    limits: Limits


def prepare(
    statement: Statement, x0: Nest, on_device: bool | None
) -> tuple[Kernels, TreeLayout, Operands]:
    x0, dtype = as_variables(x0)
    skeleton, data = dissect(statement, x0, dtype)
    kernels, data = kernels_for(skeleton, [block.name for block in statement.blocks], x0, data)
    variables, arrays = TreeLayout.of(x0), list(filter(is_floating, jax.tree.leaves(x0)))
    if is_traced(arrays) or (_is_accelerated(arrays) if on_device is None else on_device):
        start = ravel(arrays, dtype)
    else:
        start = ravel(jax.device_get(arrays), dtype, xp=np)
    convert = partial(jnp.asarray, dtype=dtype) if is_traced(statement.sides) else None
    limits = statement.limits(variables, kernels.model.rows, convert)
    return kernels, variables, Operands(start, data, limits)


def _is_accelerated(arrays: list[Any]) -> bool:
    devices = [d for a in arrays if isinstance(a, jax.Array) for d in a.devices()]
    return (devices[0].platform if devices else jax.default_backend()) != "cpu"


class CompiledProblem(AutodiffProblem):
    """Compiled functions, bound to concrete operands."""

    def __init__(
        self, kernels: Kernels, variables: TreeLayout, operands: Operands, kind: JacobianKind
    ) -> None:
        super().__init__(variables, kernels.model.rows, operands.start, operands.limits)
        self._kernels, self._data = kernels, jax.device_put(operands.data)
        self._is_operator = kind == "operator"
        self._sparse: SparseDerivatives | None = None
        if kind == "sparse" and not isinstance(self.x0, np.ndarray):
            raise ValueError("jacobian='sparse' is factorised on the host: pass on_device=False")
        if kind in ("auto", "sparse") and isinstance(self.x0, np.ndarray):
            inside = self.x0 if self.bounds is None else np.clip(self.x0, *self.bounds)
            inside = inside.astype(self.x0.dtype)
            self._sparse = sparse_derivatives(kernels, inside, self._data, kind == "sparse")
        if self._sparse is None and not self._is_operator:
            self._require_room(
                "Pass jacobian='sparse' if each constraint involves few variables, "
                "or else jacobian='operator'."
            )

    def _values(self, x: Any) -> tuple[Any, Any]:
        return self._kernels.values(x, self._data)

    def _derivatives(self, x: Any) -> tuple[Any, Any]:
        kernels, data = self._kernels, self._data
        if self._sparse is not None:
            return self._sparse.first(x, data)
        if not self._is_operator:
            return kernels.dense_derivatives(x, data)
        gradient, push, pull = kernels.linear_maps(x, data)
        precondition = (
            partial(kernels.precondition, x, data) if kernels.model.has_preconditioner else None
        )
        products = partial(kernels.apply, push), partial(kernels.apply, pull)
        return gradient, Operator(self._shape, *products, preconditioner=precondition)

    def _hessian(self, x: Any, multipliers: Any) -> Any:
        kernels, data = self._kernels, self._data
        if (
            self._sparse is not None
            and (matrix := self._sparse.second(x, multipliers, data)) is not None
        ):
            return matrix
        if self._is_small:
            return kernels.dense_hessian(x, multipliers, data)
        linear = kernels.hessian_map(x, multipliers, data)
        return Operator((x.size, x.size), partial(kernels.apply, linear))


class Problem(CompiledProblem):
    """The problem behind `minimize`, for `trsqp.solve` and `trsqp.Solver`.

    It takes the arguments of `minimize`, and works on flat vectors: start from its `x0`, and get
    a pytree back with `unflatten`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Nest,
        args: Any = (),
        *,
        constraints: Nest = None,
        inequalities: Nest = None,
        bounds: tuple[Nest, Nest] | None = None,
        jacobian: JacobianKind = "auto",
        preconditioner: Callable[..., Any] | None = None,
        on_device: bool | None = None,
    ) -> None:
        statement = Statement(
            fun, args, constraints, inequalities, bounds, jacobian, preconditioner
        )
        kernels, variables, operands = prepare(statement, x0, on_device)
        if is_traced(operands):
            raise TypeError("a Problem holds concrete arrays; under jit, grad or vmap use minimize")
        super().__init__(kernels, variables, operands, statement.jacobian)
