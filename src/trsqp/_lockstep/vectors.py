"""Vectors and matrices of each member, along the last axes."""

import math
from typing import TypeVar, cast

from trsqp._arrays import Array, namespace

Tree = TypeVar("Tree")


def dot(u: Array, v: Array) -> Array:
    return namespace(u).sum(u * v, axis=-1)


def norm(v: Array) -> Array:
    return namespace(v).sqrt(dot(v, v))


def max_norm(v: Array) -> Array:
    xp = namespace(v)
    return xp.max(abs(v), axis=-1) if v.shape[-1] else xp.sum(v, axis=-1)


def is_finite(v: Array) -> Array:
    return max_norm(v) < math.inf


def times(matrix: Array, v: Array) -> Array:
    return (v[:, None, :] @ matrix.mT)[:, 0, :]


def transposed_times(matrix: Array, w: Array) -> Array:
    return (w[:, None, :] @ matrix)[:, 0, :]


def diagonal(matrix: Array) -> Array:
    return namespace(matrix).linalg.diagonal(matrix)


def placement(like: Array) -> dict:
    """For a new array. A traced or sharded one has no device to name, and JAX then places it."""
    device = getattr(like, "device", None)
    return {"dtype": like.dtype, "device": None if hasattr(device, "device_set") else device}


def quotient(a: Array, b: Array) -> Array:
    """Zero where b is not positive."""
    return namespace(b).where(b > 0, a / b, 0.0)


def select(mask: Array, yes: Tree, no: Tree) -> Tree:
    """For each member its part of one array, or nested tuple of arrays, or of the other."""
    if isinstance(yes, tuple) and isinstance(no, tuple):
        parts = [select(mask, a, b) for a, b in zip(yes, no, strict=True)]
        return getattr(yes, "_make", tuple)(parts)  # type: ignore[return-value]
    return namespace(mask).where(mask[(..., *[None] * (cast(Array, yes).ndim - 1))], yes, no)
