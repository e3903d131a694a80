"""Pytrees as flat vectors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trsqp.adapter import Layout, Nest, spell
from trsqp_jax._host import to_device

X64_CURE = (
    "Call jax.config.update('jax_enable_x64', True) at start-up, or convert it to float32 yourself."
)


class TreeLayout(Layout):
    @classmethod
    def of(cls, tree: Nest) -> "TreeLayout":
        """Floating-point leaves lie in the vector. `rebuild` hands the others back unchanged."""
        entries, structure = jax.tree.flatten_with_path(tree)
        paths = [tuple(map(_plain_key, path)) for path, _ in entries]
        constants = {i: leaf for i, (_, leaf) in enumerate(entries) if not is_floating(leaf)}

        def rebuild(arrays: Sequence[Any]) -> Nest:
            supply = iter(arrays)
            flat = [constants[i] if i in constants else next(supply) for i in range(len(paths))]
            return jax.tree.unflatten(structure, flat)

        shapes = {paths[i]: np.shape(e[1]) for i, e in enumerate(entries) if i not in constants}
        shardings = [_sharding(leaf) for _, leaf in entries if is_floating(leaf)]
        return cls(shapes, rebuild, [paths[i] for i in constants], shardings)

    @staticmethod
    def children(node: Nest) -> Mapping[Any, Nest] | None:
        if node is None or jax.tree_util.all_leaves([node]):
            return None
        entries, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        return {_plain_key(path[0]): child for path, child in entries}

    def split(self, vector: Any) -> Sequence[jax.Array]:
        # One `split` has one concatenation for its derivative, where slices have a padding each.
        ends = list(itertools.accumulate(self.sizes))[:-1]
        split: Any = np.split if isinstance(vector, np.ndarray) else jnp.split
        pairs = zip(split(vector, ends), self.shapes.values(), strict=False)
        arrays = [part.reshape(shape) for part, shape in pairs]
        if isinstance(vector, np.ndarray):  # JAX may use a NumPy array in place
            arrays = [array.copy() for array in arrays]
        return arrays if is_traced(vector) else to_device(arrays, self.place)

    def native(self, array: Any) -> jax.Array:
        return to_device([array])[0]


def is_traced(tree: Nest) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_floating(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, float) or (dtype is not None and jnp.issubdtype(dtype, jnp.floating))


def is_downcast(leaf: Any) -> bool:
    """Whether JAX would silently round this array to float32."""
    is_array = isinstance(leaf, np.ndarray | jax.Array)
    return is_array and leaf.dtype == np.float64 and not jax.enable_x64.value


def as_variables(x0: Nest) -> tuple[Nest, np.dtype]:
    """x0 with all its variables as arrays of one floating-point dtype, and that dtype."""
    for path, leaf in jax.tree.leaves_with_path(x0):
        name = spell("x0", tuple(map(_plain_key, path)))
        if hasattr(leaf, "requires_grad"):
            raise TypeError(f"{name} is a PyTorch tensor; use trsqp_torch")
        if is_downcast(leaf):
            raise TypeError(f"{name} is float64, but JAX's 64-bit mode is off. {X64_CURE}")
        if isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c":
            raise TypeError(f"{name} is complex; treat real and imaginary parts as separate leaves")
    dtype = jnp.result_type(float, *filter(is_floating, jax.tree.leaves(x0)))
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"x0 has dtype {dtype}; convert it to float32 or float64")

    def cast(leaf: Any) -> Any:
        return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    # An integer among plain containers is a careless start. In a model it is a size or a counter.
    x0 = jax.tree.map(
        lambda leaf: cast(leaf) if _is_integer(leaf) else leaf, x0, is_leaf=_is_opaque
    )
    x0 = jax.tree.map(lambda leaf: cast(leaf) if is_floating(leaf) else leaf, x0)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(x0) if is_floating(leaf)):
        raise ValueError(f"x0 is {x0!r}, which holds no variables; give floating-point arrays")
    return x0, dtype


def ravel(arrays: Sequence[Any], dtype: Any, leading: tuple[int, ...] = (), xp: Any = jnp) -> Any:
    """The arrays as one vector, or as one for each index of their `leading` axes."""
    parts = [xp.reshape(a, (*leading, math.prod(np.shape(a)[len(leading) :]))) for a in arrays]
    return xp.concatenate(parts, axis=-1).astype(dtype) if parts else xp.zeros((*leading, 0), dtype)


def _is_integer(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return type(leaf) is int or (dtype is not None and jnp.issubdtype(dtype, jnp.signedinteger))


def _sharding(leaf: Any) -> Any:
    """None for an array that JAX is free to move."""
    is_placed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
    return leaf.sharding if is_placed else None


def _is_opaque(node: Nest) -> bool:
    return not isinstance(node, list | tuple | dict)


def _plain_key(entry: Any) -> Any:
    """The index, key or attribute name within one of JAX's path entries."""
    return next((getattr(entry, a) for a in ("idx", "key", "name") if hasattr(entry, a)), entry)
