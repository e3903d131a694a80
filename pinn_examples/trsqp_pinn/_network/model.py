"""A network with its names: enough to evaluate a solution, with NumPy alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from trsqp_pinn._files import read_arrays, write_arrays
from trsqp_pinn._network.jets import Orders
from trsqp_pinn._network.perceptron import Network, Perceptron, Scales
from trsqp_pinn._statement.point import Derivative, Point
from trsqp_pinn._statement.shapes import Interval


@dataclass(frozen=True, eq=False)
class Model:
    """A trained solution. `model(x=..., t=...)` evaluates it, and `unknowns` holds what it learned.

    The coordinates broadcast. One field comes back as an array, and several as a tuple.

    Attributes:
        layers: Of the built-in network, whose outputs are of order one.
        scales: (offset, size) of each field, which turn those outputs into the user's units.
        network: The user's own network, trained, if one took the built-in one's place.
    """

    domain: Mapping[str, Interval]
    fields: Sequence[str]
    unknowns: Mapping[str, float]
    layers: Sequence[np.ndarray] = field(repr=False)
    first_layer: str = field(default="tanh", kw_only=True)
    scales: Mapping[str, tuple[float, float]] = field(default_factory=dict, kw_only=True)
    network: Any = field(default=None, kw_only=True, repr=False)
    _own: tuple[Network, np.ndarray] | None = field(default=None, kw_only=True, repr=False)

    def __call__(self, /, **coordinates: ArrayLike) -> np.ndarray | tuple[np.ndarray, ...]:
        points, shape = self._points(coordinates)
        values = self._derivative(points, (0,) * len(self.domain)).reshape(len(self.fields), *shape)
        return values[0] if len(self.fields) == 1 else tuple(values)

    def evaluate(
        self, expression: Callable[[Point], Any], /, **coordinates: ArrayLike
    ) -> np.ndarray | tuple[np.ndarray, ...]:
        """Any function of a point, such as a flux or the equation itself. `p.xp` is NumPy."""
        points, shape = self._points(coordinates)
        of_all = cache(lambda orders: self._derivative(points, orders))

        def derivative(wanted: Derivative) -> np.ndarray:
            return of_all(wanted.orders)[wanted.field]

        def shaped(values: Any) -> np.ndarray:
            return (values + np.zeros(len(points))).reshape(shape)

        found = expression(
            Point(np, [*self.domain], [*self.fields], self.unknowns, derivative, points.T)
        )
        return tuple(map(shaped, found)) if isinstance(found, tuple | list) else shaped(found)

    def _points(self, coordinates: Mapping[str, ArrayLike]) -> tuple[np.ndarray, tuple[int, ...]]:
        if set(coordinates) != set(self.domain):
            raise TypeError(f"give the coordinates {[*self.domain]}, not {[*coordinates]}")
        columns = np.broadcast_arrays(*(coordinates[axis] for axis in self.domain))
        return np.stack(columns, axis=-1, dtype=float).reshape(-1, len(columns)), columns[0].shape

    def _scales(self) -> Scales:
        offsets, sizes = np.array([self.scales.get(name, (0.0, 1.0)) for name in self.fields]).T
        return Scales(offsets, sizes, np.empty(0))

    def _derivative(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """Of shape (fields, points)."""
        if not len(points):
            return np.empty((len(self.fields), 0))
        if self._own is None:
            box = np.array(list(self.domain.values()), float)
            network: Network = Perceptron(self.layers, self.first_layer, box, self._scales())
            weights = network.start
        else:
            network, weights = self._own
        return np.ascontiguousarray(network.derivatives(weights, points, (orders,))[0].T)

    def save(self, path: str | PathLike[str]) -> None:
        if self._own is not None:
            raise TypeError("this model has your own network; save `model.network` by its library")
        header = {
            "domain": {axis: [float(end) for end in ends] for axis, ends in self.domain.items()},
            "fields": list(self.fields),
            "unknowns": dict(self.unknowns),
            "first_layer": self.first_layer,
            "scales": dict(self.scales),
        }
        layers = {f"layer{index}": layer for index, layer in enumerate(self.layers)}
        write_arrays(Path(path), "model", header, layers)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        header, arrays = read_arrays(Path(path), "model")
        domain = {axis: (lower, upper) for axis, (lower, upper) in header["domain"].items()}
        layers = [arrays[f"layer{index}"] for index in range(len(arrays))]
        first_layer = header.get("first_layer", "tanh")  # format 1 knew no other
        scales = {name: tuple(pair) for name, pair in header.get("scales", {}).items()}
        fields, unknowns = tuple(header["fields"]), header["unknowns"]
        return cls(domain, fields, unknowns, layers, first_layer=first_layer, scales=scales)
