"""Errors against a PDE's reference solution. Nothing here feeds back into training."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from trsqp_pinn._backend import Array
from trsqp_pinn._network.model import Model
from trsqp_pinn._statement.conditions import Periodic
from trsqp_pinn._statement.pde import PDE, stacked
from trsqp_pinn._statement.sampling import interior, scrambled

PAPER_GRID = (2560, 1000)
GRID_POINTS = 250_000  # in all, for a domain of other than two axes
SAMPLE = 4096


class Errors(NamedTuple):
    absolute: float  # the mean of |error|
    relative: float  # the ratio of L2 norms


def errors(predicted: np.ndarray, reference: np.ndarray) -> Errors:
    difference, size = predicted - reference, float(np.linalg.norm(reference))
    relative = float(np.linalg.norm(difference)) / size if size else math.nan
    return Errors(float(np.abs(difference).mean()), relative)


def grid(pde: PDE) -> dict[str, np.ndarray]:
    """Evenly spaced coordinates. A periodic axis leaves out its upper end, which repeats."""
    axes = len(pde.domain)
    counts = (
        PAPER_GRID if axes == 2 else [min(PAPER_GRID[0], int(GRID_POINTS ** (1 / axes)))] * axes
    )
    periodic = {c.axis for c in pde.conditions if isinstance(c, Periodic)}
    return {
        axis: np.linspace(*ends, max(2, count), endpoint=axis not in periodic)
        for (axis, ends), count in zip(pde.domain.items(), counts, strict=True)
    }


def on_grid(function: Callable[..., Array], axes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Of shape (fields, …, second axis, first axis), so that a field over (x, t) is u[t, x]."""
    names = list(axes)[::-1]
    mesh = np.meshgrid(*(axes[name] for name in names), indexing="ij", sparse=True)
    shape = tuple(len(axes[name]) for name in names)
    return stacked(function(**dict(zip(names, mesh, strict=True))), shape)


def error_gauge(pde: PDE) -> Callable[[Model], float]:
    """A quick estimate of the relative error, for progress reports."""
    if pde.solution is None:
        return lambda model: math.nan
    sample = interior(pde, SAMPLE, scrambled(0))
    where = dict(zip(pde.domain, sample.T, strict=True))
    reference = stacked(pde.solution(**where), (SAMPLE,))
    return lambda model: errors(stacked(model(**where), (SAMPLE,)), reference).relative
