"""The compiled functions of a model, and the cache that lets solves share them."""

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
from trsqp_jax._host import jit
from trsqp_jax._model import Model
from trsqp_jax._tracing import Data

CACHED_MODELS = 32

_cache: dict[Hashable, "Kernels"] = {}  # in the order of last use


class Kernels:
    """Each is compiled at its first call, and freed with this object."""

    def __init__(self, model: Model) -> None:
        def compiled(function: Callable[..., Any], shardings: Any) -> Callable[..., Any]:
            return jit(lambda *args: function(self.model, *args), out_shardings=shardings)

        self.model, whole = model, model.replicated
        self.patterns = Patterns()
        self.values = compiled(_values, whole)
        self.dense_derivatives = compiled(_dense_derivatives, whole)
        self.linear_maps = compiled(_linear_maps, (whole, None, None))
        self.dense_hessian = compiled(_dense_hessian, whole)
        self.hessian_map = compiled(_hessian_map, None)
        self.precondition = compiled(Model.precondition, whole)
        self.apply = jit(lambda linear, data, v: linear(data, v), out_shardings=whole)


def kernels_for(model: Model) -> Kernels:
    known = _cache.pop(model.key, None)
    kernels = _cache[model.key] = known or Kernels(model)
    kernels.model = model  # the custom rules of an earlier one may by now read other values
    for oldest in list(_cache)[:-CACHED_MODELS]:
        _cache.pop(oldest, None)
    return kernels


def _values(model: Model, x: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    return model.objective(x, data), model.constraints(x, data)


def objective_gradient(model: Model, x: jax.Array, data: Data) -> jax.Array:
    return gradient(lambda x: model.objective(x, data), x)


def _lagrangian_gradient(model: Model, multipliers: jax.Array, data: Data) -> Map:
    return lambda x: gradient(lambda x: model.lagrangian(x, multipliers, data), x)


def _dense_derivatives(model: Model, x: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
    blocks = [part for i in range(len(model.rows)) for part in _block_jacobian(model, i, x, data)]
    jacobian = jnp.concatenate(blocks) if blocks else jnp.zeros((0, model.n), model.dtype)
    return objective_gradient(model, x, data), jacobian


def _block_jacobian(model: Model, index: int, x: jax.Array, data: Data) -> list[jax.Array]:
    layout, points = model.rows[index], model.points(index, data)
    if not layout.size:
        return []
    if points is None:
        return [dense_jacobian(lambda x: model.block(index, x, data), x, layout.size)]
    count = len(jax.tree.leaves(points)[0])

    def at(point: Nest) -> jax.Array:
        return dense_jacobian(
            lambda x: model.residual(index, x, data, point), x, layout.size // count
        )

    # The rows come point by point, and are wanted leaf by leaf of the residual's result.
    ends = list(itertools.accumulate(size // count for size in layout.sizes))[:-1]
    return [part.reshape(-1, model.n) for part in jnp.split(jax.vmap(at)(points), ends, axis=1)]


def _linear_maps(model: Model, x: jax.Array, data: Data) -> tuple[jax.Array, Map, Map | None]:
    constraints = functools.partial(model.constraints, data=data)
    push = portable(pushforward(constraints, x), model.n, model.dtype, data)
    try:
        pull = portable(pullback(constraints, x), model.m, model.dtype, data)
    except NO_SUCH_MODE:  # most sparse Jacobians can do without
        pull = None
    return objective_gradient(model, x, data), push, pull


def _hessian_product(model: Model, x: jax.Array, multipliers: jax.Array, data: Data) -> Map:
    try:
        return pushforward(_lagrangian_gradient(model, multipliers, data), x)
    except NO_SUCH_MODE as error:
        raise TypeError(
            f"JAX cannot take second derivatives of these functions: {str(error).splitlines()[0]} "
            "Options(hessian='sr1') needs none."
        ) from error


def _dense_hessian(model: Model, x: jax.Array, multipliers: jax.Array, data: Data) -> jax.Array:
    return images(
        _hessian_product(model, x, multipliers, data), jnp.arange(x.size), x.size, x.dtype
    )


def _hessian_map(model: Model, x: jax.Array, multipliers: jax.Array, data: Data) -> Map:
    return portable(_hessian_product(model, x, multipliers, data), model.n, model.dtype, data)
