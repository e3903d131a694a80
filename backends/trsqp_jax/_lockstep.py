"""The members of a `vmap` in lockstep, within the compiled program."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trsqp.adapter import Fields, Lockstep, Nest
from trsqp_jax._batching import in_batches
from trsqp_jax._host import aligned, on_host
from trsqp_jax._members import Members
from trsqp_jax._problem import Operands
from trsqp_jax._reductions import with_whole_reductions
from trsqp_jax._task import Task


def solve(task: Task, lockstep: Lockstep, operands: Operands) -> Fields:
    def batch(size: int, is_batched: tuple[Operands], given: tuple[Operands]) -> Fields:
        (axes,), (operands,) = is_batched, given
        members = Members(task.kernels.functions, operands.data, axes.data)
        starts = _spread(size, operands.start, axes.start)
        fields = with_whole_reductions(lambda: lockstep.solve(members, starts, operands.limits))
        if lockstep.is_alone:
            return fields
        is_left, shapes = lockstep.is_left(fields), jax.eval_shape(lambda: fields)
        finish = partial(on_host, partial(_finish, task, axes), shapes, is_left, operands)
        return jax.lax.cond(is_left.any(), finish, lambda fields: fields, fields)

    return in_batches(batch, task.shapes, operands)


def _finish(task: Task, axes: Operands, is_left: Any, operands: Operands, fields: Fields) -> Fields:
    """The main solver takes what lockstep has left, from the same start."""
    fields = jax.tree.map(np.array, fields)
    for i in np.flatnonzero(is_left):
        member = jax.tree.map(lambda a, has, i=i: aligned(a[i]) if has else a, operands, axes)
        for name, value in task.solve(member).items():
            fields[name][i] = value
    return fields


def sensitivity(
    task: Task, lockstep: Lockstep, operands: Operands, fields: Fields, right_side: jax.Array
) -> jax.Array:
    def batch(size: int, is_batched: tuple, given: tuple) -> jax.Array:
        members = Members(task.kernels.functions, given[0].data, is_batched[0].data)
        fields, right_side = _spread(size, given[1:], is_batched[1:])
        limits = given[0].limits
        return with_whole_reductions(
            lambda: lockstep.sensitivity(members, fields, limits, right_side)
        )

    shape = jax.ShapeDtypeStruct(right_side.shape, right_side.dtype)
    return in_batches(batch, shape, operands, fields, right_side)


def _spread(size: int, nest: Nest, is_batched: Nest) -> Nest:
    """With a leading axis on every leaf."""

    def spread(array: jax.Array, has_axis: bool) -> jax.Array:
        return array if has_axis else jnp.broadcast_to(array, (size, *array.shape))

    return jax.tree.map(spread, nest, is_batched)
