"""The floats and arrays that functions can read without getting them as arguments.

Tracing freezes these. Users of `jit` know that, but here nobody wrote `jit`, and a notebook that
rebinds a global would get the old answer. So a change in any of them leads to a new trace.
"""

import dis
import functools
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

DEPTH = 4  # calls and attributes that are followed


class Surroundings:
    """Equal for equal floats, NumPy arrays of equal content, and the same JAX arrays."""

    def __init__(self, roots: Sequence[Any]) -> None:
        found = list(_reachable(roots, DEPTH, set()))
        self._kept = [a for a in found if isinstance(a, jax.Array)]  # so that no id is used again
        self._marks = tuple(map(_mark, found))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Surroundings) and self._marks == other._marks

    def __hash__(self) -> int:
        return hash(self._marks)


def _mark(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, zlib.crc32(value.tobytes())
    return id(value) if isinstance(value, jax.Array) else repr(value)  # NaN is unequal to itself


def _reachable(values: Sequence[Any], depth: int, seen: set[int]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, float | np.floating | np.ndarray | jax.Array):
            if not isinstance(value, jax.core.Tracer):
                yield value
        elif id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, list | tuple | dict):
                yield from _reachable(
                    list(value.values() if isinstance(value, dict) else value), depth, seen
                )
            elif depth:
                yield from _reachable(_neighbours(value), depth - 1, seen)


def _neighbours(value: Any) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    module = getattr(value, "__module__", None) or ""
    if isinstance(value, ModuleType | type) or module.partition(".")[0] in (
        "jax",
        "jaxlib",
        "numpy",
    ):
        return []
    if not isinstance(value, FunctionType):
        return list(getattr(value, "__dict__", {}).values())
    found = [value.__globals__.get(name) for name in _globals_of(value.__code__)]
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            found.append(cell.cell_contents)
    return [*found, value.__defaults__, value.__kwdefaults__]


@functools.lru_cache(maxsize=256)
def _globals_of(code: CodeType) -> list[str]:
    """Not `co_names`, in which the attribute of `result.x` would pass for a global `x`."""
    names = [op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"]
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return names + [name for constant in inner for name in _globals_of(constant)]
