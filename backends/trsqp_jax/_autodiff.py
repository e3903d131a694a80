"""Derivatives of functions of one vector, in the mode that is cheaper, or else that exists.

`lax.while_loop` has no reverse mode, and `custom_vjp` no forward mode.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial

Map: TypeAlias = Callable[[jax.Array], jax.Array]

BATCH = 128  # products taken at once; each holds a copy of the function's intermediate values
NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError)


def gradient(function: Map, x: jax.Array) -> jax.Array:
    return dense_jacobian(lambda x: function(x)[None], x, 1)[0]


def dense_jacobian(function: Map, x: jax.Array, rows: int) -> jax.Array:
    def forward() -> jax.Array:
        return images(jax.linearize(function, x)[1], jnp.arange(x.size), x.size, x.dtype).T

    def reverse() -> jax.Array:
        pull = pullback(function, x)
        if rows == 1:
            return pull(jnp.ones(1, x.dtype))[None]
        return images(pull, jnp.arange(rows), rows, x.dtype)

    cheaper, other = (reverse, forward) if rows < x.size or rows == 1 else (forward, reverse)
    try:
        return cheaper()
    except NO_SUCH_MODE:
        return other()


def images(linear: Map, labels: jax.Array, count: int, dtype: jnp.dtype) -> jax.Array:
    """Row k is the image of the vector with ones where `labels` is k, for each k below `count`."""

    def image(k: jax.Array) -> jax.Array:
        return linear((labels == k).astype(dtype))

    if count <= BATCH:
        return jax.vmap(image)(jnp.arange(count))
    # Equal batches, the last one padded: a remainder would be compiled a second time.
    batches = -(-count // BATCH)
    indices = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)
    stacked = jax.lax.map(jax.vmap(image), indices)
    return stacked.reshape(indices.size, stacked.shape[-1])[:count]


def pullback(function: Map, x: jax.Array) -> Map:
    """w -> Jᵀ w."""
    pull = jax.vjp(function, x)[1]
    return lambda w: pull(w)[0]


def pushforward(function: Map, x: jax.Array) -> Map:
    """v -> J v."""
    try:
        push = jax.linearize(function, x)[1]
        jax.eval_shape(jax.vmap(push), x[None])  # unbatched, it would fail only when compiled
    except NO_SUCH_MODE:
        transpose = jax.linear_transpose(pullback(function, x), jax.eval_shape(function, x))
        return lambda v: transpose(v)[0]
    return push


def portable(linear: Map, size: int, dtype: jnp.dtype, data: Sequence[jax.Array]) -> Partial:
    """The map as a function of `(data, v)` that can leave one compiled program and enter another.

    Its leaves are the values at the point, which each product then need not compute again. The
    data are not among them, because whatever leaves a program is copied.
    """
    closed = jax.make_jaxpr(linear)(jax.ShapeDtypeStruct((size,), dtype))
    jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)  # without their tracers
    positions = {id(array): i for i, array in enumerate(data)}
    places = [positions.get(id(constant)) for constant in closed.consts]

    def product(values: list[jax.Array], data: Sequence[jax.Array], v: jax.Array) -> jax.Array:
        supply = iter(values)
        known = [next(supply) if i is None else data[i] for i in places]
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, known))(v)[0]

    return Partial(product, [c for c, i in zip(closed.consts, places, strict=True) if i is None])
