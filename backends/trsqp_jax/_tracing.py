"""Tracing the user's functions into programs whose every array and float is an operand.

Each solve traces afresh: nobody can tell what a Python function reads without running it.
"""

import inspect
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from trsqp.adapter import Nest, Statement
from trsqp_jax._layout import X64_CURE, TreeLayout, is_downcast, is_floating, is_traced
from trsqp_jax._precision import full_precision
from trsqp_jax._programs import derivative_programs, fingerprint, has_rules, without_literals
from trsqp_jax._sharding import automatic, replicated

Data: TypeAlias = Sequence[Any]  # every array that may change from one solve to the next

TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Inputs(NamedTuple):
    """All that the user's functions are given, and themselves."""

    constants: Nest  # x0, with a marker in the place of each variable
    args: tuple[Any, ...]
    fun: Callable[..., Any]
    functions: list[Callable[..., Any]]
    points: list[Nest]
    preconditioner: Callable[..., Any] | None


class _Variable:
    """Marks the leaves of x0 that the flat vector replaces."""


def warn_of_downcast(data: Data) -> None:
    if any(map(is_downcast, data)):
        cause = "args or points hold a float64 array, but JAX's 64-bit mode is off."
        warnings.warn(f"{cause} {X64_CURE}", stacklevel=_caller_level())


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

    Attributes:
        data: The arrays and floats of the inputs, continued by all that the functions close over.
            Tracers are among those, so a solve inside `jit`, `grad` or `vmap` has them as inputs.
        key: Equal for two tracings whose functions are the same.
    """

    def __init__(self, statement: Statement, x0: Nest, dtype: np.dtype) -> None:
        inputs = Inputs(
            jax.tree.map(lambda leaf: _Variable if is_floating(leaf) else leaf, x0),
            statement.args,
            statement.fun,
            [block.function for block in statement.blocks],
            [block.points for block in statement.blocks],
            statement.preconditioner,
        )
        leaves, structure = jax.tree.flatten(inputs)
        self.fill = partial(_filled, structure, [None if _is_data(a) else a for a in leaves])
        self.data = [automatic(leaf) for leaf in leaves if _is_data(leaf)]
        warn_of_downcast(self.data)
        self._given, self._x0, self._variables = len(self.data), x0, TreeLayout.of(x0)
        self.size, self.dtype = self._variables.size, dtype
        self.key: list[Hashable] = []

    @property
    def replicated(self) -> Any:
        """The sharding of the solver's vectors, if the data are sharded."""
        return replicated([*self.data, *jax.tree.leaves(self._x0)])

    @full_precision()
    def __call__(self, name: str, call: Callable, *more: Nest) -> tuple[Callable, Nest]:
        """`call(inputs, x, *more)` as a function of `(x, data, *more)`, and its result's shapes."""
        fill, split = self.fill, self._variables.split  # not `self`, which may hold tracers

        def flat_call(x: jax.Array, data: Data, *more: Nest) -> Nest:
            inputs, parts = fill(data), iter(split(x))
            tree = jax.tree.map(lambda c: next(parts) if c is _Variable else c, inputs.constants)
            return jax.tree.map(jnp.asarray, call(inputs, tree, *more))

        x, given = jax.ShapeDtypeStruct((self.size,), self.dtype), self.data[: self._given]
        closed, shapes = _traced(name, flat_call, x, given, *more)
        function = self._hoisted(closed)
        self.key.append(jax.tree.structure(shapes))
        if has_rules(closed.jaxpr):
            programs = derivative_programs(function, x, self.data, *more)
            if programs is None:
                function, programs = _called_anew(name, flat_call, closed, x, given, *more)
            self.key.append(fingerprint(programs))
        return function, shapes

    def _hoisted(self, closed: ClosedJaxpr) -> Callable:
        jaxpr, floats = without_literals(closed.jaxpr, self.dtype)
        given, first = self._given, len(self.data)
        # A NumPy array is copied, because it may be overwritten before a `Problem` is solved.
        self.data += [
            automatic(c) if isinstance(c, jax.Array) else np.array(c) for c in closed.consts
        ]
        last = len(self.data)
        self.data += [floats] if floats.size else []
        self.key.append(fingerprint(jaxpr))

        def evaluate(x: jax.Array, data: Data, *more: Nest) -> list[jax.Array]:
            known = [*data[first:last], *(jnp.unstack(data[last]) if floats.size else ())]
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, known))(x, *data[:given], *jax.tree.leaves(more))

        return evaluate


def _filled(structure: Any, static: Sequence[Any], data: Data) -> Inputs:
    supply = iter(data)
    return structure.unflatten([next(supply) if leaf is None else leaf for leaf in static])


def _traced(name: str, function: Callable, *inputs: Nest) -> tuple[ClosedJaxpr, Nest]:
    try:
        # A new function each time, because JAX remembers the trace of one that it has seen.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*inputs)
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
    return closed, shapes


def _called_anew(
    name: str, function: Callable, closed: ClosedJaxpr, x: Any, given: Data, *more: Nest
) -> tuple[Callable, list[ClosedJaxpr]]:
    """The Python function itself and its programs, for rules that read values of their own trace.

    It runs again whenever a derivative is compiled, and by then may have become another function.
    """
    programs = derivative_programs(function, x, given, *more)
    if programs is None or is_traced(closed.consts):
        raise TypeError(
            f"{name} has a custom derivative rule, and closes over a value that an enclosing "
            "jit, grad or vmap traces; pass that value in args"
        )
    expected, types = fingerprint(closed), list(map(jax.typeof, given))

    def evaluate(z: jax.Array, data: Data, *point: Nest) -> list[jax.Array]:
        if fingerprint(_traced(name, function, x, types, *more)[0]) != expected:
            raise RuntimeError(
                f"{name} has a custom derivative rule that reads args, and something that it "
                "closes over has changed since the problem was stated; pass that in args too"
            )
        return jax.tree.leaves(function(z, data[: len(types)], *point))

    return evaluate, [closed, *programs]
