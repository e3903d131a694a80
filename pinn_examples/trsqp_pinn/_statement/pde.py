"""The statement of a PDE problem. It knows no backend, network or method."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from trsqp_pinn._backend import Array
from trsqp_pinn._statement.conditions import Condition, Initial, Periodic
from trsqp_pinn._statement.observations import read_observations
from trsqp_pinn._statement.point import Point
from trsqp_pinn._statement.shapes import Interval, Shape


@dataclass(frozen=True, kw_only=True)
class PDE:
    """A system of equations on a box or a `Shape`.

    Attributes:
        domain: The interval of each axis, by name; or a `Shape`.
        equation: `Point` -> the residual, or a tuple of residuals, that must be zero.
        conditions: Initial and boundary conditions.
        fields: The names of the functions that are sought.
        unknowns: A first guess of each coefficient that is to be learned, by name.
        observations: Columns of equal length by name: every axis, and any of the fields,
            with NaN where one of several was not measured. Or a CSV file, which is read at once.
        solution: A reference, called with NumPy coordinates by name, giving an array for one
            field and a tuple for several. It supplies synthetic labels and the reported errors.
    """

    domain: Mapping[str, Interval]
    equation: Callable[[Point], Array]
    conditions: Sequence[Condition] = ()
    fields: Sequence[str] = ("u",)
    unknowns: Mapping[str, float] = field(default_factory=dict)
    observations: Mapping[str, ArrayLike] | str | PathLike[str] | None = None
    solution: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        self._check_names()
        for axis, interval in self.domain.items():
            if np.shape(interval) != (2,) or not -math.inf < interval[0] < interval[1] < math.inf:
                raise ValueError(f"domain[{axis!r}]={interval!r} must be finite (lower, upper)")
        for condition in self.conditions:
            self._check_condition(condition)
        if isinstance(self.observations, str | PathLike):
            columns = read_observations(Path(self.observations), self.domain, self.fields)
            object.__setattr__(self, "observations", columns)
        elif self.observations is not None:
            self._check_observations(self.observations)

    def _check_names(self) -> None:
        if isinstance(self.fields, str) or not self.fields or not self.domain:
            raise ValueError("a PDE needs at least one axis, and a list of at least one field")
        names = [*self.domain, *self.fields, *self.unknowns]
        if isinstance(self.domain, Shape) and (both := {*self.domain} & {*self.domain.parts}):
            raise ValueError(f"{both.pop()!r} names both an axis and a part of the boundary")
        for name in names:
            # An underscore sets a derivative's axes apart from its field.
            if not (name.isidentifier() and name.isalnum()) or name == "xp":
                raise ValueError(f"the name {name!r} must be letters and digits, and not 'xp'")
            if names.count(name) > 1:
                raise ValueError(f"the name {name!r} is used twice among axes, fields and unknowns")

    def _check_condition(self, condition: Condition) -> None:
        if not isinstance(condition, Condition):
            raise TypeError(f"{condition!r} is no condition; use Initial, Dirichlet and the like")
        kind = type(condition).__name__
        places, noun = [*self.domain], "axis"
        if isinstance(self.domain, Shape):
            places = places[2:]  # the two axes of its plane have no faces
            if not isinstance(condition, Initial | Periodic):
                places, noun = [*self.domain.parts, *places], "part"
        if condition.axis not in places:
            cure = f"use one of {places}" if places else "add that axis with the shape's over()"
            raise ValueError(f"{kind} is on {noun} {condition.axis!r}; {cure}")
        if condition.axis not in self.domain and getattr(condition, "side", "both") != "both":
            raise ValueError(f"{kind} is on the part {condition.axis!r}, which has no side")
        if (name := getattr(condition, "field", None)) not in (None, *self.fields):
            raise ValueError(f"{kind} is on field {name!r}; use one of {[*self.fields]}")
        if (order := getattr(condition, "order", 0)) < 0:
            raise ValueError(f"{kind} has order={order}, which must not be negative")
        condition.faces  # noqa: B018 (raises for an unknown side)

    def _check_observations(self, columns: Mapping[str, ArrayLike]) -> None:
        axes, names = set(self.domain), set(columns)
        if not axes < names <= axes | set(self.fields):
            raise ValueError(
                f"observations has the columns {[*columns]}; it needs all of {[*self.domain]} "
                f"and one or more of {[*self.fields]}"
            )
        shapes = {name: np.shape(column) for name, column in columns.items()}
        shape, *others = set(shapes.values())
        if others or len(shape) != 1 or not shape[0]:
            raise ValueError(f"observations must be vectors of one length, not of shapes {shapes}")
        arrays = {name: np.asarray(column, float) for name, column in columns.items()}
        has_value = np.any([np.isfinite(arrays[name]) for name in names - axes], axis=0)
        for name, array in arrays.items():
            if not (np.isfinite(array) | (np.isnan(array) & has_value & (name not in axes))).all():
                raise ValueError(f"observations[{name!r}] is not finite; drop those rows")


def stacked(values: Array, shape: tuple[int, ...]) -> np.ndarray:
    """What a solution or a model returns, as one array with the fields along its first axis."""
    fields = values if isinstance(values, tuple | list) else [values]
    return np.stack([np.broadcast_to(values, shape) for values in fields], dtype=float)
