"""Where the equation and its conditions are imposed, and where labels are taken.

A site is a row of coordinates. On a boundary, the components of the outward normal follow them.
"""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.stats import qmc

from trsqp_pinn._statement.conditions import Condition, Initial
from trsqp_pinn._statement.pde import PDE, stacked
from trsqp_pinn._statement.shapes import Shape

Units: TypeAlias = Callable[[int], np.ndarray]  # count -> that many points of the unit cube
Streams: TypeAlias = Callable[[int], Units]  # for a cube of so many dimensions

LARGEST_DRAW = 2**18


class Labels(NamedTuple):
    points: np.ndarray  # (count, axes)
    values: np.ndarray  # (count, fields), NaN where a field was not observed

    @property
    def spread(self) -> float:
        """The misfit of the best constant."""
        seen = self.values[:, np.isfinite(self.values).any(axis=0)]
        return float(np.nanstd(seen - np.nanmean(seen, axis=0)))


def box_of(pde: PDE) -> np.ndarray:
    return np.array(list(pde.domain.values()), float)


def scrambled(seed: np.random.Generator | int) -> Streams:
    """Halton's points."""
    return lambda dimensions: qmc.Halton(dimensions, seed=seed).random


def shifted(rng: np.random.Generator) -> Streams:
    """Multiples of an irrational vector from a random start, modulo 1. They are spread about as
    evenly as Halton's, and cheap enough to draw at every step."""

    def stream(dimensions: int) -> Units:
        ratio = 2.0  # becomes the root of rᵈ⁺¹ = r + 1, which is the golden ratio for d = 1
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (dimensions + 1))
        step = ratio ** -np.arange(1.0, dimensions + 1)
        return lambda size: (rng.random(dimensions) + np.arange(size)[:, None] * step) % 1

    return stream


def collocation(pde: PDE, counts: Sequence[int], streams: Streams) -> list[np.ndarray]:
    """Sites for the equation, then for each condition. They are quasi-random, to leave no gaps."""
    inside, boundary, initial = counts
    sites = [interior(pde, inside, streams)]
    for condition in pde.conditions:
        count = initial if isinstance(condition, Initial) else boundary
        draw = _on_faces if condition.axis in pde.domain else _on_part
        sites.append(draw(pde, condition, count, streams))
    return sites


def interior(pde: PDE, count: int, streams: Streams) -> np.ndarray:
    return _within(pde, count, streams(len(pde.domain)))


def labels(pde: PDE, count: int, noise: float, rng: np.random.Generator) -> Labels:
    """The PDE's observations, and `count` values of its solution with uniform noise."""
    points = _within(pde, count, lambda size: rng.random((size, len(pde.domain))))
    values = rng.uniform(-noise, noise, (count, len(pde.fields)))
    if count:
        assert pde.solution is not None
        values += stacked(pde.solution(**dict(zip(pde.domain, points.T, strict=True))), (count,)).T
    if (columns := pde.observations) is not None:
        assert not isinstance(columns, str | PathLike)  # a file has been read
        observed = np.column_stack([columns[axis] for axis in pde.domain])
        missing = np.full(len(observed), np.nan)
        points = np.concatenate([points, observed])
        values = np.concatenate(
            [values, np.column_stack([columns.get(name, missing) for name in pde.fields])]
        )
    return Labels(points, values)


def _within(pde: PDE, count: int, units: Units) -> np.ndarray:
    """The first `count` points of a stream in the unit cube that fall in the domain."""
    lower, upper = box_of(pde).T
    found, size = np.empty((0, len(lower))), count
    while len(found) < count:
        points = lower + units(size) * (upper - lower)
        if isinstance(pde.domain, Shape):
            points = points[pde.domain.contains(**dict(zip(pde.domain, points.T, strict=True)))]
        found, size = np.concatenate([found, points]), min(2 * size, LARGEST_DRAW)
    return found[:count]


def _on_faces(pde: PDE, condition: Condition, count: int, streams: Streams) -> np.ndarray:
    axis, stream = list(pde.domain).index(condition.axis), streams(len(pde.domain))
    points = _within(pde, count, lambda size: np.insert(stream(size)[:, :-1], axis, 0, 1))
    faces, normals = np.sort(np.resize(condition.faces, count)), np.zeros_like(points)
    points[:, axis], normals[:, axis] = box_of(pde)[axis, faces], 2 * faces - 1
    return np.hstack([points, normals])


def _on_part(pde: PDE, condition: Condition, count: int, streams: Streams) -> np.ndarray:
    assert isinstance(pde.domain, Shape)
    lower, upper = box_of(pde)[2:].T
    units = streams(len(pde.domain) - 1)(count)
    points, normals = pde.domain._along(condition.axis, units[:, 0])
    further = lower + units[:, 1:] * (upper - lower)
    return np.hstack([points, further, normals, np.zeros_like(further)])
