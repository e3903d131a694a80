"""A function of whole batches, called for one member and handed the batch that `vmap` makes.

Left to itself, `vmap` runs a loop for all members until the last is done. This primitive gathers
every enclosing `vmap` into one axis, gives each device its share, and only then, when the program
is lowered, traces the function.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from trsqp.adapter import Nest
from trsqp_jax._precision import full_precision

_primitive = Primitive("lockstep")
_primitive.multiple_results = True


def in_batches(function: Callable[..., Nest], shapes: Nest, *args: Nest) -> Nest:
    """`function(size, is_batched, args)` for one member, whose results have these shapes.

    `is_batched` is nested like `args`. Those leaves and all results have a first axis of `size`.
    """
    leaves, structure = jax.tree.flatten(args)
    outputs, results = jax.tree.flatten(shapes)
    x64 = jax.enable_x64.value

    def run(size: int, is_batched: Sequence[bool], leaves: Sequence[Any]) -> list[jax.Array]:
        with jax.enable_x64(x64), full_precision():
            nests = (jax.tree.unflatten(structure, flat) for flat in (is_batched, leaves))
            return jax.tree.leaves(function(size, *nests))

    settings = {"run": run, "outputs": tuple(outputs), "is_batched": (False,) * len(leaves)}
    return jax.tree.unflatten(results, [a[0] for a in _primitive.bind(*leaves, size=1, **settings)])


def _evaluate(*leaves: Any, run: Callable, outputs: tuple, is_batched: tuple, size: int) -> Any:
    if not size:
        return [jnp.zeros((0, *a.shape), a.dtype) for a in outputs]
    if not any(is_batched):
        return run(size, is_batched, leaves)

    def share(*leaves: jax.Array) -> list[jax.Array]:
        return run(len(leaves[is_batched.index(True)]), is_batched, leaves)

    # An automatic axis does not show what is spread over it, so the batch is spread over them all.
    mesh = _sharding(leaves, is_batched).mesh
    spare = -size % math.prod(mesh.shape[name] for name in mesh.auto_axes)
    padded = [_padded(a, spare) if has else a for a, has in zip(leaves, is_batched, strict=True)]
    return [a[:size] for a in _on_each_device(share, padded, is_batched, mesh.auto_axes)]


def _types(*leaves: Any, outputs: tuple, size: int, **_: Any) -> list[Any]:
    like = max(leaves, key=lambda a: a.sharding.mesh.size)
    common = {"weak_type": False, "sharding": NamedSharding(like.sharding.mesh, PartitionSpec())}
    return [like.update(shape=(size, *a.shape), dtype=a.dtype, **common) for a in outputs]


def _batched(
    leaves: Sequence[Any], axes: Sequence[int | None], *, is_batched: tuple, size: int, **rest: Any
) -> tuple[list[jax.Array], list[int]]:
    is_new = [axis is not None for axis in axes]
    leaves = [a if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(leaves, axes, strict=True)]

    def merged(*leaves: jax.Array) -> list[jax.Array]:
        count = len(leaves[is_new.index(True)])

        def joined(a: jax.Array, is_new: bool, is_old: bool) -> jax.Array:
            if not (is_new or is_old):
                return a
            a = jnp.expand_dims(a, [axis for axis, has in enumerate((is_new, is_old)) if not has])
            return jnp.broadcast_to(a, (count, size, *a.shape[2:])).reshape(
                count * size, *a.shape[2:]
            )

        both = tuple(new or old for new, old in zip(is_new, is_batched, strict=True))
        flat = map(joined, leaves, is_new, is_batched)
        results = _primitive.bind(*flat, is_batched=both, size=count * size, **rest)
        return [a.reshape(count, size, *a.shape[1:]) for a in results]

    explicit = _sharding(leaves, is_new).spec[0] if len(leaves[is_new.index(True)]) else None
    results = _on_each_device(merged, leaves, is_new, explicit)
    return results, [0] * len(results)


def _sharding(leaves: Sequence[Any], is_batched: Sequence[bool]) -> NamedSharding:
    batched = [a for a, has in zip(leaves, is_batched, strict=True) if has]
    shardings = (jax.typeof(a).sharding for a in batched)
    return max(shardings, key=lambda sharding: (bool(sharding.spec[0]), sharding.mesh.size))


def _on_each_device(
    function: Callable, leaves: Sequence[Any], is_batched: Sequence[bool], axes: Any
) -> list[Any]:
    """Each device along these mesh axes loops over its own members, and talks to no other."""
    if not axes:
        return function(*leaves)
    return jax.shard_map(
        function,
        mesh=_sharding(leaves, is_batched).mesh,
        in_specs=tuple(PartitionSpec(axes) if has else PartitionSpec() for has in is_batched),
        out_specs=PartitionSpec(axes),
        check_vma=False,
    )(*leaves)


def _padded(array: jax.Array, spare: int) -> jax.Array:
    if not spare:
        return array
    return jnp.concatenate([array, jnp.broadcast_to(array[:1], (spare, *array.shape[1:]))])


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_types)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
