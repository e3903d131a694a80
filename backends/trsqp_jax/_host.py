"""Calls from a compiled program to Python, and from there to compiled functions again.

On a CPU, JAX copies a large NumPy array in a worker thread. Within such a call that thread may be
the caller itself, and then waits for ever. So nothing here lets JAX copy: `buffer_callback` stands
in for `pure_callback`, which copies its arguments, and arrays are `aligned`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from trsqp.adapter import Nest
from trsqp_jax._precision import full_precision

ALIGNMENT = 64  # bytes; JAX uses an array at such an address in place
SMALL = 2**16  # bytes; up to here it copies at once

# Old NumPy works these out at first use, and warns in a callback, where XLA flushes subnormals.
for _dtype in (np.float32, np.float64):
    jax.numpy.finfo(_dtype)


def aligned(array: Any) -> Any:
    """The array, where JAX takes it without a worker thread."""
    if not isinstance(array, np.ndarray) or array.nbytes <= SMALL:
        return array
    if array.flags.c_contiguous and not array.ctypes.data % ALIGNMENT:
        return array
    room = np.empty(array.nbytes + ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, -room.ctypes.data % ALIGNMENT)
    copy[...] = array
    return copy


def jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` for a function that is handed the solver's vectors."""
    compiled = jax.jit(function, **settings)
    return full_precision()(lambda *args: compiled(*map(aligned, args)))


_identity = jax.jit(lambda arrays: arrays)


def to_device(arrays: Sequence[Any], shardings: Sequence[Any] = ()) -> list[jax.Array]:
    """Like `jax.device_put`, whose overhead would be a tenth of a small solve."""
    arrays = [aligned(array) for array in arrays]
    if any(shardings):
        return jax.device_put(arrays, list(shardings))
    is_done = [isinstance(array, jax.Array) for array in arrays]
    if all(is_done):
        return arrays
    moved = iter(_identity([a for a, done in zip(arrays, is_done, strict=True) if not done]))
    return [a if done else next(moved) for a, done in zip(arrays, is_done, strict=True)]


def on_host(function: Callable[..., Nest], shapes: Nest, *args: Nest) -> Nest:
    """`function(*args)`, whose results have these shapes. A batch is a loop of calls."""
    x64 = jax.enable_x64.value
    leaves, structure = jax.tree.flatten(args)
    keys = {i: jax.random.key_impl(leaf) for i, leaf in enumerate(leaves) if _is_key(leaf)}

    def call(*arrays: Any) -> Nest:
        with jax.enable_x64(x64):  # a `with` block around the caller does not reach this thread
            given = [
                jax.random.wrap_key_data(a, impl=keys[i]) if i in keys else aligned(np.asarray(a))
                for i, a in enumerate(arrays)
            ]
            return function(*jax.tree.unflatten(structure, given))

    def fill(_: Any, buffers: Nest, *arrays: Any) -> None:
        results = call(*map(np.asarray, arrays))
        jax.tree.map(lambda buffer, result: np.copyto(np.asarray(buffer), result), buffers, results)

    return jax.lax.platform_dependent(
        *(jax.random.key_data(leaf) if i in keys else leaf for i, leaf in enumerate(leaves)),
        cpu=buffer_callback(fill, shapes, vmap_method="sequential"),
        default=lambda *arrays: jax.pure_callback(call, shapes, *arrays, vmap_method="sequential"),
    )


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
