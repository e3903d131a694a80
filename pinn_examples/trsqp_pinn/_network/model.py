"""A network with its names: enough to evaluate a solution, with NumPy alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from trsqp_pinn._files import read_arrays, write_arrays
from trsqp_pinn._network.layers import forward
from trsqp_pinn._statement.shapes import Interval

BATCH = 1024  # points whose activations stay in the cache


@dataclass(frozen=True, eq=False)
class Model:
    """A trained solution. `model(x=..., t=...)` evaluates it, and `unknowns` holds what it learned.

    The coordinates broadcast. One field comes back as an array, and several as a tuple.
    """

    domain: Mapping[str, Interval]
    fields: Sequence[str]
    unknowns: Mapping[str, float]
    layers: Sequence[np.ndarray] = field(repr=False)
    first_layer: str = field(default="tanh", kw_only=True)

    def __call__(self, /, **coordinates: ArrayLike) -> np.ndarray | tuple[np.ndarray, ...]:
        if set(coordinates) != set(self.domain):
            raise TypeError(f"give the coordinates {[*self.domain]}, not {[*coordinates]}")
        columns = np.broadcast_arrays(*(coordinates[axis] for axis in self.domain))
        points = np.stack(columns, axis=-1, dtype=float).reshape(-1, len(columns))
        box = np.array(list(self.domain.values()), float)
        values = np.empty((len(self.fields), len(points)))
        for start in range(0, len(points), BATCH):
            batch = slice(start, start + BATCH)
            values[:, batch] = forward(np, self.layers, self.first_layer, box, points[batch]).T
        values = values.reshape(len(self.fields), *columns[0].shape)
        return values[0] if len(self.fields) == 1 else tuple(values)

    def save(self, path: str | PathLike[str]) -> None:
        header = {
            "domain": {axis: [float(end) for end in ends] for axis, ends in self.domain.items()},
            "fields": list(self.fields),
            "unknowns": dict(self.unknowns),
            "first_layer": self.first_layer,
        }
        layers = {f"layer{index}": layer for index, layer in enumerate(self.layers)}
        write_arrays(Path(path), "model", header, layers)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        header, arrays = read_arrays(Path(path), "model")
        domain = {axis: (lower, upper) for axis, (lower, upper) in header["domain"].items()}
        layers = [arrays[f"layer{index}"] for index in range(len(arrays))]
        first_layer = header.get("first_layer", "tanh")  # format 1 knew no other
        return cls(
            domain, tuple(header["fields"]), header["unknowns"], layers, first_layer=first_layer
        )
