"""Estimate the variables' scales from the values and derivatives at one point.

In good units all the entries of a row of the Jacobian are about as large as the row's value, and so
are those of the gradient and of the Hessian's diagonal. The scales that come nearest to that are a
least-squares fit of logarithms (Curtis and Reid 1972), so other units give the same scales in those
units. The fit is reweighted, because any one number may be near zero by accident.

This module evaluates nothing and never branches on data. Any leading axes are those of a batch.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from trsqp._arrays import Array, clip, epsilon, namespace, sums
from trsqp._linalg.matrices import Matrix, is_sparse, transposed, with_data

SWEEPS = 3  # of Gauss and Seidel, for each weighting
PRIOR = 0.3  # the weight of the user's units in the level of the scales
# The rest are in powers of two.
SCATTER = 3  # a number that is further off the fit than this counts for less
ORDINARY = 5  # a scale this near 1 differs from it by the accident of a start
OFFSET = 10  # a variable this far above its scale is a small change on a large constant
NEGLIGIBLE = 20  # and one this far below it stands for zero


class Observations(NamedTuple):
    x: Array
    f: Array  # with a last axis of length one
    gradient: Array
    curvatures: Array  # the size of the Hessian's diagonal; zero where that is unknown
    heights: Array  # the size of each row's value, and of its violation
    jacobian: Matrix  # dense or sparse


class _Logarithms:
    """The logarithms of an array's entries, each with its weight in the fit. A zero has none."""

    def __init__(self, values: Array) -> None:
        xp, sizes = namespace(values), abs(values)
        self.sizes, self.is_known = sizes, (sizes > 0) & (sizes < math.inf)
        self.logs = xp.log2(xp.where(self.is_known, sizes, 1.0))
        self.weights = self._known = xp.astype(self.is_known, values.dtype)

    def reweight(self, fitted: Array) -> None:
        """Reweight the entries by Cauchy's loss."""
        misfits = (self.logs - fitted) / SCATTER
        self.weights = self._known / (1 + misfits * misfits)

    def discount(self, is_doubtful: Array) -> None:
        self.weights = self._known = namespace(self.logs).where(
            is_doubtful, 1e-2 * self._known, self._known
        )

    def pull(self, others: Array | float) -> Array:
        """Each entry's weight, times what it asks of a term that adds to the `others`."""
        return self.weights * (self.logs - others)


class _Entries(_Logarithms):
    """The logarithms of a matrix, with the sums along its rows and columns that a sweep needs."""

    def __init__(self, matrix: Matrix) -> None:
        self._pattern = matrix if is_sparse(matrix) else None
        super().__init__(matrix.data if is_sparse(matrix) else matrix)

    def sums(self, rows: Array, columns: Array) -> tuple[Array, Array, Array, Array]:
        """The sums of the weights and of the weighted logarithms, by rows and then by columns."""
        self._weights, pulls = self._matrix(self.weights), self._matrix(self.weights * self.logs)
        rows, columns = 1 + 0 * rows, 1 + 0 * columns
        return (
            *(_times(matrix, columns) for matrix in (self._weights, pulls)),
            *(_transposed_times(matrix, rows) for matrix in (self._weights, pulls)),
        )  # type: ignore[return-value]

    def along_rows(self, columns: Array) -> Array:
        return _times(self._weights, columns)

    def along_columns(self, rows: Array) -> Array:
        return _transposed_times(self._weights, rows)

    def largest_along_columns(self, rows: Array) -> Array:
        """About the largest entry of each column, after the rows are multiplied by these."""
        total = _transposed_times(self._matrix(self.sizes), rows)
        squares = _transposed_times(self._matrix(self.sizes * self.sizes), rows * rows)
        return namespace(rows).where(total > 0, squares / total, 0.0)

    def differences(self, rows: Array, columns: Array) -> Array:
        if (pattern := self._pattern) is None:
            return rows[..., None] - columns[..., None, :]
        return np.repeat(rows, np.diff(pattern.indptr)) - columns[pattern.indices]

    def _matrix(self, entries: Array) -> Matrix:
        return entries if self._pattern is None else with_data(self._pattern, entries)


class ScaleFit:
    """The unknowns are the logarithms of the scales, and of the sizes of the functions' changes."""

    def __init__(self, observed: Observations) -> None:
        self._xp, self._observed = namespace(observed.x), observed
        self._x, self._f, self._gradient, self._curvatures, self._heights = map(
            _Logarithms, observed[:5]
        )
        self._jacobian = _Entries(observed.jacobian)
        # An entry of 1e-17 is most likely round-off, as from an earlier answer.
        for values in (self._x, self._heights):
            values.discount(values.sizes < epsilon(observed.x) ** 0.55)
        self._units = _Logarithms(self._xp.ones_like(observed.f))  # the user's count for something
        self._fit = self._xp.zeros_like(observed.x)
        self._rows = self._heights.logs
        self._sweep()

    def refine(self) -> None:
        """Fit again, with less weight on what disagreed."""
        fit = self._fit
        self._x.reweight(fit)
        self._units.reweight(sums(fit) / max(1, fit.shape[-1]))
        self._f.reweight(self._slope)
        self._gradient.reweight(self._slope - fit)
        self._curvatures.reweight(self._bend - 2 * fit)
        self._heights.reweight(self._rows)
        self._jacobian.reweight(self._jacobian.differences(self._rows, fit))
        self._sweep()

    def _sweep(self) -> None:
        x, f, gradient, curvatures = self._x, self._f, self._gradient, self._curvatures
        heights, jacobian, fit, least = self._heights, self._jacobian, self._fit, 1e-6
        row_weights, row_pulls, weights, pulls = jacobian.sums(self._rows, fit)
        row_weights, row_pulls = row_weights + heights.weights + least, row_pulls + heights.pull(0)
        weights = weights + x.weights + gradient.weights + 4 * curvatures.weights + least
        slope_weight, bend_weight = sums(gradient.weights), sums(curvatures.weights)
        # Gradient over curvature is a length, and so is a function's value over its gradient.
        link = self._xp.minimum(slope_weight + f.weights, bend_weight)
        link = link / (1 + link)
        prior = PRIOR * self._units.weights
        anchors = sums(x.weights) + sums(heights.weights) + f.weights + link + prior + least
        for _ in range(SWEEPS):
            rows = (row_pulls + jacobian.along_rows(fit)) / row_weights
            slope = (sums(gradient.pull(-fit)) + least * f.logs) / (slope_weight + least)
            bend = (sums(curvatures.pull(-2 * fit)) + least * slope) / (bend_weight + least)
            # Gradients fix only the scales' ratios, and sweeps would find their level slowly.
            shift = sums(x.pull(fit)) + sums(heights.pull(rows)) + f.pull(slope)
            shift = (
                shift + link * (slope - bend) - prior * sums(fit) / max(1, fit.shape[-1])
            ) / anchors
            rows, slope, bend = rows + shift, slope + shift, bend + 2 * shift
            wanted = x.pull(0) - gradient.pull(slope) - 2 * curvatures.pull(bend)
            fit = (wanted + jacobian.along_columns(rows) - pulls) / weights
        self._fit, self._rows, self._slope, self._bend = fit, rows, slope, bend

    @property
    def scales(self) -> Array:
        """Powers of two. Where the fit and the point disagree, the nearer to the user's units."""
        xp, x, gradient, curvatures = self._xp, self._x, self._gradient, self._curvatures
        size = xp.where(x.is_known, x.logs, -math.inf)
        is_curved = gradient.is_known & curvatures.is_known
        turn = xp.where(is_curved, gradient.logs - curvatures.logs, math.inf)  # a Newton step
        # Any number near zero asks for a huge scale. So a scale outgrows its variable only until
        # some function notices it, and if no row needs it, until the gradient changes sign.
        effect = self._jacobian.largest_along_columns(2.0**-self._rows)
        ceiling = xp.where(effect > 0, math.inf, turn)
        effect = effect + abs(self._observed.gradient) * 2.0**-self._slope
        effect = effect + xp.sqrt(abs(self._observed.curvatures) * 2.0**-self._bend)
        ceiling = xp.where(effect > 0, xp.minimum(ceiling, -xp.log2(effect)), ceiling)
        fit = xp.minimum(self._fit, xp.maximum(size, ceiling) + SCATTER)
        size = xp.where(size < fit - NEGLIGIBLE, fit, size)
        size = xp.where(xp.maximum(fit, turn) < size - OFFSET, xp.maximum(fit, turn), size)
        scales = clip(0 * fit, xp.minimum(fit, size), xp.maximum(fit, size))
        return 2.0 ** xp.round(xp.where(abs(scales) > ORDINARY, scales, 0.0))


def _times(matrix: Matrix, v: Array) -> Array:
    return matrix @ v if v.ndim == 1 else (matrix @ v[..., None])[..., 0]


def _transposed_times(matrix: Matrix, w: Array) -> Any:
    return transposed(matrix) @ w if w.ndim == 1 else (w[..., None, :] @ matrix)[..., 0, :]
