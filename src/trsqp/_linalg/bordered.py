"""A sparse matrix with a few dense rows and columns, which would fill A Aᵀ or slow its ordering."""

import math

import numpy as np
from scipy import sparse

from trsqp._linalg.cholesky import Gram, Shift, Solve
from trsqp._linalg.matrices import Matrix

FEW = 200
WEAK = 1e-5  # a row with less of its squared length outside the dense columns is no pivot
BORDER_PIVOT = 1e-9  # the border is lost in round-off behind a pivot below this


def find_border(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows and the columns to eliminate last."""
    m, n = matrix.shape
    rows = _dense_lines(np.diff(matrix.indptr), n)
    columns = _dense_lines(np.bincount(matrix.indices, minlength=n), m)
    if columns.any():
        # Such as the active ones among many inequalities, whose slacks have all but vanished.
        squares = matrix.power(2)
        outside, whole = squares @ ~columns, squares @ np.ones(n)
        strength = np.divide(outside, whole, out=np.ones(m), where=whole > 0)
        weakest = np.argsort(strength)[: FEW + 2 * columns.sum()]
        rows[weakest[strength[weakest] < WEAK]] = True
    return rows, columns


def _dense_lines(counts: np.ndarray, length: int) -> np.ndarray:
    dense = counts > max(100, 3 * math.sqrt(length))
    if dense.any():
        dense &= counts > 10 * np.median(counts)
    return dense if dense.sum() <= max(FEW, length // 4) else np.zeros_like(dense)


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

    def factorise(self, shift: Shift, least_pivot: float) -> Solve | None:
        rows, count = self._rows, int(self._rows.sum())
        spare, shifts = self._corner.shape[0] - count, np.broadcast_to(shift, rows.shape)
        # S may lose rank where A does not. Refinement then removes the shift's effect.
        core = self._core.factorise(shifts[~rows], BORDER_PIVOT if spare else least_pivot)
        if core is None and spare:
            core = self._core.factorise(shifts[~rows] + BORDER_PIVOT * self.diagonal.max(), 0.0)
        if core is None:
            return None
        solved = core(self._border)
        schur = self._corner - self._border.T @ solved + np.diag(np.pad(shifts[rows], (0, spare)))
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
