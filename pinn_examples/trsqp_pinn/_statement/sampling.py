"""Where the equation and its conditions are imposed, and where labels are taken."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from trsqp_pinn._statement.conditions import Initial
from trsqp_pinn._statement.pde import PDE, stacked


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
    """Points for the equation, then for each condition. They are quasi-random, to leave no gaps."""
    interior, boundary, initial = counts
    axes = list(pde.domain)
    units = [qmc.Halton(len(axes), seed=rng).random(interior)]
    for condition in pde.conditions:
        count = initial if isinstance(condition, Initial) else boundary
        faces = np.sort(np.resize(condition.faces, count))
        along = qmc.Halton(len(axes), seed=rng).random(count)[:, :-1]
        units.append(np.insert(along, axes.index(condition.axis), faces, axis=1))
    lower, upper = box_of(pde).T
    return [lower + unit * (upper - lower) for unit in units]


def labels(pde: PDE, count: int, noise: float, rng: np.random.Generator) -> Labels:
    """The PDE's observations, and `count` values of its solution with uniform noise."""
    lower, upper = box_of(pde).T
    points = rng.uniform(lower, upper, (count, len(pde.domain)))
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
