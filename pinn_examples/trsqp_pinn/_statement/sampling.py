"""Where the equation and its conditions are imposed, and where labels are taken.

A site is a row of coordinates. On a boundary, the components of the outward normal follow them.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from os import PathLike
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.stats import qmc

from trsqp_pinn._statement.conditions import Condition, Initial
from trsqp_pinn._statement.observations import SIGMA
from trsqp_pinn._statement.pde import PDE, local_conditions, stacked
from trsqp_pinn._statement.shapes import Shape

Units: TypeAlias = Callable[[int], np.ndarray]  # count -> that many points of the unit cube
Streams: TypeAlias = Callable[[int], Units]  # for a cube of so many dimensions

LARGEST_DRAW = 2**18
NEAREST, FARTHEST = 1e-3, 0.05  # of the domain's size: the graded points' distances from a corner
THINNEST, THICKEST = 1e-4, 0.02  # of an axis: the boundary layers that are looked for


class Labels(NamedTuple):
    points: np.ndarray  # (count, axes)
    values: np.ndarray  # (count, fields), NaN where a field was not observed
    sigmas: np.ndarray  # their standard deviations, NaN where those are not known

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


def numbers(pde: PDE, counts: Sequence[int]) -> list[int]:
    """Of the sites for the equation, then for each condition."""
    inside, boundary, initial = counts
    others = (initial if isinstance(c, Initial) else boundary for c in local_conditions(pde))
    return [inside, *others]


def collocation(pde: PDE, counts: Sequence[int], streams: Streams) -> list[np.ndarray]:
    """Sites for the equation, then for each condition. They are quasi-random, to leave no gaps."""
    inside, *others = numbers(pde, counts)
    sites = [interior(pde, inside, streams)]
    for condition, count in zip(local_conditions(pde), others, strict=True):
        draw = _on_faces if condition.axis in pde.domain else _on_part
        sites.append(draw(pde, condition, count, streams))
    return sites


def interior(pde: PDE, count: int, streams: Streams) -> np.ndarray:
    return _within(pde, count, streams(len(pde.domain)))


def graded(pde: PDE, place: str | None, count: int, streams: Streams) -> np.ndarray | None:
    """Up to `count` sites inside, or on the part `place`, that crowd towards the inner corners of a
    shape: as many at each scale of distance. None where there are no such corners."""
    shape = pde.domain
    if not isinstance(shape, Shape) or place in shape or not shape._inner_corners.size:
        return None
    box, units = box_of(pde), streams(len(shape))(count)
    distances = np.hypot(*np.ptp(box[:2], axis=1)) * NEAREST * (FARTHEST / NEAREST) ** units[:, 0]
    if place is not None:
        starts, rates = shape._ways_from_corners(place)
        if not starts.size:
            return None
        way = (units[:, 1] * starts.size).astype(int)
        return _part_sites(pde, place, (starts[way] + rates[way] * distances) % 1, units[:, 2:])
    corner, turn = np.divmod(units[:, 1] * shape._inner_corners.size, 1)
    z = shape._inner_corners[corner.astype(int)] + distances * np.exp(2j * np.pi * turn)
    points = np.column_stack([z.real, z.imag, box[2:, 0] + units[:, 2:] * np.ptp(box[2:], axis=1)])
    return points[shape.contains(**dict(zip(shape, points.T, strict=True)))]


def in_layers(pde: PDE, sites: np.ndarray) -> np.ndarray:
    """The sites, moved close to the faces with conditions, and half of them to where two of those
    meet: as many at each scale of distance."""
    box, sites, conditions = box_of(pde), sites.copy(), local_conditions(pde)
    faces = {c.axis: 1 for c in conditions}
    faces |= {c.axis: 2 for c in conditions if not isinstance(c, Initial)}
    held = [(axis, faces[name]) for axis, name in enumerate(pde.domain) if name in faces]
    for size, half in enumerate(np.array_split(sites, 1 + (len(held) > 1)), start=1):
        groups = list(combinations(held, size))
        for group, share in zip(groups, np.array_split(half, len(groups) or 1), strict=False):
            axes, counts = np.transpose(group)
            lower, upper = box[axes].T
            sides, parts = np.divmod(counts * (share[:, axes] - lower) / (upper - lower), 1)
            distances = THINNEST * (THICKEST / THINNEST) ** parts
            if len(axes) == 2:
                radii, angles = (
                    THINNEST * (FARTHEST / THINNEST) ** parts[:, 0],
                    parts[:, 1] * np.pi / 2,
                )
                distances = (radii * [np.cos(angles), np.sin(angles)]).T
            share[:, axes] = lower + (upper - lower) * np.where(sides, 1 - distances, distances)
    return sites


def labels(pde: PDE, count: int, noise: float, rng: np.random.Generator) -> Labels:
    """The PDE's observations, and `count` values of its solution with uniform noise."""
    points = _within(pde, count, lambda size: rng.random((size, len(pde.domain))))
    values = rng.uniform(-noise, noise, (count, len(pde.fields)))
    if count:
        assert pde.solution is not None
        values += stacked(pde.solution(**dict(zip(pde.domain, points.T, strict=True))), (count,)).T
    made = Labels(points, values, np.full_like(values, np.nan))
    if (columns := pde.observations) is None:
        return made
    assert not isinstance(columns, str | PathLike)  # a file has been read
    missing = np.full(np.shape(next(iter(columns.values()))), np.nan)
    observed = (
        np.stack([np.asarray(columns.get(name, missing), float) for name in names], axis=1)
        for names in (pde.domain, pde.fields, [name + SIGMA for name in pde.fields])
    )
    return Labels(*map(np.concatenate, zip(made, observed, strict=True)))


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
    units = streams(len(pde.domain) - 1)(count)
    return _part_sites(pde, condition.axis, units[:, 0], units[:, 1:])


def _part_sites(pde: PDE, part: str, fractions: np.ndarray, units: np.ndarray) -> np.ndarray:
    """At these fractions of its length, and of the further axes."""
    assert isinstance(pde.domain, Shape)
    lower, upper = box_of(pde)[2:].T
    points, normals = pde.domain._along(part, fractions)
    further = lower + units * (upper - lower)
    return np.hstack([points, further, normals, np.zeros_like(further)])
