"""Data spread over several devices, with the solver's own vectors the same on each.

With explicit mesh axes, every derivative would have to name the sharding of its result. So the
compiled functions see each mesh with automatic axes, and the compiler decides.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from trsqp_jax._layout import is_traced


def automatic(array: Any) -> Any:
    """The same array on the same devices."""
    if is_traced(array):
        if jax.typeof(array).manual_axis_type.varying:
            raise TypeError("within jax.shard_map, a solve needs check_vma=False")
        if any(jax.typeof(array).sharding.spec):
            raise TypeError(
                "under jit, grad or vmap, a solve cannot take arrays sharded over explicit mesh "
                "axes; make the mesh with axis_types=(jax.sharding.AxisType.Auto, ...)"
            )
    elif (mesh := _mesh(array)) is not None and mesh.explicit_axes:
        return jax.device_put(array, NamedSharding(_automatic(mesh), array.sharding.spec))
    return array


def replicated(arrays: Sequence[Any]) -> NamedSharding | None:
    """A copy on each device of the arrays' mesh, if they have one."""
    mesh = next((mesh for array in arrays if (mesh := _mesh(array)) is not None), None)
    return None if mesh is None else NamedSharding(_automatic(mesh), PartitionSpec())


@contextlib.contextmanager
def automatic_axes() -> Iterator[None]:
    """Likewise for the mesh of an enclosing `jax.set_mesh`."""
    mesh = jax.sharding.get_abstract_mesh()
    with (
        jax.sharding.use_abstract_mesh(_automatic(mesh))
        if mesh.explicit_axes
        else contextlib.nullcontext()
    ):
        yield


def _mesh(array: Any) -> Mesh | None:
    is_concrete = isinstance(array, jax.Array) and not is_traced(array)
    return getattr(array.sharding, "mesh", None) if is_concrete else None


def _automatic(mesh: Any) -> Any:
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
