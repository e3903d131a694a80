"""Cholesky factors of A Aᵀ + shift · I for a dense A, and the interface that sparse ones share."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
from scipy.linalg.blas import dtrsv

from trsqp._linalg.memory import require_room

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]
Shift: TypeAlias = float | np.ndarray  # of the diagonal: one for all entries, or one for each


class Gram(Protocol):
    diagonal: np.ndarray

    def factorise(self, shift: Shift, least_pivot: float) -> Solve | None:
        """None unless each pivot is above `least_pivot` times its diagonal entry."""


class DenseGram:
    def __init__(self, matrix: np.ndarray) -> None:
        m = matrix.shape[0]
        require_room("J Jᵀ", (m, m), "Give the Jacobian as a sparse matrix or an operator.")
        self._product = matrix @ matrix.T
        self.diagonal = self._product.diagonal()

    def factorise(self, shift: Shift, least_pivot: float) -> Solve | None:
        shifted = self._product
        if np.any(shift):
            shifted = shifted.copy()  # threads that go on from one state share the product
            np.fill_diagonal(shifted, self.diagonal + shift)
        try:
            upper = np.linalg.cholesky(shifted.T).T
        except np.linalg.LinAlgError:
            return None
        if not (upper.diagonal() ** 2 > least_pivot * self.diagonal).all():
            return None
        # trsv runs on one thread, so SciPy's thread pool never wakes to fight with NumPy's.
        return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1))
