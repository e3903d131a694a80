"""Factorisation by the singular value decomposition: small matrices, and all on a device."""

import math

from trsqp._arrays import Array, epsilon, full, identity, namespace
from trsqp._cached import cached_property
from trsqp._linalg.matrices import is_finite
from trsqp._linalg.secular import boundary_shift

NULL_SPACE_COLUMNS = 300  # up to here a null-space basis, and its eigenproblem, beat iterating
FREE_COMPLETION = 50  # up to here the full V costs less than a second call


class Spectral:
    """A = U Σ Vᵀ, less the singular values that are lost in the noise of A's entries."""

    def __init__(self, matrix: Array, accuracy: float) -> None:
        xp = namespace(matrix)
        m, n = matrix.shape
        self.matrix = matrix
        if m * n == 0 or not is_finite(
            matrix
        ):  # after an overflow, no step is better than an error
            self._left, self._values = full((m, 0), 0.0, matrix), full(0, 0.0, matrix)
            self._right = self._all_right = full((0, n), 0.0, matrix)
            return
        left, values, right = xp.linalg.svd(matrix, full_matrices=m < n <= FREE_COMPLETION)
        floor = float(values[0]) * max(4 * math.sqrt(max(m, n)) * epsilon(matrix), accuracy)
        rank = min(m, n) if float(values[-1]) > floor else int(xp.count_nonzero(values > floor))
        self._left, self._values, self._right = left[:, :rank], values[:rank], right[:rank, :]
        self._all_right = right

    @cached_property
    def null_space(self) -> Array | None:
        rank, n = self._right.shape
        if n > NULL_SPACE_COLUMNS:
            return None
        if rank == 0:
            return identity(n, self.matrix)
        if self._all_right.shape[0] == n:
            return self._all_right.T[:, rank:]
        return namespace(self.matrix).linalg.qr(self._right.T, mode="complete")[0][:, rank:]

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
