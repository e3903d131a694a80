"""Sparse LDLᵀ factors, from libraries. Each object serves one pattern, and keeps its ordering.

qdldl does not pivot, and is by far the fastest where there is little fill. feral is multifrontal,
and can pivot. Without their wheels SuperLU stands in, and orders each matrix anew.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

try:
    import qdldl
except ImportError:
    qdldl = None

# From about here on feral is the faster. It pays more for the many small fronts of a saddle point.
MESH_SIZE, SADDLE_SIZE, MESH_ENTRIES, MESH_WIDTH = 60_000, 150_000, 2.8, 250
# Its pivots. Those of dependent rows fail any threshold, and if they were all put off they would
# end in one dense front. A quasi-definite matrix need put off none.
FIRM = {"pivot_threshold": 1e-3, "cascade_break_ratio": 0.5}
LAX = {"pivot_threshold": 1e-8, "static_pivoting": True}


class Ldl(Protocol):
    needs_scaling: bool  # it has thresholds on the pivots
    solve: Callable[[np.ndarray], np.ndarray]

    def factorise(self, upper: sparse.csc_array) -> int | None:
        """Factorise the upper triangle, and count the negative eigenvalues. None if one is zero."""


def new_ldl(pattern: sparse.csc_array, is_saddle: bool, pivots: bool) -> Ldl | None:
    is_large = pattern.shape[0] >= (SADDLE_SIZE if is_saddle else MESH_SIZE)
    if pivots or qdldl is None or (is_large and _fills_much(pattern)):
        with suppress(ImportError):
            return _Feral(pivots)
    return None if pivots else _SuperLU() if qdldl is None else _Qdldl()


def _fills_much(pattern: sparse.csc_array) -> bool:
    """Whether it is a mesh in two dimensions or more, which no ordering makes narrow."""
    if pattern.nnz < MESH_ENTRIES * pattern.shape[0]:
        return False
    counts = np.diff(pattern.indptr)
    if max(counts.max(), np.bincount(pattern.indices).max()) > MESH_WIDTH:
        return False  # a dense line makes any pattern wide
    place = np.argsort(reverse_cuthill_mckee(pattern))
    return bool(abs(np.repeat(place, counts) - place[pattern.indices]).max() > MESH_WIDTH)


def _negatives(pivots: np.ndarray) -> int | None:
    below, above = np.count_nonzero(pivots < 0), np.count_nonzero(pivots > 0)
    return int(below) if below + above == pivots.size else None


class _Qdldl:
    needs_scaling = False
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
    needs_scaling = False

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
    needs_scaling = True

    def __init__(self, pivots: bool) -> None:
        import feral  # few solves need it

        self._feral = feral
        self._start(FIRM if pivots else {"sqd_mode": True})

    def _start(self, choice: dict) -> None:
        self._solver = self._feral.Solver(
            parallel=False, fma=True, scaling="none", ordering="amf", **choice
        )
        self.solve = self._solver.solve

    def factorise(self, upper: sparse.csc_array) -> int | None:
        rows = upper.tocsr()  # which are the columns of the lower triangle
        pattern = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        try:
            matrix = self._feral.CscMatrix(rows.shape[0], *pattern, rows.data)
            inertia = self._solver.factor(matrix)[1]
        except self._feral.SqdContractViolated:  # a tiny pivot, and later matrices will have more
            self._start(LAX)
            return self.factorise(upper)
        except (self._feral.FeralError, ValueError):  # the latter for entries that are not finite
            return None
        return None if inertia is None or inertia.n_zero else inertia.n_neg
