"""Tracing the user's functions, with their arrays set apart from what the code depends on."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from trsqp.adapter import Nest, Statement
from trsqp_jax._layout import X64_CURE, TreeLayout, is_downcast, is_floating
from trsqp_jax._sharding import automatic, replicated
from trsqp_jax._surroundings import Surroundings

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
    surroundings: Surroundings
    types: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    x64: bool
    replicated: Any  # the sharding of the solver's vectors, if the data are sharded

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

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
        Surroundings([leaf for leaf in leaves if not _is_data(leaf)]),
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


class Tracing:
    """Turns functions of the `Inputs` into pure functions of `(x, data)`.

    Tracers that a function closes over are collected in `captured`. They continue the data, so
    that a solve inside `jit`, `grad` or `vmap` has them as inputs too.
    """

    def __init__(self, skeleton: Skeleton, x0: Nest, data: Data) -> None:
        self.skeleton, self.data, self._x0 = skeleton, data, x0
        self.captured: list[Any] = []

    def __call__(self, name: str, call: Callable, *more: Nest) -> tuple[Callable, Nest]:
        """`call(inputs, x, *more)` as a function of `(x, data, *more)`, and its result's shapes."""

        def flat_call(x: jax.Array, data: Data, *more: Nest) -> Nest:
            inputs, parts = self.skeleton.fill(data), iter(TreeLayout.of(self._x0).split(x))
            tree = jax.tree.map(lambda c: next(parts) if c is _Variable else c, inputs.constants)
            return jax.tree.map(jnp.asarray, call(inputs, tree, *more))

        x = jax.ShapeDtypeStruct((self.skeleton.size,), self.skeleton.dtype)
        try:
            closed, shapes = jax.make_jaxpr(flat_call, return_shape=True)(x, self.data, *more)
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
        return self._hoisted(closed), shapes

    def _hoisted(self, closed: ClosedJaxpr) -> Callable:
        jaxpr, constants, places, own = closed.jaxpr, list(closed.consts), {}, len(self.data)
        for i, constant in enumerate(constants):
            if isinstance(constant, jax.core.Tracer):
                places[i], constants[i] = own + len(self.captured), None
                self.captured.append(constant)

        def evaluate(x: jax.Array, data: Data, *more: Nest) -> list[jax.Array]:
            known = [data[places[i]] if i in places else c for i, c in enumerate(constants)]
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, known))(x, *data[:own], *jax.tree.leaves(more))

        return evaluate
