"""What a step minimises under its constraints: the misfit to the data, and the objective."""

from functools import partial
from typing import NamedTuple

import numpy as np

from trsqp_pinn._backend import Array, Backend
from trsqp_pinn._network.expression import Expression
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._statement import quadrature
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.point import Point
from trsqp_pinn._statement.sampling import Labels
from trsqp_pinn._training.rows import Block, Part, Rows, lengths, rms

QUIETEST = (
    1e-3  # of the noisiest field: a few labels can be met exactly, and are not exact for that
)
EXACT = 1e-12  # of a field's size: the least noise


class Series(NamedTuple):
    """The labels of one field."""

    field: int
    expression: Expression
    points: np.ndarray
    values: np.ndarray
    sigmas: np.ndarray  # NaN where not known


class Sample(NamedTuple):
    rows: Rows  # the data's, then the objective's
    labels: int = 0  # the number of the data's
    noise: float = np.nan  # the standard deviation of each of those
    knows_noise: bool = False  # from the user, for all of them
    unexplained: float = np.nan  # their misfit, over that of the best constants
    misfit: float = np.nan  # its root mean square in the user's units
    smoothing: float = np.nan  # the weight of the objective's integral beside χ², as a root


class Targets:
    def __init__(
        self, pde: PDE, formulation: Formulation, labels: Labels, backend: Backend
    ) -> None:
        self._pde, self._residuals = pde, formulation.residuals
        self._sizes, self.objective = formulation.scales.sizes, formulation.system.objective
        self.series = []
        for field, name in enumerate(pde.fields):
            if (seen := np.isfinite(labels.values[:, field])).any():
                expression = Expression(partial(_field, name), pde, backend, len(pde.domain))
                columns = labels.values[seen, field], labels.sigmas[seen, field]
                self.series.append(Series(field, expression, labels.points[seen], *columns))

    def draw(
        self,
        x: np.ndarray,
        most_labels: int,
        points: int,
        rng: np.random.Generator,
        unit: float,
        smoothing: float | None,
    ) -> Sample:
        """Rows in units of the fields' sizes. The objective is taken at about so many `points`."""
        series = [_at_most(s, most_labels // len(self.series), rng) for s in self.series]
        parts, facts = self._data(x, series) if series else ([], {})
        if self.objective is not None:
            expression, rule = self.objective.expression, quadrature.rule(self._pde, points, rng)
            values, slopes, rows = self._linearised(expression, x, rule.points)
            length = np.sqrt(np.sum(lengths(rows, self._residuals) ** 2 * rule.shares))
            natural = unit / length if length else 1.0  # as if its terms were fields
            if series:
                facts["smoothing"] = smoothing or natural
            weight = facts["noise"] * facts["smoothing"] if series else natural * values.size**0.5
            block = Block(expression, rule.points, weight * np.sqrt(rule.shares)[None], slopes)
            parts.append(Part.of(block, self._residuals, values, rows))
        return Sample(Rows.of(parts, self._residuals, x), **facts)

    def _data(self, x: np.ndarray, series: list[Series]) -> tuple[list[Part], dict]:
        """Each label over its standard deviation. Where none is given, its field's misfit is."""
        found = [self._linearised(s.expression, x, s.points) for s in series]
        misfits = [values[0] - s.values for s, (values, *_) in zip(series, found, strict=True)]
        sizes = [self._sizes[s.field] for s in series]
        least = max(EXACT, QUIETEST * max(rms(m / z) for m, z in zip(misfits, sizes, strict=True)))
        sigmas = [
            np.where(np.isnan(s.sigmas), max(rms(misfit), least * size), s.sigmas)
            for s, misfit, size in zip(series, misfits, sizes, strict=True)
        ]
        noise = 1 / rms(np.concatenate([z / sigma for z, sigma in zip(sizes, sigmas, strict=True)]))
        parts, constants = [], []
        for s, sigma, (values, slopes, rows) in zip(series, sigmas, found, strict=True):
            block = Block(s.expression, s.points, noise / sigma[None], slopes, shift=s.values)
            parts.append(Part.of(block, self._residuals, values, rows))
            constants.append(block.weighted(np.average(s.values, weights=sigma**-2.0)))
        weighted = np.concatenate([part.values for part in parts])
        return parts, {
            "labels": weighted.size,
            "noise": noise,
            "knows_noise": all(np.isfinite(s.sigmas).all() for s in series),
            "unexplained": rms(weighted) / max(rms(np.concatenate(constants)), EXACT),
            "misfit": rms(np.concatenate(misfits)),
        }

    def _linearised(
        self, expression: Expression, x: np.ndarray, sites: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Array]:
        inputs = self._residuals.inputs(expression, x, sites)
        slopes = expression.slopes(inputs, sites)
        rows = self._residuals.rows(expression, x, sites, slopes)
        return expression.values(inputs, sites), slopes, rows


def _field(name: str, p: Point) -> Array:
    return getattr(p, name)


def _at_most(series: Series, count: int, rng: np.random.Generator) -> Series:
    if len(series.points) <= count:
        return series
    chosen = rng.choice(len(series.points), count, replace=False)
    return Series(series.field, series.expression, *(array[chosen] for array in series[2:]))
