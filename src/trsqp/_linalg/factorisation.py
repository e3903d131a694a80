"""The one interface through which steps see a Jacobian, and the choice of its implementation."""

from typing import Protocol

import numpy as np

from trsqp._arrays import Array
from trsqp._linalg.augmented import Augmented
from trsqp._linalg.elimination import Eliminator
from trsqp._linalg.iterative import Iterative
from trsqp._linalg.matrices import MANY_SLACKS, Matrix, equal, is_sparse
from trsqp._linalg.normal_equations import NormalEquations, TallNormalEquations
from trsqp._linalg.operator import Operator
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS, Spectral


class Factorisation(Protocol):
    """Least-squares operations with an m × n matrix A of any rank."""

    @property
    def matrix(self) -> Matrix: ...

    @property
    def null_space(self) -> Array | None:
        """An orthonormal basis in columns, where one is cheap."""

    def project(self, v: Array) -> Array:
        """The part of v in the null space of A."""

    def multipliers(self, gradient: Array) -> Array:
        """A y that minimises ‖gradient + Aᵀ y‖."""

    def least_squares(self, residual: Array, damping: float = 0.0) -> Array:
        """The shortest v that minimises ‖residual + A v‖² + damping ‖v‖²."""

    def damping_for(self, residual: Array, radius: float, guess: float) -> float | None:
        """The damping that makes that v about `radius` long, or None if it is too dear to find."""


class _OfUsedRows:
    """Of a matrix whose rows are mostly zeros, as where few of many inequalities are active."""

    def __init__(self, matrix: np.ndarray, is_used: np.ndarray, factor: Factorisation) -> None:
        self.matrix, self._is_used, self._factor = matrix, is_used, factor

    @property
    def null_space(self) -> Array | None:
        return self._factor.null_space

    def project(self, v: Array) -> Array:
        return self._factor.project(v)

    def multipliers(self, gradient: Array) -> Array:
        y = np.zeros(self._is_used.size, self.matrix.dtype)
        y[self._is_used] = self._factor.multipliers(gradient)
        return y

    def least_squares(self, residual: Array, damping: float = 0.0) -> Array:
        return self._factor.least_squares(residual[self._is_used], damping)

    def damping_for(self, residual: Array, radius: float, guess: float) -> float | None:
        return self._factor.damping_for(residual[self._is_used], radius, guess)


class Factoriser:
    """Factorises the Jacobians of one solve, reusing what the previous one allows."""

    def __init__(self) -> None:
        self.eliminate = Eliminator()
        self._latest: tuple[Factorisation, bool] | None = None

    def __call__(self, matrix: Matrix, accuracy: float = 0.0, fit: bool = False) -> Factorisation:
        """`accuracy` is the relative error of the entries, where it is more than round-off.

        A `fit` takes least-squares steps only, and so needs no accurate projection.
        """
        is_tall = fit and matrix.shape[0] > matrix.shape[1]
        latest = self._latest  # read once: threads that go on from one state share this object
        if latest is None or latest[1] != is_tall or not equal(matrix, latest[0].matrix):
            self._latest = None  # so that its storage can serve the next
            self._latest = latest = self._factorise(matrix, accuracy, is_tall), is_tall
        return latest[0]

    def eliminator(self) -> Eliminator:
        """For a Newton step, to which the latest least-squares factor gives up its storage."""
        self._latest = None
        return self.eliminate

    def _factorise(self, matrix: Matrix, accuracy: float, is_tall: bool) -> Factorisation:
        m, n = matrix.shape
        if isinstance(matrix, Operator):
            return Iterative(matrix)
        if m == 0 and is_sparse(matrix):
            return Spectral(np.zeros((0, n), matrix.dtype), accuracy)
        if is_sparse(matrix):
            return Augmented(matrix, self.eliminate, is_tall)
        if isinstance(matrix, np.ndarray) and m > max(MANY_SLACKS, 2 * n):
            is_used = np.asarray(matrix.any(axis=1))
            if 0 < np.count_nonzero(is_used) < m / 2:
                return _OfUsedRows(
                    matrix, is_used, self._factorise(matrix[is_used], accuracy, False)
                )
        is_large = isinstance(matrix, np.ndarray) and n > NULL_SPACE_COLUMNS
        if is_large and (is_tall or 0 < m < 2 * n):
            return TallNormalEquations(matrix) if is_tall else NormalEquations(matrix)
        return Spectral(matrix, accuracy)
