"""What an equation sees of the network at one point."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

from trsqp_pinn._backend import Array


class Derivative(NamedTuple):
    field: int
    orders: tuple[int, ...]  # along each axis
    across: int | None  # taken at the other end of this axis, for a periodic condition


@dataclass(frozen=True)
class Point:
    """The scalars at one point of the domain, as attributes named after the PDE's own names.

    `p.x` is a coordinate, `p.u` a field, `p.u_t` and `p.u_xxy` are its derivatives, and `p.k` is
    an unknown coefficient. `p.xp` is `jax.numpy` or `torch`, for `p.xp.sin` and the like.
    On a boundary, `p.normal_x` is a component of the outward normal and `p.u_normal` the
    derivative along it.
    """

    _xp: ModuleType
    _axes: Sequence[str]
    _fields: Sequence[str]
    _unknowns: Mapping[str, Array]
    _derivative: Callable[[Derivative], Array]
    _site: Array  # the coordinates, and on a boundary the normal after them
    _across: int | None = None

    @property
    def xp(self) -> ModuleType:
        return self._xp

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._axes:
            return self._site[self._axes.index(name)]
        if name in self._unknowns:
            return self._unknowns[name]
        field, _, subscript = name.partition("_")
        axes = re.findall("|".join(sorted(self._axes, key=len, reverse=True)), subscript)
        if field in self._fields and "".join(axes) == subscript:
            orders = tuple(axes.count(axis) for axis in self._axes)
            return self._derivative(Derivative(self._fields.index(field), orders, self._across))
        if field in self._fields and subscript == "normal":
            return self._along_normal(field)
        if field == "normal" and subscript in self._axes:
            return self._normal(subscript)
        known = ", ".join([*self._axes, *self._fields, *self._unknowns])
        example = f"{self._fields[0]}_{self._axes[0] * 2}"
        raise AttributeError(f"a point has no {name!r}: use {known}, or the like of {example}")

    def _normal(self, axis: str) -> Array:
        if len(self._site) == len(self._axes):
            raise AttributeError("only a point of a condition has a normal")
        return self._site[len(self._axes) + self._axes.index(axis)]

    def _along_normal(self, field: str) -> Array:
        return sum(self._normal(axis) * getattr(self, f"{field}_{axis}") for axis in self._axes)

    def _opposite(self, axis: str) -> "Point":
        """For the fields at the upper end of an axis, from its lower end."""
        return replace(self, _across=self._axes.index(axis))
