"""Where the equation and its conditions are imposed, and where labels are taken.

A site is a row of coordinates. On a boundary, the components of the outward normal follow them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from trsqp_pinn._statement.conditions import Condition, Initial
from trsqp_pinn._statement.pde import PDE, stacked
from trsqp_pinn._statement.shapes import Shape

LARGEST_DRAW = 2**18


class Labels(NamedTuple):
    points: np.ndarray  # (count, axes)
    values: np.ndarray  # (count, fields), NaN where a field was not observed

    @property
    def spread(self) -> float:
        """The misfit of the best constant."""
        return float(np.nanstd(self.values))


def box_of(pde: PDE) -> np.ndarray:
    return np.array(list(pde.domain.values()), float)


def collocation(
    pde: PDE, counts: tuple[int, int, int], rng: np.random.Generator
) -> list[np.ndarray]:
    """Sites for the equation, then for each condition. They are quasi-random, to leave no gaps."""
    inside, boundary, initial = counts
    sites = [interior(pde, inside, rng)]
    for condition in pde.conditions:
        count = initial if isinstance(condition, Initial) else boundary
        draw = _on_faces if condition.axis in pde.domain else _on_part
        sites.append(draw(pde, condition, count, rng))
    return sites


def interior(pde: PDE, count: int, seed: np.random.Generator | int) -> np.ndarray:
    return _within(pde, count, qmc.Halton(len(pde.domain), seed=seed).random)


def labels(pde: PDE, count: int, noise: float, rng: np.random.Generator) -> Labels:
    """The PDE's observations, and `count` values of its solution with uniform noise."""
    points = _within(pde, count, lambda size: rng.random((size, len(pde.domain))))
    values = rng.uniform(-noise, noise, (count, len(pde.fields)))
    if count:
        assert pde.solution is not None
        values += stacked(pde.solution(**dict(zip(pde.domain, points.T, strict=True))), (count,)).T
    if (columns := pde.observations) is not None:
        observed = np.column_stack([columns[axis] for axis in pde.domain])
        missing = np.full(len(observed), np.nan)
        points = np.concatenate([points, observed])
        values = np.concatenate(
            [values, np.column_stack([columns.get(name, missing) for name in pde.fields])]
        )
    return Labels(points, values)


def _within(pde: PDE, count: int, units: Callable[[int], np.ndarray]) -> np.ndarray:
    """The first `count` points of a stream in the unit cube that fall in the domain."""
    lower, upper = box_of(pde).T
    found, size = np.empty((0, len(lower))), count
    while len(found) < count:
        points = lower + units(size) * (upper - lower)
        if isinstance(pde.domain, Shape):
            points = points[pde.domain.contains(**dict(zip(pde.domain, points.T, strict=True)))]
        found, size = np.concatenate([found, points]), min(2 * size, LARGEST_DRAW)
    return found[:count]


def _on_faces(pde: PDE, condition: Condition, count: int, rng: np.random.Generator) -> np.ndarray:
    axis, stream = list(pde.domain).index(condition.axis), qmc.Halton(len(pde.domain), seed=rng)
    points = _within(pde, count, lambda size: np.insert(stream.random(size)[:, :-1], axis, 0, 1))
    faces, normals = np.sort(np.resize(condition.faces, count)), np.zeros_like(points)
    points[:, axis], normals[:, axis] = box_of(pde)[axis, faces], 2 * faces - 1
    return np.hstack([points, normals])


def _on_part(pde: PDE, condition: Condition, count: int, rng: np.random.Generator) -> np.ndarray:
    assert isinstance(pde.domain, Shape)
    lower, upper = box_of(pde)[2:].T
    units = qmc.Halton(len(pde.domain) - 1, seed=rng).random(count)
    points, normals = pde.domain._along(condition.axis, units[:, 0])
    further = lower + units[:, 1:] * (upper - lower)
    return np.hstack([points, further, normals, np.zeros_like(further)])
