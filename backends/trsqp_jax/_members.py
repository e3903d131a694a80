"""A batch of problems as the lockstep solver needs it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from trsqp.adapter import Nest
from trsqp_jax._functions import Functions
from trsqp_jax._kernels import dense_derivatives, dense_hessian, values
from trsqp_jax._layout import ravel
from trsqp_jax._tracing import Data

CPU_LANES = 32
ACCELERATOR_ENTRIES = 2**24  # of the matrices of all members that take a step together


@dataclass(frozen=True)
class Members:
    functions: Functions
    data: Data
    is_batched: Sequence[bool]  # for each of the data

    def values(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._each(values, x)

    def derivatives(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._each(dense_derivatives, x)

    def hessian(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return self._each(dense_hessian, x, multipliers)

    def cholesky(self, matrix: jax.Array, more: jax.Array) -> tuple[jax.Array, jax.Array]:
        matrix = jnp.where(jnp.eye(more.shape[1], dtype=bool), matrix + more[:, None], matrix)
        factor = jax.lax.linalg.cholesky(matrix.mT, symmetrize_input=False)  # LAPACK's order
        return factor, jnp.isfinite(jnp.diagonal(factor, axis1=1, axis2=2)).all(axis=1)

    def solve(self, factor: jax.Array, vector: jax.Array) -> jax.Array:
        column = vector[..., None]
        for is_transposed in (False, True):
            column = jax.lax.linalg.triangular_solve(
                factor, column, left_side=True, lower=True, transpose_a=is_transposed
            )
        return column[..., 0]

    def repeat(self, step: Callable, fixed: Nest, carried: Any) -> Any:
        """A fixed number of lanes take each step. A member that is done gives its lane away."""
        size, width = len(carried.goes_on), self._width
        if size <= width:
            return jax.lax.while_loop(
                lambda last: last.goes_on.any(),
                lambda last: _select(last.goes_on, step(self, fixed, last), last),
                carried,
            )

        packed, unpack = _packed(fixed, self.functions.dtype)
        table, state_of = _packed(carried, self.functions.dtype)
        # Only members that go on queue for a lane. An index of `size` stands for none.
        queue = jnp.sort(jnp.where(carried.goes_on, jnp.arange(size, dtype=jnp.int32), size))

        def advance(loop: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            lanes, waiting, table = loop

            def taken(array: jax.Array) -> jax.Array:
                return array.at[lanes].get(mode="clip")

            pairs = zip(self.data, self.is_batched, strict=True)
            data = [taken(array) if is_batched else array for array, is_batched in pairs]
            # Fused into their readers, the rows would keep the table from being updated in place.
            rows, given = jax.lax.optimization_barrier((taken(table), taken(packed)))
            new = step(replace(self, data=data), unpack(given), state_of(rows))
            table = table.at[lanes].set(_packed(new, table.dtype)[0], mode="drop")
            is_free = ~new.goes_on | (lanes == size)
            turns = jnp.cumsum(is_free, dtype=lanes.dtype)
            following = queue.at[waiting + turns - 1].get(mode="fill", fill_value=size)
            return jnp.where(is_free, following, lanes), waiting + turns[-1], table

        first: tuple[jax.Array, ...] = queue[:width], jnp.int32(width), table
        return state_of(jax.lax.while_loop(lambda loop: (loop[0] < size).any(), advance, first)[2])

    def until_done(self, step: Callable, carried: Any) -> Any:
        return jax.lax.while_loop(lambda last: last.goes_on.any(), step, carried)

    @property
    def _width(self) -> int:
        """On a CPU few lanes fit in the cache, and cost little while the last members finish."""
        entries = (self.functions.n + self.functions.m) ** 2
        if jax.default_backend() == "cpu":
            return CPU_LANES
        return max(CPU_LANES, ACCELERATOR_ENTRIES // entries)

    def _each(self, kernel: Callable, *vectors: jax.Array) -> Any:
        axes = [0 if is_batched else None for is_batched in self.is_batched]
        each = jax.vmap(lambda vectors, data: kernel(self.functions, *vectors, data), (0, axes))
        return each(vectors, list(self.data))


def _select(mask: jax.Array, yes: Nest, no: Nest) -> Nest:
    return jax.tree.map(lambda a, b: jnp.where(mask[(..., *[None] * (a.ndim - 1))], a, b), yes, no)


def _packed(nest: Nest, dtype: Any) -> tuple[jax.Array, Callable[[jax.Array], Nest]]:
    """A row for each member, and the way back from any rows. One array compiles one gather."""
    leaves, structure = jax.tree.flatten(nest)
    ends = list(itertools.accumulate(math.prod(leaf.shape[1:]) for leaf in leaves))

    def unpack(rows: jax.Array) -> Nest:
        pairs = zip(jnp.split(rows, ends[:-1], axis=1), leaves, strict=True)
        parts = [part.reshape(len(rows), *a.shape[1:]).astype(a.dtype) for part, a in pairs]
        return jax.tree.unflatten(structure, parts)

    return ravel([leaf.astype(dtype) for leaf in leaves], dtype, leaves[0].shape[:1]), unpack
