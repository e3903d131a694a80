"""The compiled derivatives of a problem, and the cache that lets solves share them."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from trsqp.adapter import Nest, Patterns
from trsqp_jax._autodiff import (
    NO_SUCH_MODE,
    Map,
    dense_jacobian,
    gradient,
    images,
    portable,
    pullback,
    pushforward,
)
from trsqp_jax._functions import Functions
from trsqp_jax._host import jit
from trsqp_jax._tracing import Data

CACHED_PROBLEMS = 32

_cache: dict[Hashable, "Kernels"] = {}  # in the order of last use


class Kernels:
    """Each is compiled at its first call, and freed with this object."""

    def __init__(self, functions: Functions) -> None:
        def compiled(function: Callable[..., Any], shardings: Any) -> Callable[..., Any]:
            return jit(lambda *args: function(self.functions, *args), out_shardings=shardings)

        self.functions, whole = functions, functions.replicated
        self.patterns = Patterns()
        self.values = compiled(values, whole)
        self.dense_derivatives = compiled(dense_derivatives, whole)
        self.linear_maps = compiled(_linear_maps, (whole, None, None))
        self.dense_hessian = compiled(dense_hessian, whole)
        self.hessian_map = compiled(_hessian_map, None)
        self.precondition = compiled(Functions.precondition, whole)
        self.apply = jit(lambda linear, data, v: linear(data, v), out_shardings=whole)
        self._suits_lockstep: bool | None = None

    def suits_lockstep(self, data: Data) -> bool:
        """Whether there are second derivatives, and `vmap` can take them. A callback may bar it."""
        if self._suits_lockstep is None:
            n, m, dtype = self.functions.n, self.functions.m, self.functions.dtype
            x, y = jax.ShapeDtypeStruct((1, n), dtype), jax.ShapeDtypeStruct((1, m), dtype)
            hessians = jax.vmap(functools.partial(dense_hessian, self.functions), (0, 0, None))
            try:
                jax.eval_shape(hessians, x, y, data)
                self._suits_lockstep = True
            except NO_SUCH_MODE:
                self._suits_lockstep = False
        return self._suits_lockstep


def kernels_for(functions: Functions) -> Kernels:
    known = _cache.pop(functions.key, None)
    kernels = _cache[functions.key] = known or Kernels(functions)
    kernels.functions = functions  # the custom rules of an earlier one may by now read other values
    for oldest in list(_cache)[:-CACHED_PROBLEMS]:
        _cache.pop(oldest, None)
    return kernels


def values(functions: Functions, x: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    return functions.objective(x, data), functions.constraints(x, data)


def objective_gradient(functions: Functions, x: jax.Array, data: Data) -> jax.Array:
    return gradient(lambda x: functions.objective(x, data), x)


def _lagrangian_gradient(functions: Functions, multipliers: jax.Array, data: Data) -> Map:
    return lambda x: gradient(lambda x: functions.lagrangian(x, multipliers, data), x)


def dense_derivatives(
    functions: Functions, x: jax.Array, data: Data
) -> tuple[jax.Array, jax.Array]:
    blocks = [
        part for i in range(len(functions.rows)) for part in _block_jacobian(functions, i, x, data)
    ]
    jacobian = jnp.concatenate(blocks) if blocks else jnp.zeros((0, functions.n), functions.dtype)
    return objective_gradient(functions, x, data), jacobian


def _block_jacobian(functions: Functions, index: int, x: jax.Array, data: Data) -> list[jax.Array]:
    layout, points = functions.rows[index], functions.points(index, data)
    if not layout.size:
        return []
    if points is None:
        return [dense_jacobian(lambda x: functions.block(index, x, data), x, layout.size)]
    count = len(jax.tree.leaves(points)[0])

    def at(point: Nest) -> jax.Array:
        return dense_jacobian(
            lambda x: functions.residual(index, x, data, point), x, layout.size // count
        )

    # The rows come point by point, and are wanted leaf by leaf of the residual's result.
    ends = list(itertools.accumulate(size // count for size in layout.sizes))[:-1]
    return [part.reshape(-1, functions.n) for part in jnp.split(jax.vmap(at)(points), ends, axis=1)]


def _linear_maps(
    functions: Functions, x: jax.Array, data: Data
) -> tuple[jax.Array, Map, Map | None]:
    constraints = functools.partial(functions.constraints, data=data)
    push = portable(pushforward(constraints, x), functions.n, functions.dtype, data)
    try:
        pull = portable(pullback(constraints, x), functions.m, functions.dtype, data)
    except NO_SUCH_MODE:  # most sparse Jacobians can do without
        pull = None
    return objective_gradient(functions, x, data), push, pull


def _hessian_product(functions: Functions, x: jax.Array, multipliers: jax.Array, data: Data) -> Map:
    try:
        return pushforward(_lagrangian_gradient(functions, multipliers, data), x)
    except NO_SUCH_MODE as error:
        raise TypeError(
            f"JAX cannot take second derivatives of these functions: {str(error).splitlines()[0]} "
            "Options(hessian='sr1') needs none."
        ) from error


def dense_hessian(
    functions: Functions, x: jax.Array, multipliers: jax.Array, data: Data
) -> jax.Array:
    return images(
        _hessian_product(functions, x, multipliers, data), jnp.arange(x.size), x.size, x.dtype
    )


def _hessian_map(functions: Functions, x: jax.Array, multipliers: jax.Array, data: Data) -> Map:
    return portable(
        _hessian_product(functions, x, multipliers, data), functions.n, functions.dtype, data
    )
