"""The user's functions, traced once, as functions of a flat vector and of a list of arrays."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from trsqp.adapter import Nest, Statement, count_points
from trsqp_jax._layout import X64_CURE, TreeLayout, is_downcast, is_floating, ravel
from trsqp_jax._sharding import automatic, replicated

Data: TypeAlias = Sequence[Any]  # every array that may change from one solve to the next

TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Inputs(NamedTuple):
    """All that the compiled functions depend on."""

    constants: Nest  # x0, with a marker in the place of each variable
    args: tuple[Any, ...]
    fun: Callable[..., Any]
    functions: list[Callable[..., Any]]
    points: list[Nest]
    preconditioner: Callable[..., Any] | None


@dataclass(frozen=True)
class Skeleton:
    """`Inputs` without their data. Solves with equal skeletons share their compiled code."""

    structure: Any
    static: tuple[tuple[int, type, Any], ...]  # typed, because 1 == True
    types: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    x64: bool
    replicated: Any  # the sharding of the solver's vectors, if the data are sharded

    def fill(self, data: Data) -> Inputs:
        leaves = list(data[: len(self.types)])
        for position, _, leaf in self.static:
            leaves.insert(position, leaf)
        return self.structure.unflatten(leaves)


class _Variable:
    """Marks the leaves of x0 that the flat vector replaces."""


def dissect(statement: Statement, x0: Nest, dtype: np.dtype) -> tuple[Skeleton, Data]:
    inputs = Inputs(
        jax.tree.map(lambda leaf: _Variable if is_floating(leaf) else leaf, x0),
        statement.args,
        statement.fun,
        [block.function for block in statement.blocks],
        [block.points for block in statement.blocks],
        statement.preconditioner,
    )
    leaves, structure = jax.tree.flatten(inputs)
    data = [automatic(leaf) for leaf in leaves if _is_data(leaf)]
    if any(map(is_downcast, data)):
        message = f"args or points hold a float64 array, but JAX's 64-bit mode is off. {X64_CURE}"
        warnings.warn(message, stacklevel=_caller_level())
    skeleton = Skeleton(
        structure,
        tuple((i, type(leaf), leaf) for i, leaf in enumerate(leaves) if not _is_data(leaf)),
        tuple(map(jax.typeof, data)),
        tuple(leaf.shape for leaf in jax.tree.leaves(x0) if is_floating(leaf)),
        dtype,
        jax.enable_x64.value,
        replicated([*data, *jax.tree.leaves(x0)]),
    )
    return skeleton, data


def _caller_level() -> int:
    """The `stacklevel` at which a warning names the user's own line."""
    modules = (entry.frame.f_globals.get("__name__", "") for entry in inspect.stack(0)[1:])
    return next(
        i for i, name in enumerate(modules, 1) if not name.startswith(("trsqp_jax", "contextlib"))
    )


def _is_data(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return is_array or isinstance(leaf, jax.Array | float | complex)


class Model:
    """f and c as pure functions of `(x, data)`.

    Tracers that the user's functions close over are found while tracing and listed in `captured`.
    They continue the data, so that a solve inside `jit`, `grad` or `vmap` sees them as inputs.
    """

    def __init__(self, skeleton: Skeleton, names: Sequence[str], x0: Nest, data: Data) -> None:
        self.dtype, self.replicated = skeleton.dtype, skeleton.replicated
        self.captured: list[Any] = []
        self._skeleton = skeleton
        self._split = TreeLayout.of(jax.tree.map(_blank, x0)).split
        self.n = sum(int(np.prod(shape)) for shape in skeleton.shapes)

        self._objective, value = self._trace("fun", lambda i, x: i.fun(x, *i.args), data)
        if getattr(value, "size", None) != 1:
            shape = jax.tree.map(np.shape, value)
            raise ValueError(f"fun returns shape {shape}; it must return one number. Sum it.")
        self._blocks: list[Callable] = []
        self.rows: list[TreeLayout] = []
        for index, name in enumerate(names):
            self._add_block(index, name, data)
        self.m = sum(layout.size for layout in self.rows)
        self.has_preconditioner = skeleton.fill(data).preconditioner is not None
        if self.has_preconditioner:
            self._add_preconditioner(data)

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
        return self._skeleton.fill(data).points[index]

    def precondition(self, x: jax.Array, data: Data, w: jax.Array) -> jax.Array:
        return ravel(self._precondition(x, data, w), self.dtype)

    def _add_block(self, index: int, name: str, data: Data) -> None:
        def call(inputs: Inputs, x: Nest, *point: Nest) -> Nest:
            return inputs.functions[index](x, *point, *inputs.args)

        leading: tuple[int, ...] = ()
        point = []
        if (points := self.points(index, data)) is not None:
            leading = (count_points(name, [np.shape(a) for a in jax.tree.leaves(points)]),)
            point = [jax.tree.map(lambda a: _like(a, a.shape[1:]), points)]
        function, values = self._trace(name, call, data, *point)
        stacked = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*leading, *a.shape), self.dtype), values
        )
        self._blocks.append(function)
        self.rows.append(TreeLayout.of(stacked))

    def _add_preconditioner(self, data: Data) -> None:
        def call(inputs: Any, x: Nest, w: jax.Array) -> jax.Array:
            return inputs.preconditioner(x, w, *inputs.args)

        w = jax.ShapeDtypeStruct((self.m,), self.dtype)
        self._precondition, image = self._trace("preconditioner", call, data, w)
        if (shape := jax.tree.map(np.shape, image)) != w.shape:
            raise ValueError(f"preconditioner returns shape {shape}; it must have shape {w.shape}")

    def _trace(self, name: str, call: Callable, data: Data, *more: Nest) -> tuple[Callable, Nest]:
        """`call(inputs, x, *more)` as a function of `(x, data, *more)`, and its result's shapes."""

        def flat_call(x: jax.Array, data: Data, *more: Nest) -> Nest:
            inputs, parts = self._skeleton.fill(data), iter(self._split(x))
            tree = jax.tree.map(lambda c: next(parts) if c is _Variable else c, inputs.constants)
            return jax.tree.map(jnp.asarray, call(inputs, tree, *more))

        x = jax.ShapeDtypeStruct((self.n,), self.dtype)
        try:
            closed, shapes = jax.make_jaxpr(flat_call, return_shape=True)(x, data, *more)
        except TRACING_ERRORS as error:
            raise TypeError(
                f"JAX cannot trace {name}: {str(error).splitlines()[0]} Use jax.numpy in place of "
                "NumPy and math, and jnp.where or lax.cond in place of Python's `if` on values. "
                "For a function that JAX cannot trace, trsqp.minimize takes finite differences."
            ) from error
        if shapes is None:
            raise TypeError(f"{name} returns None; it must return its values")
        for leaf in jax.tree.leaves(shapes):
            if leaf.dtype.kind in "bc":
                raise TypeError(
                    f"{name} returns dtype {leaf.dtype}; it must return real numbers: a - b for "
                    "a == b or a <= b, and real and imaginary parts separately"
                )
        return self._hoisted(closed, len(data)), shapes

    def _hoisted(self, closed: ClosedJaxpr, own: int) -> Callable:
        jaxpr, constants, places = closed.jaxpr, list(closed.consts), {}
        for i, constant in enumerate(constants):
            if isinstance(constant, jax.core.Tracer):
                places[i], constants[i] = own + len(self.captured), None
                self.captured.append(constant)

        def evaluate(x: jax.Array, data: Data, *more: Nest) -> list[jax.Array]:
            known = [data[places[i]] if i in places else c for i, c in enumerate(constants)]
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, known))(x, *data[:own], *jax.tree.leaves(more))

        return evaluate


def _like(array: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.typeof(array).dtype)


def _blank(leaf: Any) -> Any:
    """Keeps no array of x0 alive in the cache of compiled code."""
    return _like(leaf, leaf.shape) if is_floating(leaf) else None
