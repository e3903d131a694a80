"""JAX functions and pytrees as a `trsqp.Problem`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trsqp import Operator
from trsqp.adapter import AutodiffProblem, JacobianKind, Nest, Statement
from trsqp_jax._kernels import kernels_for
from trsqp_jax._layout import TreeLayout, as_variables, is_floating, ravel
from trsqp_jax._model import dissect


class Problem(AutodiffProblem):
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
        x0, dtype = as_variables(x0)
        skeleton, data = dissect(statement, x0, dtype)
        names = [block.name for block in statement.blocks]
        self._kernels, data = kernels_for(skeleton, names, x0, data)
        self._data = jax.device_put(data)
        arrays = list(filter(is_floating, jax.tree.leaves(x0)))
        start = (
            ravel(arrays, dtype)
            if on_device
            else ravel(list(map(np.asarray, arrays)), dtype, xp=np)
        )
        super().__init__(statement, TreeLayout.of(x0), self._kernels.model.rows, start)

    def _values(self, x: Any) -> tuple[Any, Any]:
        return self._kernels.values(x, self._data)

    def _derivatives(self, x: Any) -> tuple[Any, Any]:
        kernels = self._kernels
        if self._statement.jacobian != "operator":
            return kernels.dense_derivatives(x, self._data)
        gradient, push, pull = kernels.linear_maps(x, self._data)
        return gradient, Operator(
            self._shape, partial(kernels.apply, push), partial(kernels.apply, pull)
        )

    def _hessian(self, x: Any, multipliers: Any) -> Any:
        kernels = self._kernels
        if self._dense_hessian:
            return kernels.dense_hessian(x, multipliers, self._data)
        linear = kernels.hessian_map(x, multipliers, self._data)
        return Operator((x.size, x.size), partial(kernels.apply, linear))
