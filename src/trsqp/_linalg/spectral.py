"""Factorisation by the singular value decomposition: small matrices, and all on a device."""

import math

from trsqp._arrays import Array, epsilon, full, identity, namespace
from trsqp._linalg.secular import boundary_shift

NULL_SPACE_COLUMNS = 300  # up to here a null-space basis, and its eigenproblem, beat iterating


class Spectral:
    """A = U Σ Vᵀ, less the singular values that are lost in the noise of A's entries."""

    def __init__(self, matrix: Array, accuracy: float) -> None:
        xp = namespace(matrix)
        m, n = matrix.shape
        small = n <= NULL_SPACE_COLUMNS
        self.matrix = matrix
        if m == 0:
            self._left, self._values = full((0, 0), 0.0, matrix), full(0, 0.0, matrix)
            self._right = matrix
            self.null_space = identity(n, matrix) if small else None
            return
        left, values, right = xp.linalg.svd(matrix, full_matrices=small and m < n)
        floor = float(values[0]) * max(4 * math.sqrt(max(m, n)) * epsilon(matrix), accuracy)
        rank = min(m, n) if float(values[-1]) > floor else int(xp.count_nonzero(values > floor))
        self._left, self._values, self._right = left[:, :rank], values[:rank], right[:rank, :]
        self.null_space = right.T[:, rank:] if small else None

    def project(self, v: Array) -> Array:
        return v - (self._right @ v) @ self._right

    def multipliers(self, gradient: Array) -> Array:
        return -(self._left @ ((self._right @ gradient) / self._values))

    def least_squares(self, residual: Array, damping: float = 0.0) -> Array:
        divisors = self._values + damping / self._values if damping else self._values
        return -((residual @ self._left) / divisors) @ self._right

    def damping_for(self, residual: Array, radius: float, guess: float) -> float | None:
        slopes = self._values * (residual @ self._left)
        return boundary_shift(self._values * self._values, slopes, radius)
