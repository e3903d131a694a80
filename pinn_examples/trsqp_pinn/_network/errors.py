"""Errors against a PDE's reference solution. Nothing here feeds back into training."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trsqp_pinn._backend import Array
from trsqp_pinn._network.model import Model
from trsqp_pinn._statement.conditions import Periodic
from trsqp_pinn._statement.pde import PDE, stacked
from trsqp_pinn._statement.sampling import interior, scrambled
from trsqp_pinn._statement.shapes import Shape

PAPER_GRID = (2560, 1000)
GRID_POINTS = 250_000  # in all, for any domain but a box of two axes
SAMPLE = 4096


class Errors(NamedTuple):
    absolute: float  # the mean of |error|
    relative: float  # the ratio of L2 norms


def errors(predicted: np.ndarray, reference: np.ndarray) -> Errors:
    inside = ~np.isnan(reference)
    difference, size = (predicted - reference)[inside], float(np.linalg.norm(reference[inside]))
    relative = float(np.linalg.norm(difference)) / size if size else math.nan
    return Errors(float(np.abs(difference).mean()), relative)


def grid(pde: PDE) -> dict[str, np.ndarray]:
    """Evenly spaced coordinates. A periodic axis leaves out its upper end, which repeats."""
    axes = len(pde.domain)
    counts = [min(PAPER_GRID[0], int(GRID_POINTS ** (1 / axes)))] * axes
    if axes == 2 and not isinstance(pde.domain, Shape):
        counts = list(PAPER_GRID)
    periodic = {c.axis for c in pde.conditions if isinstance(c, Periodic)}
    return {
        axis: np.linspace(*ends, max(2, count), endpoint=axis not in periodic)
        for (axis, ends), count in zip(pde.domain.items(), counts, strict=True)
    }


def on_grid(function: Callable[..., Array], pde: PDE) -> np.ndarray:
    """Of shape (fields, …, second axis, first axis), so that a field over (x, t) is u[t, x].

    Outside the domain it is NaN.
    """
    axes = grid(pde)
    names = list(axes)[::-1]
    mesh = np.meshgrid(*(axes[name] for name in names), indexing="ij", sparse=True)
    shape = tuple(len(axes[name]) for name in names)
    where = dict(zip(names, mesh, strict=True))
    if not isinstance(pde.domain, Shape):
        return stacked(function(**where), shape)
    inside = np.broadcast_to(pde.domain.contains(**where), shape)
    where = {name: np.broadcast_to(along, shape)[inside] for name, along in where.items()}
    values = np.full((len(pde.fields), *shape), np.nan)
    values[:, inside] = stacked(function(**where), (inside.sum(),))
    return values


def error_gauge(pde: PDE) -> Callable[[Model], float]:
    """A quick estimate of the relative error, for progress reports."""
    if pde.solution is None:
        return lambda model: math.nan
    sample = interior(pde, SAMPLE, scrambled(0))
    where = dict(zip(pde.domain, sample.T, strict=True))
    reference = stacked(pde.solution(**where), (SAMPLE,))
    return lambda model: errors(stacked(model(**where), (SAMPLE,)), reference).relative
