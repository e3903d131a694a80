"""What differs between array libraries, and the few reductions that every layer needs.

Reductions return Python floats: each waits for the device once, and policy stays on the host.
"""

import math
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace, device, is_jax_array, is_torch_array

# An array of any library that follows the standard. That ships no type, so NumPy's stands in for
# the type checker, and tests on array-api-strict catch what only NumPy has.
Array: TypeAlias = np.ndarray
Given: TypeAlias = Any  # in public signatures: an array of the caller's own type

PIECE = 8192  # OpenBLAS takes a dot product of up to 10,000 entries on one thread

_namespaces: dict[type, Any] = {}


def namespace(array: Array) -> Any:
    # NumPy 2 follows the standard itself, and the wrappers cost as much as a small operation.
    if isinstance(array, np.ndarray):
        return np
    if (kind := type(array)) not in _namespaces:  # so does the search for one
        _namespaces[kind] = array_namespace(array)
    return _namespaces[kind]


def convert(values: Any, like: Array) -> Array:
    """`values` in the library, dtype and device of `like`."""
    if isinstance(like, np.ndarray):
        return np.asarray(values, dtype=like.dtype)
    return namespace(like).asarray(values, dtype=like.dtype, device=_single_device(like))


def indices(positions: np.ndarray, like: Array) -> Array:
    return namespace(like).asarray(positions, device=_single_device(like))


def full(shape: int | tuple[int, ...], value: float, like: Array) -> Array:
    return namespace(like).full(
        (shape,) if isinstance(shape, int) else shape,
        value,
        dtype=like.dtype,
        device=_single_device(like),
    )


def identity(n: int, like: Array) -> Array:
    return namespace(like).eye(n, dtype=like.dtype, device=_single_device(like))


def placed(values: Array, positions: np.ndarray, base: Array) -> Array:
    """A copy of `base` with `values` at `positions`. The standard has no scatter, so it gathers."""
    if isinstance(base, np.ndarray):
        whole = base.copy()
        whole[positions] = values
        return whole
    source = np.arange(base.shape[0])
    source[positions] = base.shape[0] + np.arange(positions.size)
    xp = namespace(base)
    return xp.take(xp.concat([base, values]), indices(source, base))


def _single_device(array: Array) -> Any:
    """A JAX sharding that splits an axis fits one shape only, so JAX then places new arrays."""
    place = device(array)
    if not hasattr(place, "device_set"):
        return place
    return place.update(spec=()) if place.is_fully_replicated and hasattr(place, "spec") else None


def full_precision(like: Array) -> AbstractContextManager:
    """On a GPU, JAX would round the float32 factors of a matrix product to TF32."""
    if isinstance(like, np.ndarray) or not is_jax_array(like):
        return nullcontext()
    return sys.modules["jax"].default_matmul_precision("highest")


def to_host(array: Given) -> np.ndarray:
    if is_torch_array(array):
        return array.detach().cpu().numpy()
    return np.asarray(array)


def epsilon(array: Array) -> float:
    if type(array) is np.ndarray and array.itemsize == 8:
        return 2.0**-52
    return 2.0**-23 if is_single(array) else 2.0**-52


def is_single(array: Array) -> bool:
    return bool(array.dtype == namespace(array).float32)


def dot(u: Array, v: Array) -> float:
    if type(u) is not np.ndarray:
        return float(u @ v)
    if u.size <= PIECE:
        return float(u.dot(v))  # half the overhead of @
    # In one piece it would wake NumPy's BLAS threads, which then spin on the cores that SciPy's
    # threads or the user's framework need.
    odd = u.size % PIECE
    pieces = np.vecdot(u[odd:].reshape(-1, PIECE), v[odd:].reshape(-1, PIECE))
    return float(u[:odd].dot(v[:odd]) + pieces.sum())


def norm(v: Array) -> float:
    return math.sqrt(dot(v, v))


def largest(v: Array, default: float = -math.inf) -> float:
    if isinstance(v, np.ndarray):
        # A reduction has ten times the overhead. This finds a NaN too.
        return float(v.item(v.argmax())) if v.size else default
    return float(namespace(v).max(v)) if math.prod(v.shape) else default


def sums(v: Array) -> Array:
    """Along the last axis, which is kept."""
    if type(v) is np.ndarray:  # a third of the overhead of `sum`
        return np.add.reduce(v, -1, keepdims=True)
    return namespace(v).sum(v, axis=-1, keepdims=True)


def maxima(v: Array) -> Array:
    """Along the last axis, which is kept. Zero if that is empty."""
    if not v.shape[-1]:
        return sums(v)
    if type(v) is np.ndarray:
        return np.maximum.reduce(v, -1, keepdims=True)
    return namespace(v).max(v, axis=-1, keepdims=True)


def max_norm(v: Array) -> float:
    return largest(abs(v), 0.0)


def pair(a: Array, b: Array) -> Array:
    """One above the other."""
    return np.array((a, b)) if isinstance(a, np.ndarray) else namespace(a).stack([a, b])


def at_least(v: Array, floor: float) -> Array:
    if isinstance(v, np.ndarray):
        return np.maximum(v, floor)
    return namespace(v).where(v < floor, floor, v)


def at_most(v: Array, ceiling: float) -> Array:
    if isinstance(v, np.ndarray):
        return np.minimum(v, ceiling)
    return namespace(v).where(v > ceiling, ceiling, v)


def clip(v: Array, lower: Array, upper: Array) -> Array:
    xp = namespace(v)
    return xp.minimum(xp.maximum(v, lower), upper)


def noise(n: int, seed: int, like: Array) -> Array:
    """A standard normal vector that is the same in every run."""
    return convert(np.random.default_rng(seed).standard_normal(n), like)
