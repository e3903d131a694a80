"""What an equation sees of the network at one point."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

from trsqp_pinn._backend import Array, Backend


@dataclass(frozen=True)
class Point:
    """The scalars at one point of the domain, as attributes named after the PDE's own names.

    `p.x` is a coordinate, `p.u` a field, `p.u_t` and `p.u_xxy` are its derivatives, and `p.k` is
    an unknown coefficient. `p.xp` is `jax.numpy` or `torch`, for `p.xp.sin` and the like.
    """

    _backend: Backend
    _axes: Sequence[str]
    _fields: Sequence[str]
    _unknowns: Mapping[str, Array]
    _network: Callable[[Array], Array]
    _coordinates: Array

    @property
    def xp(self) -> ModuleType:
        return self._backend.xp

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._axes:
            return self._coordinates[self._axes.index(name)]
        if name in self._unknowns:
            return self._unknowns[name]
        field, _, subscript = name.partition("_")
        axes = re.findall("|".join(sorted(self._axes, key=len, reverse=True)), subscript)
        if field not in self._fields or "".join(axes) != subscript:
            known = ", ".join([*self._axes, *self._fields, *self._unknowns])
            example = f"{self._fields[0]}_{self._axes[0] * 2}"
            raise AttributeError(f"a point has no {name!r}: use {known}, or the like of {example}")
        f = partial(self._field, self._fields.index(field))
        for axis in axes:
            f = partial(self._backend.slope, f, self._unit(axis))
        return f(self._coordinates)

    def _field(self, index: int, z: Array) -> Array:
        return self._network(z)[index]

    def _unit(self, axis: str) -> Array:
        return self._backend.array([float(name == axis) for name in self._axes])

    def _moved(self, axis: str, distance: float) -> "Point":
        return replace(self, _coordinates=self._coordinates + distance * self._unit(axis))
