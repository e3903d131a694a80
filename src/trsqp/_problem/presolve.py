"""Linear rows that are bounds or constants, which the steps need not treat as rows.

The dimensions stay as they are. Such a row is freed, its variable's bounds are tightened, and in
the end the row takes the multiplier of the bound that it gave.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trsqp._arrays import epsilon
from trsqp._cached import cached_property
from trsqp._linalg.matrices import Matrix, is_sparse, with_data
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point
from trsqp._problem.residuals import Residuals


class Lines(NamedTuple):
    """c[rows] = slopes · x[columns] + offsets, in the user's units. A constant has no slope."""

    rows: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray

    def where(self, is_kept: np.ndarray) -> "Lines":
        return Lines(*(field[is_kept] for field in self))


@dataclass(frozen=True)
class Presolve:
    lines: Lines
    stated_bounds: Intervals  # in the user's units
    stated_rows: Intervals

    @classmethod
    def of(
        cls, point: Point, is_linear: np.ndarray, bounds: Intervals, rows: Intervals
    ) -> "Presolve | None":
        """None if it would change nothing. Rows that contradict each other are left as rows."""
        lines = short_lines(point, is_linear, bounds)
        holds = rows.violations(point.c)[lines.rows] == 0
        whole = cls(lines.where((lines.slopes != 0) | holds), bounds, rows)
        lower, upper = whole._tightest
        lines = whole.lines.where((lower <= upper)[whole.lines.columns] | (whole.lines.slopes == 0))
        return cls(lines, bounds, rows) if lines.rows.size else None

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """That each row puts on its variable."""
        rows, _, slopes, offsets = self.lines
        low, high = (
            (side[rows] - offsets) / np.where(slopes == 0, 1, slopes)
            for side in (self.stated_rows.lower, self.stated_rows.upper)
        )
        signs = [slopes > 0, slopes < 0]
        return np.select(signs, [low, high], -math.inf), np.select(signs, [high, low], math.inf)

    @cached_property
    def _tightest(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.stated_bounds.lower.copy(), self.stated_bounds.upper.copy()
        np.maximum.at(lower, self.lines.columns, self._limits[0])
        np.minimum.at(upper, self.lines.columns, self._limits[1])
        return lower + 0.0, upper + 0.0  # no negative zero

    @property
    def bounds(self) -> Intervals:
        lower, upper = self._tightest
        return Intervals.parse("bounds", (lower, upper), lower.size, lower)

    @property
    def rows(self) -> Intervals:
        lower, upper = self.stated_rows.lower.copy(), self.stated_rows.upper.copy()
        lower[self.lines.rows], upper[self.lines.rows] = -math.inf, math.inf
        return Intervals.parse("constraint_bounds", (lower, upper), lower.size, lower)

    def absorbed(self, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From multipliers of the stated rows and bounds, those that the steps work with."""
        (rows, columns, slopes, _), y, z = self.lines, y.copy(), z.copy()
        np.add.at(z, columns, slopes * y[rows])
        y[rows] = 0.0
        return y, z

    def restored(self, kkt: Residuals) -> Residuals:
        """For the problem as stated. Rows that give the same bound share its multiplier."""
        (rows, columns, slopes, _), y = self.lines, kkt.multipliers.copy()
        z, (lower, upper) = kkt.bound_multipliers[columns], self._tightest
        is_active = (z < 0) & (self._limits[0] == lower[columns])
        is_active |= (z > 0) & (self._limits[1] == upper[columns])
        is_active &= slopes != 0
        sharers = np.bincount(columns, is_active)[columns]
        y[rows] = np.where(is_active, z / np.where(is_active, slopes * sharers, 1), 0.0)
        bounds = self.stated_bounds.over(kkt.point.units.scale)
        return Residuals.at(kkt.point, y, bounds, self.stated_rows)

    def is_exact_at(self, point: Point) -> bool:
        """Whether the rows are there what they were taken for, so that the two problems agree."""
        is_absorbed = np.isin(np.arange(point.c.size), self.lines.rows)
        found, known = short_lines(point, is_absorbed, self.stated_bounds), self.lines
        if not np.array_equal(found.rows, known.rows):
            return False
        tolerance = epsilon(point.x) ** 0.5
        terms = point.row_terms[known.rows] + abs(known.offsets) + abs(known.slopes)
        is_same = (found.columns == known.columns) | (known.slopes == 0)
        is_same &= abs(found.slopes - known.slopes) <= tolerance * abs(known.slopes)
        return bool((is_same & (abs(found.offsets - known.offsets) <= tolerance * terms)).all())


def short_lines(point: Point, is_linear: np.ndarray, bounds: Intervals) -> Lines:
    """The linear rows with at most one variable that is not fixed."""
    is_free, rows = (bounds.lower < bounds.upper).astype(float), np.flatnonzero(is_linear)
    marks = _marks(point.jacobian)
    rows = rows[(marks @ is_free)[rows] <= 1]
    columns = (marks @ (is_free * np.arange(is_free.size)))[rows].astype(int)
    slopes = (point.jacobian[rows] @ is_free).astype(point.x.dtype)
    terms = slopes * np.append(point.x, 0)[columns].astype(point.x.dtype)
    offsets = _tidied(point.c[rows] - terms, abs(terms) * (point.c[rows] != terms))
    lines = Lines(rows, columns, slopes / np.append(point.units.scale, 1)[columns], offsets)
    return lines.where(np.isfinite(lines.slopes + offsets))


def _marks(matrix: Matrix) -> Matrix:
    return with_data(matrix, matrix.data != 0) if is_sparse(matrix) else matrix != 0


def _tidied(differences: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The short decimal that is within the round-off of each, if there is one: 2.9 − 3 is −0.1."""
    error = 2 * epsilon(terms) * terms
    power = 10.0 ** np.clip(np.floor(-np.log10(1e3 * error + 1e-30)), 0, 22)
    short = (np.round(differences * power) / power).astype(differences.dtype)
    return np.where(abs(short - differences) <= error, short, differences)
