"""Factors of A Aᵀ + shift · I for a sparse A.

Trajectories give a narrow band once reordered, where LAPACK's band Cholesky is far ahead of any
general code. Other patterns go to SuperLU in symmetric mode. Dense rows and columns of A, which
would fill A Aᵀ or slow its ordering, form a border that is eliminated last.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from trsqp._linalg.cholesky import Gram, Solve
from trsqp._linalg.matrices import Matrix, same_pattern

BAND_FILL = 40  # the band may hold this many times the entries of the matrix's triangle
BORDER_LIMIT = 200  # more dense lines than this are not "a few"
BORDER_PIVOT = 1e-9  # the border is lost in round-off behind a pivot below this


@dataclass
class Analysis:
    """What follows from the pattern of A Aᵀ alone, and so serves from one point to the next."""

    pattern: Matrix
    order: np.ndarray | None  # for SuperLU, known after its first factorisation
    band: tuple[int, np.ndarray, np.ndarray] | None  # width, entries kept, their places


class SparseGrams:
    """Makes the Gram matrices of one solve, and analyses a pattern only when it is new."""

    def __init__(self) -> None:
        self._analysis: Analysis | None = None

    def __call__(self, matrix: Matrix) -> Gram:
        m, n = matrix.shape
        rows = _dense_lines(np.diff(matrix.indptr), n)
        columns = _dense_lines(np.bincount(matrix.indices, minlength=n), m)
        if (rows.any() or columns.any()) and not rows.all():
            core = self._plain(matrix[~rows][:, ~columns])
            return BorderedGram(matrix, rows, columns, core)
        return self._plain(matrix)

    def _plain(self, matrix: Matrix) -> Gram:
        product = matrix @ matrix.T
        if self._analysis is None or not same_pattern(product, self._analysis.pattern):
            self._analysis = _analyse(product)
        kind = SupernodalGram if self._analysis.band is None else BandedGram
        return kind(product, self._analysis)


def _dense_lines(counts: np.ndarray, length: int) -> np.ndarray:
    dense = counts > max(100, 3 * math.sqrt(length), 10 * counts.mean())
    return dense if dense.sum() <= BORDER_LIMIT else np.zeros_like(dense)


def _analyse(product: Matrix) -> Analysis:
    m = product.shape[0]
    order = reverse_cuthill_mckee(product, symmetric_mode=True).astype(np.intp)
    place = np.empty(m, np.intp)
    place[order] = np.arange(m)
    columns = place[product.indices]
    depth = np.repeat(place, np.diff(product.indptr)) - columns
    width = int(depth.max(initial=0)) + 1
    kept = np.flatnonzero(depth >= 0)
    if width * m > BAND_FILL * max(kept.size, m):
        return Analysis(product, None, None)
    return Analysis(product, order, (width, kept, columns[kept] * width + depth[kept]))


def _reordered(solve: Solve, order: np.ndarray) -> Solve:
    def solve_in_order(b: np.ndarray) -> np.ndarray:
        x = np.empty(b.shape)
        x[order] = solve(b[order])
        return x

    return solve_in_order


class BandedGram:
    def __init__(self, product: Matrix, analysis: Analysis) -> None:
        self._data, self._analysis = product.data, analysis
        self.diagonal = product.diagonal()

    def factorise(self, shift: float, least_pivot: float) -> Solve | None:
        assert self._analysis.band is not None
        assert self._analysis.order is not None
        (width, kept, places), order = self._analysis.band, self._analysis.order
        band = np.zeros((order.size, width))
        band.ravel()[places] = self._data[kept]
        band[:, 0] += shift
        floor = least_pivot * band[:, 0]
        lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or not (lower[0] ** 2 > floor).all():
            return None
        return _reordered(lambda b: lapack.dpbtrs(lower, b, lower=1, overwrite_b=1)[0], order)


class SupernodalGram:
    def __init__(self, product: Matrix, analysis: Analysis) -> None:
        self._product, self._analysis = product, analysis
        self.diagonal = product.diagonal()

    def factorise(self, shift: float, least_pivot: float) -> Solve | None:
        matrix = self._product + shift * sparse.eye_array(self.diagonal.size, format="csr")
        if self._analysis.order is None:
            self._analysis.order = _minimum_degree(self._product)
        order = self._analysis.order
        try:
            factor = splu(matrix[order][:, order].T, "NATURAL", **SYMMETRIC)
        except RuntimeError:  # an exactly zero pivot
            return None
        if not (factor.U.diagonal()[factor.perm_c] > least_pivot * self.diagonal[order]).all():
            return None
        return _reordered(factor.solve, order)


SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def _minimum_degree(product: Matrix) -> np.ndarray:
    """SciPy exposes SuperLU's ordering only with a factor; an incomplete one costs next to nothing."""
    m = product.shape[0]
    pattern = sparse.csc_array((np.ones(product.nnz), product.indices, product.indptr), (m, m))
    dominant = pattern + m * sparse.eye_array(m, format="csc")
    factor = sparse.linalg.spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC)
    return np.argsort(factor.perm_c)


class BorderedGram:
    """With A = [[S, C], [R, E]], for few dense rows R and columns C, A Aᵀ y = b becomes

        [ S Sᵀ   S Rᵀ   C ] [y₁]   [b₁]
        [ R Sᵀ   R Rᵀ   E ] [y₂] = [b₂]
        [  Cᵀ     Eᵀ   −I ] [ w]   [ 0]

    and the last two block rows are solved through their small Schur complement.
    """

    def __init__(self, matrix: Matrix, rows: np.ndarray, columns: np.ndarray, core: Gram) -> None:
        top, bottom = matrix[~rows], matrix[rows]
        s, r, e = top[:, ~columns], bottom[:, ~columns], bottom[:, columns].toarray()
        self._rows, self._core = rows, core
        self._border = sparse.hstack([s @ r.T, top[:, columns]]).toarray()
        self._corner = np.block([[(r @ r.T).toarray(), e], [e.T, -np.eye(e.shape[1])]])
        self.diagonal = matrix.power(2).sum(axis=1)

    def factorise(self, shift: float, least_pivot: float) -> Solve | None:
        rows, count = self._rows, int(self._rows.sum())
        spare = self._corner.shape[0] - count
        # S may lose rank where A does not. Refinement then removes the shift's effect.
        core = self._core.factorise(shift, BORDER_PIVOT if spare else least_pivot)
        if core is None and spare:
            core = self._core.factorise(shift + BORDER_PIVOT * self.diagonal.max(), 0.0)
        if core is None:
            return None
        solved = core(self._border)
        schur = self._corner - self._border.T @ solved + np.diag([shift] * count + [0.0] * spare)
        try:
            inverse = np.linalg.inv(schur)
        except np.linalg.LinAlgError:
            return None
        if not (abs(inverse.diagonal()[:count]) * least_pivot * self.diagonal[rows] < 1).all():
            return None

        def solve(b: np.ndarray) -> np.ndarray:
            head = core(b[~rows])
            tail = inverse @ (np.pad(b[rows], (0, spare)) - head @ self._border)
            y = np.empty(b.shape)
            y[~rows], y[rows] = head - solved @ tail, tail[:count]
            return y

        return solve
