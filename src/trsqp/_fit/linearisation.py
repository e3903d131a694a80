"""The damped linear least-squares problem min ‖F + A p‖² + λ ‖D p‖² of one iteration."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import splu

from trsqp._linalg.memory import require_room

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]
Refine: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Linearisation:
    """A, as blocks of rows that are dense or sparse. Stacking them would copy a large matrix."""

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._blocks = [block for block in blocks if block.shape[0]]
        self._ends = np.cumsum([block.shape[0] for block in self._blocks])
        m, n = int(self._ends[-1]), self._blocks[0].shape[1]
        self._is_sparse = all(sparse.issparse(block) for block in self._blocks)
        self._gram = None
        if not self._is_sparse:
            require_room("AᵀA", (min(m, n),) * 2, "Give both Jacobians as sparse matrices.")
        if self._is_sparse or m >= n:
            self._gram, *others = (self._own_kind(block.T @ block) for block in self._blocks)
            for gram in others:
                self._gram += gram
            self.column_norms = np.sqrt(self._gram.diagonal())
        else:
            self.column_norms = np.sqrt(sum(column_squares(block) for block in self._blocks))

    def times(self, p: np.ndarray) -> np.ndarray:
        return np.concatenate([block @ p for block in self._blocks])

    def transposed_times(self, v: np.ndarray) -> np.ndarray:
        return self._summed(self._blocks, v)

    def row_terms(self, x: np.ndarray) -> np.ndarray:
        """|A| |x|: the size of what is added up in each row, and so of its round-off."""
        return np.concatenate([abs(block) @ abs(x) for block in self._blocks])

    def column_terms(self, v: np.ndarray) -> np.ndarray:
        """|A|ᵀ |v|"""
        return self._summed([abs(block) for block in self._blocks], abs(v))

    def factoriser(self, metric: np.ndarray) -> Callable[[float], Refine | None]:
        """λ -> `refine`, or None where λ is too small for round-off. `metric` is D's diagonal.

        `refine(p, F(x + p))` is the best step for the linearisation that passes through that
        value, so `refine(0, F(x))` is the Levenberg-Marquardt step.
        """
        if self._gram is None:
            return self._by_rows(metric)

        def factorise(damping: float) -> Refine | None:
            shift = damping * metric**2
            if (solve := _factorised(self._gram, shift)) is None:
                return None
            return lambda p, values: p - solve(self.transposed_times(values) + shift * p)

        return factorise

    def _by_rows(self, metric: np.ndarray) -> Callable[[float], Refine | None]:
        """With fewer rows than columns, A D⁻² Aᵀ is the smaller matrix."""
        scaled = np.concatenate([self._own_kind(block) for block in self._blocks]) / metric
        gram = scaled @ scaled.T

        def factorise(damping: float) -> Refine | None:
            if (solve := _factorised(gram, np.full(len(gram), damping))) is None:
                return None
            return lambda p, values: scaled.T @ solve(scaled @ (metric * p) - values) / metric

        return factorise

    def _summed(self, blocks: Sequence[Any], v: np.ndarray) -> np.ndarray:
        pieces = np.split(v, self._ends[:-1])
        return np.sum([b.T @ piece for b, piece in zip(blocks, pieces, strict=True)], axis=0)

    def _own_kind(self, matrix: Any) -> Any:
        return matrix.toarray() if sparse.issparse(matrix) and not self._is_sparse else matrix


def column_squares(matrix: Any) -> np.ndarray:
    if sparse.issparse(matrix):
        return matrix.multiply(matrix).sum(axis=0)
    return np.einsum("ij,ij->j", matrix, matrix)


def _factorised(gram: Any, shift: np.ndarray) -> Solve | None:
    if sparse.issparse(gram):
        try:
            shifted = sparse.csc_array(gram + sparse.diags_array(shift))
            return splu(shifted, "COLAMD", diag_pivot_thresh=0).solve
        except RuntimeError:
            return None
    diagonal = gram.diagonal().copy()
    np.fill_diagonal(gram, diagonal + shift)
    try:
        upper = np.linalg.cholesky(gram.T).T
    except np.linalg.LinAlgError:
        return None
    finally:
        np.fill_diagonal(gram, diagonal)
    # trsv runs on one thread, so SciPy's thread pool never wakes to fight with NumPy's.
    return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1))
