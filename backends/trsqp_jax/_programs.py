"""Traced programs as values: two with equal fingerprints compute the same from equal operands."""

import enum
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params

from trsqp_jax._layout import is_traced

# These hold derivative rules as Python functions, which JAX runs only when it differentiates.
WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_lin")
MOST_LITERALS = 64  # a program with more is an unrolled loop, and compiles faster with them fixed
IMMUTABLE = (type(None), int, str, bytes, enum.Enum, np.dtype, frozenset)
# All that a program is known to hold: a fingerprint covers each, or it follows from the others.
PROGRAM_FIELDS = {
    *("_jaxpr", "_consts", "_constvars", "_invars", "_all_invars", "_outvars", "_eqns"),
    *("_effects", "_is_high", "_debug_info", "__weakref__"),
}

_known: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # those of `jit` come back often


def fingerprint(value: Any) -> Any:
    """Of a program, or of anything in one. It leaves out the custom derivative rules.

    What is not recognised gets a fingerprint that equals no other, and so is compiled again.
    """
    if isinstance(value, Jaxpr | ClosedJaxpr):  # one class, from JAX 0.11 on
        return _of_program(value)
    if isinstance(value, list | tuple):
        return type(value), *map(fingerprint, value)
    if isinstance(value, jax.Array):
        return _Same(value)
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        if not array.dtype.hasobject:
            return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    elif isinstance(value, IMMUTABLE) or _is_compared_by_jax(value):
        return type(value), value  # typed, because 1 == True
    return object()


def _is_compared_by_jax(value: Any) -> bool:
    """JAX keys its own caches on the equality of its objects and functions."""
    if str(getattr(value, "__module__", "")).partition(".")[0] not in ("jax", "jaxlib"):
        return False
    if hasattr(value, "__wrapped__"):  # JAX's wrapper around a function of the user's
        return False
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _of_program(program: Any) -> Hashable:
    fields = {name for kind in type(program).__mro__ for name in getattr(kind, "__slots__", ())}
    if hasattr(program, "__dict__") or not fields <= PROGRAM_FIELDS:
        return object()
    jaxpr = getattr(program, "jaxpr", program)
    if jaxpr not in _known:
        _known[jaxpr] = _of_equations(jaxpr)
    return _known[jaxpr], fingerprint(list(getattr(program, "consts", ())))


def _of_equations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def named(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (a.aval, fingerprint(np.asarray(a.val)))
            if isinstance(a, Literal)
            else numbers.setdefault(a, len(numbers))
            for a in atoms
        )

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    parts = [named(inputs), tuple(v.aval for v in inputs)]
    for equation in jaxpr.eqns:
        primitive, settings = equation.primitive, equation.params
        if primitive.name in WITH_RULES:
            settings = {"call": settings.get("call_jaxpr")}
        described = tuple(settings), fingerprint([*settings.values(), equation.ctx])
        parts.append((primitive, named(equation.invars), named(equation.outvars), described))
    return *parts, named(jaxpr.outvars)


class _Same:
    """Compares an immutable array by identity, and keeps it so that no other gets its id."""

    def __init__(self, array: jax.Array) -> None:
        self._array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._array is other._array

    def __hash__(self) -> int:
        return id(self._array)


def has_rules(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name in WITH_RULES
        or any(map(has_rules, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def without_literals(jaxpr: Jaxpr, dtype: np.dtype) -> tuple[Jaxpr, np.ndarray]:
    """The program with its floats as further constants, and their values."""
    variables: list[Var] = []
    values: list[Any] = []

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        is_float = isinstance(atom, Literal) and aval.dtype == dtype and not aval.shape
        if not is_float or len(values) == MOST_LITERALS:
            return atom
        variables.append(Var(aval))
        values.append(atom.val)
        return variables[-1]

    equations = [
        # The compiler turns a known power into products.
        e if e.primitive.name == "pow" else e.replace(invars=list(map(lifted, e.invars)))
        for e in jaxpr.eqns
    ]
    lean = jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations)
    return lean, np.array(values, dtype)


def derivative_programs(
    function: Callable, x: Any, data: Sequence[Any], *more: Any
) -> list[ClosedJaxpr] | None:
    """What the custom rules in `function(x, data, *more)` do: its first two derivatives, traced.

    None if a rule reads a tracer that is not among these inputs.
    """
    real = [i for i, array in enumerate(data) if jnp.issubdtype(jax.typeof(array), jnp.floating)]

    def total(moving: tuple, data: Sequence[Any], *more: Any) -> jax.Array:
        x, changed = moving
        return _total(function(x, [changed.get(i, a) for i, a in enumerate(data)], *more))

    programs, _ = _derivatives(total, (x, {i: data[i] for i in real}), data, *more)
    if len(programs) == 2:
        return programs
    # The data may have no derivative where x has, as when a rule closes over them.
    further, has_leaked = _derivatives(total, (x, {}), data, *more)
    return None if has_leaked else programs + further


def _derivatives(scalar: Callable, *inputs: Any) -> tuple[list[ClosedJaxpr], bool]:
    """As many of the first two as exist, and whether a stray tracer is why no more do."""
    programs: list[ClosedJaxpr] = []
    modes = [_reverse, _forward]
    while modes and len(programs) < 2:
        derivative = modes.pop(0)(scalar)
        try:
            program = jax.make_jaxpr(derivative)(*inputs)
        except jax.errors.UnexpectedTracerError:
            return programs, True
        except Exception:  # raised again if the solve needs this derivative
            continue
        if is_traced(program.consts):
            return programs, True
        programs, scalar, modes = [*programs, program], derivative, [_reverse, _forward]
    return programs, False


def _total(tree: Any) -> jax.Array:
    return sum((jnp.sum(leaf) for leaf in jax.tree.leaves(tree)), jnp.zeros((), np.float32))


def _reverse(scalar: Callable) -> Callable:
    return lambda *inputs: _total(jax.grad(scalar)(*inputs))


def _forward(scalar: Callable) -> Callable:
    return lambda z, *rest: jax.jvp(lambda z: scalar(z, *rest), (z,), (z,))[1]
