"""The objective and the constraints, as pure functions of a flat vector and a list of arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import ShapeDtypeStruct

from trsqp.adapter import Nest, count_points
from trsqp_jax._layout import TreeLayout, ravel
from trsqp_jax._tracing import Data, Inputs, Tracing


class Functions:
    """Two with equal `key` compute the same, and may share their compiled code."""

    def __init__(self, trace: Tracing, names: Sequence[str]) -> None:
        self.n, self.dtype = trace.size, trace.dtype
        self._objective, value = trace("fun", lambda inputs, x: inputs.fun(x, *inputs.args))
        if getattr(value, "size", None) != 1:
            shape = jax.tree.map(np.shape, value)
            raise ValueError(f"fun returns shape {shape}; it must return one number. Sum it.")

        places = trace.fill(range(len(trace.data)))  # each array's index in the data
        self._points = places.points
        self._blocks: list[Callable] = []
        self.rows: list[TreeLayout] = []
        for index, name in enumerate(names):
            self._add_block(trace, index, name)
        self.m = sum(layout.size for layout in self.rows)
        self.has_preconditioner = places.preconditioner is not None
        if self.has_preconditioner:
            self._add_preconditioner(trace)
        self.replicated = trace.replicated
        indices, structure = jax.tree.flatten(self._points)
        self.key = (*trace.key, *indices, structure, self.replicated, jax.enable_x64.value)

    def objective(self, x: jax.Array, data: Data) -> jax.Array:
        return ravel(self._objective(x, data), self.dtype)[0]

    def constraints(self, x: jax.Array, data: Data) -> jax.Array:
        return ravel([self.block(i, x, data) for i in range(len(self.rows))], self.dtype)

    def lagrangian(self, x: jax.Array, multipliers: jax.Array, data: Data) -> jax.Array:
        return self.objective(x, data) + multipliers @ self.constraints(x, data)

    def block(self, index: int, x: jax.Array, data: Data) -> jax.Array:
        """The rows of one constraint function."""
        if (points := self.points(index, data)) is None:
            return ravel(self._blocks[index](x, data), self.dtype)
        values = jax.vmap(lambda point: self._blocks[index](x, data, point))(points)
        return ravel(values, self.dtype)

    def residual(self, index: int, x: jax.Array, data: Data, point: Nest) -> jax.Array:
        """The rows of a pointwise block at one point."""
        return ravel(self._blocks[index](x, data, point), self.dtype)

    def points(self, index: int, data: Data) -> Nest:
        return jax.tree.map(data.__getitem__, self._points[index])

    def precondition(self, x: jax.Array, data: Data, w: jax.Array) -> jax.Array:
        return ravel(self._precondition(x, data, w), self.dtype)

    def _add_block(self, trace: Tracing, index: int, name: str) -> None:
        def call(inputs: Inputs, x: Nest, *point: Nest) -> Nest:
            return inputs.functions[index](x, *point, *inputs.args)

        leading, point = [], []
        if (points := trace.fill(trace.data).points[index]) is not None:
            leading = [count_points(name, [np.shape(a) for a in jax.tree.leaves(points)])]
            point = [
                jax.tree.map(lambda a: ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype), points)
            ]
        function, values = trace(name, call, *point)
        stacked = jax.tree.map(lambda a: ShapeDtypeStruct((*leading, *a.shape), self.dtype), values)
        self._blocks.append(function)
        self.rows.append(TreeLayout.of(stacked))

    def _add_preconditioner(self, trace: Tracing) -> None:
        def call(inputs: Any, x: Nest, w: jax.Array) -> jax.Array:
            return inputs.preconditioner(x, w, *inputs.args)

        w = ShapeDtypeStruct((self.m,), self.dtype)
        self._precondition, image = trace("preconditioner", call, w)
        if (shape := jax.tree.map(np.shape, image)) != w.shape:
            raise ValueError(f"preconditioner returns shape {shape}; it must have shape {w.shape}")
