"""Sparse LDLᵀ factors, from libraries. Each object serves one pattern, and keeps its ordering.

qdldl does not pivot, which makes it the fastest by far; feral does. Without their wheels SuperLU
stands in for the first, and orders each matrix anew.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

try:
    import qdldl
except ImportError:
    qdldl = None


class Ldl(Protocol):
    solve: Callable[[np.ndarray], np.ndarray]

    def factorise(self, upper: sparse.csc_array) -> int | None:
        """Of the upper triangle. The number of negative eigenvalues, or None if one is zero."""


def new_ldl(pivots: bool) -> Ldl | None:
    if not pivots:
        return _SuperLU() if qdldl is None else _Qdldl()
    try:
        return _Feral()
    except ImportError:
        return None


def _negatives(pivots: np.ndarray) -> int | None:
    below, above = np.count_nonzero(pivots < 0), np.count_nonzero(pivots > 0)
    return int(below) if below + above == pivots.size else None


class _Qdldl:
    _solver = None

    def factorise(self, upper: sparse.csc_array) -> int | None:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
                self.solve = self._solver.solve
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return None
        return _negatives(self._solver.factors()[1])


class _SuperLU:
    def factorise(self, upper: sparse.csc_array) -> int | None:
        whole = sparse.csc_array(upper + sparse.triu(upper, 1).T)
        try:
            factor = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        self.solve = factor.solve
        is_symmetric = np.array_equal(factor.perm_r, factor.perm_c)
        return _negatives(factor.U.diagonal()) if is_symmetric else None


class _Feral:
    def __init__(self) -> None:
        import feral  # few solves need it

        self._matrix = feral.CscMatrix
        self._solver = feral.Solver(
            parallel=False, scaling="none", ordering="amd", pivot_threshold=1e-3
        )
        self._failure, self.solve = feral.FeralError, self._solver.solve

    def factorise(self, upper: sparse.csc_array) -> int | None:
        rows = upper.tocsr()  # which are the columns of the lower triangle
        pattern = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        try:
            inertia = self._solver.factor(self._matrix(rows.shape[0], *pattern, rows.data))[1]
        except self._failure:
            return None
        return None if inertia is None or inertia.n_zero else inertia.n_neg
