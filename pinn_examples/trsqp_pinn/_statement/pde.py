"""The statement of a PDE problem. It knows no backend, network or method."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from trsqp_pinn._backend import Array
from trsqp_pinn._statement.conditions import Condition, Initial, Integral, Periodic
from trsqp_pinn._statement.observations import SIGMA, read_observations
from trsqp_pinn._statement.point import Point
from trsqp_pinn._statement.shapes import Interval, Shape
from trsqp_pinn._statement.unknown import Unknown


@dataclass(frozen=True, kw_only=True)
class PDE:
    """A system of equations on a box or a `Shape`.

    Attributes:
        domain: The interval of each axis, by name; or a `Shape`.
        equation: `Point` -> the residual, or a tuple of residuals, that must be zero.
        conditions: Initial and boundary conditions, and any `Integral`.
        fields: The names of the functions that are sought.
        unknowns: For each coefficient that is to be learned, a first guess or an `Unknown`.
        observations: Columns of equal length by name: every axis, and any of the fields, with NaN
            where one was not measured. A column `u_sigma` has the standard deviations of `u`.
            Or a CSV file, which is read at once.
        columns: The titles in that file, for the names that they differ from.
        objective: `Point` -> terms whose squares are integrated over the domain and minimised.
            Beside observations it is a regulariser, whose weight is chosen from them.
        inequalities: `Point` -> values that must be at most 0 throughout the domain.
        scales: For any field its size or (offset, size), and for any unknown its size. What is
            not stated is estimated.
        solution: A reference, called with NumPy coordinates by name, giving an array for one
            field and a tuple for several. It supplies synthetic labels and the reported errors.
    """

    domain: Mapping[str, Interval]
    equation: Callable[[Point], Array]
    conditions: Sequence[Condition | Integral] = ()
    fields: Sequence[str] = ("u",)
    unknowns: Mapping[str, float | Unknown] = field(default_factory=dict)
    observations: Mapping[str, ArrayLike] | str | PathLike[str] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    objective: Callable[[Point], Array] | None = None
    inequalities: Callable[[Point], Array] | None = None
    scales: Mapping[str, float | tuple[float, float]] = field(default_factory=dict)
    solution: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        self._check_names()
        for axis, interval in self.domain.items():
            if np.shape(interval) != (2,) or not -math.inf < interval[0] < interval[1] < math.inf:
                raise ValueError(f"domain[{axis!r}]={interval!r} must be finite (lower, upper)")
        for condition in local_conditions(self):
            self._check_condition(condition)
        for name in ("objective", "inequalities"):
            if not ((value := getattr(self, name)) is None or callable(value)):
                raise TypeError(f"{name} is {value!r}; it must be one function of a point")
        guesses(self)  # raises for one that is not finite
        self._check_scales()
        names = [*self.domain, *self.fields, *(name + SIGMA for name in self.fields)]
        if strange := [name for name in self.columns if name not in names]:
            raise ValueError(f"columns has the key {strange[0]!r}; its keys are among {names}")
        if isinstance(self.observations, str | PathLike):
            found = read_observations(
                Path(self.observations), self.domain, self.fields, self.columns
            )
            object.__setattr__(self, "observations", found)
        if self.observations is not None:
            assert not isinstance(self.observations, str | PathLike)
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

    def _check_scales(self) -> None:
        for name, scale in self.scales.items():
            if name not in (*self.fields, *self.unknowns):
                raise ValueError(f"scales has {name!r}, which is neither a field nor an unknown")
            shapes = [(), (2,)] if name in self.fields else [()]
            is_valid = np.shape(scale) in shapes and np.isfinite(scale).all()
            if not (is_valid and np.ravel(scale)[-1] > 0):
                pair = ", or (offset, size)" * (name in self.fields)
                raise ValueError(f"scales[{name!r}]={scale!r} must be a positive size{pair}")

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
        sigmas = {name + SIGMA: name for name in self.fields if name in columns}
        axes, names = set(self.domain), set(columns) - set(sigmas)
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
        for name in axes | names:
            if (
                np.isinf(arrays[name]) if name in self.fields else ~np.isfinite(arrays[name])
            ).any():
                raise ValueError(f"observations[{name!r}] is not finite; drop those rows")
        if all(np.isnan(arrays[name]).all() for name in names - axes):
            raise ValueError("observations has no value of a field: each is not finite")
        for sigma, name in sigmas.items():
            given = arrays.get(sigma, np.ones(shape))[~np.isnan(arrays[name])]
            if not ((given > 0) & (given < np.inf)).all():
                raise ValueError(
                    f"observations[{sigma!r}] must be positive wherever {name} is given"
                )


def local_conditions(pde: PDE) -> list[Condition]:
    """Those that hold point by point."""
    return [condition for condition in pde.conditions if not isinstance(condition, Integral)]


def guesses(pde: PDE) -> np.ndarray:
    return np.array([Unknown.of(value).guess for value in pde.unknowns.values()], float)


def unknown_bounds(pde: PDE) -> np.ndarray:
    """The lower ones, and the upper ones."""
    return np.reshape([Unknown.of(value).bounds for value in pde.unknowns.values()], (-1, 2)).T


def stated_scales(pde: PDE) -> dict[str, tuple[float | None, float]]:
    """(offset, size), with None for an offset that is left open."""
    pairs: dict[str, list] = {
        name: [None, *np.ravel(scale).tolist()] for name, scale in pde.scales.items()
    }
    return {name: (pair[-2], pair[-1]) for name, pair in pairs.items()}


def stacked(values: Array, shape: tuple[int, ...]) -> np.ndarray:
    """What a solution or a model returns, as one array with the fields along its first axis."""
    fields = values if isinstance(values, tuple | list) else [values]
    return np.stack([np.broadcast_to(values, shape) for values in fields], dtype=float)
