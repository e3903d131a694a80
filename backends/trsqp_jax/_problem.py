"""JAX functions and pytrees as a `trsqp.Problem`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from trsqp import Operator
from trsqp.adapter import AutodiffProblem, JacobianKind, Limits, Nest, Statement
from trsqp_jax._functions import Functions
from trsqp_jax._host import to_device
from trsqp_jax._kernels import Kernels, kernels_for
from trsqp_jax._layout import TreeLayout, as_variables, is_floating, is_traced, ravel
from trsqp_jax._sharding import automatic
from trsqp_jax._tracing import Data, Tracing


class Operands(NamedTuple):
    """The numbers of one solve. Under a JAX transformation they are tracers."""

    start: Any
    data: Data
    limits: Limits


def prepare(
    statement: Statement, x0: Nest, on_device: bool | None
) -> tuple[Kernels, TreeLayout, Operands]:
    x0, dtype = as_variables(x0)
    tracing = Tracing(statement, x0, dtype)
    functions = Functions(tracing, [block.name for block in statement.blocks])
    kernels = kernels_for(functions)
    variables, arrays = TreeLayout.of(x0), list(filter(is_floating, jax.tree.leaves(x0)))
    if is_traced(arrays) or (_is_accelerated(arrays) if on_device is None else on_device):
        start = ravel(
            jax.device_put(list(map(automatic, arrays)), kernels.functions.replicated), dtype
        )
    else:
        start = ravel(list(map(np.asarray, arrays)), dtype, xp=np)
    convert = partial(jnp.asarray, dtype=dtype) if is_traced(statement.sides) else None
    limits = statement.limits(variables, kernels.functions.rows, convert)
    return kernels, variables, Operands(start, tracing.data, limits)


def _is_accelerated(arrays: list[Any]) -> bool:
    devices = [d for a in arrays if isinstance(a, jax.Array) for d in a.devices()]
    return (devices[0].platform if devices else jax.default_backend()) != "cpu"


class CompiledProblem(AutodiffProblem):
    """Compiled functions, bound to concrete operands."""

    def __init__(
        self, kernels: Kernels, variables: TreeLayout, operands: Operands, kind: JacobianKind
    ) -> None:
        start, data, limits = operands
        super().__init__(variables, kernels.functions.rows, start, limits, kind, kernels.patterns)
        self._kernels, self._data = kernels, to_device(data)

    def _values(self, x: Any) -> tuple[jax.Array, jax.Array]:
        return self._kernels.values(x, self._data)

    def _gradient_and_matrix(self, x: Any) -> tuple[jax.Array, jax.Array]:
        return self._kernels.dense_derivatives(x, self._data)

    def _gradient_and_operator(self, x: Any) -> tuple[jax.Array, Operator]:
        kernels, precondition = self._kernels, None
        if kernels.functions.has_preconditioner:
            precondition = partial(kernels.precondition, x, self._data)
        gradient, push, pull = kernels.linear_maps(x, self._data)
        matvec = partial(kernels.apply, push, self._data)
        rmatvec = _no_reverse_mode if pull is None else partial(kernels.apply, pull, self._data)
        return gradient, Operator(self._shape, matvec, rmatvec, preconditioner=precondition)

    def _dense_hessian(self, x: Any, multipliers: Any) -> jax.Array:
        return self._kernels.dense_hessian(x, multipliers, self._data)

    def _hessian_operator(self, x: Any, multipliers: Any) -> Operator:
        linear = self._kernels.hessian_map(x, multipliers, self._data)
        return Operator((x.size, x.size), partial(self._kernels.apply, linear, self._data))

    def _allowing_nan(self) -> AbstractContextManager:
        return jax.debug_nans(False)


def _no_reverse_mode(w: Any) -> NoReturn:
    raise TypeError(
        "JAX has no reverse mode for the constraints, as with lax.while_loop; "
        "use lax.scan, or pass jacobian='dense'"
    )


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
        self.names = statement.names(variables, kernels.functions.rows)
