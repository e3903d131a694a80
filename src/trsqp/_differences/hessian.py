"""A sparse Hessian of the Lagrangian, from differences of its gradient in groups of variables."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trsqp._arrays import epsilon, noise, norm
from trsqp._cached import cached_property
from trsqp._linalg.colouring import greedy_colours
from trsqp._linalg.matrices import absolute_product, with_data
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point

MOST_GROUPS = 64  # gradients for one Hessian. Beyond this, quasi-Newton iterations are the cheaper.
OF_GAP = 1e-3  # a function may curve ever more sharply towards a bound, as x log x does
ROUND_OFF = 64.0  # of a change in the gradient, in units in the last place of its terms
MISFIT = 1e-2  # of the terms of a product with the Hessian


class Estimate(NamedTuple):
    """A Hessian, and how well it predicts the change in the gradient along one more direction."""

    matrix: sparse.csr_array
    fits_each: bool  # entry
    fits_most: bool


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the Hessian may have entries."""

    entries: sparse.csr_array  # symmetric, with sorted indices

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, n: int) -> "Pattern":
        """The pattern with entries at these places, and at their transposes."""
        half = sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=(n, n))
        whole = half + half.T
        whole.sum_duplicates()
        return cls(whole)

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.entries.shape[0]), np.diff(self.entries.indptr))

    @cached_property
    def _is_long(self) -> np.ndarray:
        return long_rows(self.entries)

    @cached_property
    def _colours(self) -> np.ndarray:
        """A long row is read from its column, which has a colour to itself. -1 is none."""
        is_long, is_used = self._is_long, np.diff(self.entries.indptr) > 0
        is_short, colours = is_used & ~is_long, np.full(is_long.size, -1)
        colours[is_short] = greedy_colours(self.entries[is_short][:, is_short].tocsc())
        colours[is_long] = colours.max() + 1 + np.arange(np.count_nonzero(is_long))
        return colours

    @cached_property
    def _mirror(self) -> np.ndarray:
        """The place of each entry's transpose."""
        return np.argsort(self.entries.indices, kind="stable")

    @property
    def groups(self) -> int:
        return int(self._colours.max()) + 1

    def estimate(
        self, evaluator: Evaluator, point: Point, multipliers: np.ndarray
    ) -> Estimate | None:
        """None if a gradient beside the point is undefined."""
        x, rows, columns = point.x, self._rows, self.entries.indices
        lengths = epsilon(x) ** 0.5 * point.magnitudes
        gaps = np.minimum(x - evaluator.bounds.lower, evaluator.bounds.upper - x)
        lengths = np.minimum(lengths, np.maximum(OF_GAP * gaps, epsilon(x) ** 0.25 * lengths))
        steps = inward_steps(evaluator, x, lengths)
        trial = inward_steps(evaluator, x, lengths * shares(x, 0))
        here, changes = point.lagrangian_gradient(multipliers), np.empty((self.groups + 1, x.size))
        for k in range(self.groups + 1):
            step = steps * (self._colours == k) if k < self.groups else trial
            if (there := evaluator.finite_point(x + step, point.accuracy)) is None:
                return None
            changes[k] = there.lagrangian_gradient(multipliers) - here
        # An entry is seen from its column and from its row. The longer step has less round-off.
        seen = np.where(self._is_long[rows] & ~self._is_long[columns], 0.0, steps[columns])
        sums, weights = seen * changes[self._colours[columns], rows], seen * seen
        sums, weights = sums + sums[self._mirror], weights + weights[self._mirror]
        matrix = with_data(self.entries, sums / np.where(weights > 0, weights, np.inf))

        terms = absolute_product(matrix, trial)
        lost = round_off(point, multipliers) + ROUND_OFF * epsilon(x) * absolute_product(matrix, x)
        misfits = np.where(steps == 0, 0.0, np.maximum(abs(matrix @ trial - changes[-1]) - lost, 0))
        fits_each = bool((misfits <= MISFIT * terms).all())
        return Estimate(matrix, fits_each, norm(misfits) <= MISFIT * norm(terms))


def long_rows(pattern: sparse.csr_array) -> np.ndarray:
    """Marks the rows that save more colours, if they are left out, than the one that each costs."""
    counts = np.diff(pattern.indptr)
    longest = np.append(np.sort(counts)[::-1][:MOST_GROUPS], 0)[: min(MOST_GROUPS, counts.size + 1)]
    return counts > longest[np.argmin(longest + np.arange(longest.size))]


def inward_steps(evaluator: Evaluator, x: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Steps that add to x exactly: forwards if the bounds allow, else towards the further one."""
    ahead, behind = evaluator.bounds.upper - x, x - evaluator.bounds.lower
    is_forward = (ahead >= 2 * lengths) | (ahead >= behind)
    steps = np.where(is_forward, np.minimum(lengths, ahead / 2), -np.minimum(lengths, behind / 2))
    return (x + steps) - x


def shares(like: np.ndarray, seed: int) -> np.ndarray:
    """Random numbers between 1/2 and 1, so that no two terms cancel."""
    return 0.75 + np.sin(1e3 * noise(like.size, seed, like)) / 4


def round_off(point: Point, multipliers: np.ndarray) -> np.ndarray:
    """The round-off in a change of the Lagrangian's gradient."""
    terms = abs(point.gradient) + absolute_product(point.transpose, multipliers)
    return ROUND_OFF * epsilon(point.x) * terms
