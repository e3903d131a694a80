"""Factors of A Aᵀ + shift · I for a sparse A.

Trajectories give a narrow band once reordered, where LAPACK's band Cholesky is far ahead of any
general code. Other patterns go to SuperLU in symmetric mode.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from trsqp._arrays import dot, noise
from trsqp._linalg.bordered import BorderedGram, find_border
from trsqp._linalg.cholesky import Gram, Shift, Solve
from trsqp._linalg.matrices import Matrix, same_pattern
from trsqp._linalg.memory import require_room

BAND_FILL = 20  # the band may hold this many times the entries of the matrix's triangle
SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
PANEL = 10  # columns that SuperLU updates at once; its default suits larger supernodes


class Band(NamedTuple):
    width: int
    places: np.ndarray  # of the entries in LAPACK's band storage; mirror images share theirs


class Analysis(NamedTuple):
    """What follows from the pattern of A Aᵀ alone, and so serves from one point to the next."""

    pattern: Matrix
    order: np.ndarray
    band: Band | None


class SparseGrams:
    """Makes the Gram matrices of one solve, and analyses a pattern only when it is new."""

    def __init__(self) -> None:
        self._analysis: Analysis | None = None

    def __call__(self, matrix: Matrix) -> Gram:
        matrix = sparse.csr_array(matrix)
        rows, columns = find_border(matrix)
        if (rows.any() or columns.any()) and not rows.all():
            core = self._plain(matrix[~rows][:, ~columns])
            return BorderedGram(matrix, rows, columns, core)
        return self._plain(matrix)

    def _plain(self, matrix: Matrix) -> Gram:
        filled = int(np.bincount(matrix.indices, minlength=1).max())  # by the fullest column
        require_room("a part of J Jᵀ", (filled, filled), "Give the Jacobian as an operator.")
        product, analysis = matrix @ matrix.T, self._analysis
        if analysis is None or not same_pattern(product, analysis.pattern):
            self._analysis = analysis = _analyse(product)
        _, order, band = analysis
        return SupernodalGram(product, order) if band is None else BandedGram(product, order, band)


def _analyse(product: Matrix) -> Analysis:
    order = reverse_cuthill_mckee(product, symmetric_mode=True).astype(np.intp)
    band = _band(product, order)
    return Analysis(product, _minimum_degree(product) if band is None else order, band)


def _band(product: Matrix, order: np.ndarray) -> Band | None:
    """None if the band is mostly empty."""
    m = order.size
    place = np.empty(m, np.int32)  # with millions of entries, memory traffic is the cost
    place[order] = np.arange(m)
    rows, columns = np.repeat(place, np.diff(product.indptr)), place[product.indices]
    depth = abs(rows - columns)
    width = int(depth.max(initial=0)) + 1
    if width * m > BAND_FILL * max((product.nnz + m) // 2, m):
        return None
    return Band(width, np.minimum(rows, columns).astype(np.intp) * width + depth)


def _reordered(solve: Solve, order: np.ndarray) -> Solve:
    def solve_in_order(b: np.ndarray) -> np.ndarray:
        x = np.empty(b.shape)
        x[order] = solve(b[order])
        return x

    return solve_in_order


class BandedGram:
    def __init__(self, product: Matrix, order: np.ndarray, band: Band) -> None:
        self._data, self._order, self._band = product.data, order, band
        self.diagonal = product.diagonal()

    def factorise(self, shift: Shift, least_pivot: float) -> Solve | None:
        (width, places), order = self._band, self._order
        band = np.zeros((order.size, width))
        band.ravel()[places] = self._data
        band[:, 0] += np.broadcast_to(shift, order.shape)[order]
        floor = least_pivot * band[:, 0]
        lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or not (lower[0] ** 2 > floor).all():
            return None
        return _reordered(lambda b: lapack.dpbtrs(lower, b, lower=1, overwrite_b=1)[0], order)


class SupernodalGram:
    def __init__(self, product: Matrix, order: np.ndarray) -> None:
        self._ordered, self._order = product[order][:, order].T, order
        self.diagonal = product.diagonal()

    def factorise(self, shift: Shift, least_pivot: float) -> Solve | None:
        m = self.diagonal.size
        shifts = np.broadcast_to(shift, m)[self._order]
        shifted = self._ordered + sparse.diags_array(shifts, format="csc")
        try:
            factor = splu(shifted, "NATURAL", panel_size=PANEL, **SYMMETRIC)
        except RuntimeError:  # an exactly zero pivot
            return None
        # Reading the pivots would copy the factor. A tiny one shows in any solve: the Rayleigh
        # quotient of the solution is near the least eigenvalue.
        probe = noise(m, 0, self.diagonal)
        image = factor.solve(probe)
        if not dot(probe, image) > least_pivot * dot(image * self.diagonal[self._order], image):
            return None
        return _reordered(factor.solve, self._order)


def _minimum_degree(product: Matrix) -> np.ndarray:
    """SciPy gives SuperLU's ordering only with a factor; an incomplete one costs little."""
    m = product.shape[0]
    pattern = sparse.csc_array((np.ones(product.nnz), product.indices, product.indptr), (m, m))
    dominant = pattern + m * sparse.eye_array(m, format="csc")
    return np.argsort(spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC).perm_c)
