"""Factorisation of a sparse A through [[I, Aᵀ], [A, −damping · I]], in which dense rows and columns
are eliminated last and fill nothing."""

from functools import partial

import numpy as np

from trsqp._arrays import Array, dot, norm
from trsqp._cached import cached_property
from trsqp._linalg.elimination import Eliminator
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.saddle import Inverse, SaddlePoint
from trsqp._linalg.secular import find_damping

ACCURACY = 1e-12


class _System:
    def __init__(self, matrix: Matrix, eliminate: Eliminator) -> None:
        self._system = SaddlePoint(None, matrix.astype(float, copy=False), 1.0, eliminate)
        self._inverses: dict[tuple[float, bool], Inverse | None] = {}

    def solve(
        self, top: Array | float, bottom: Array | float, damping: float
    ) -> tuple[Array, Array, bool]:
        """Either side may be a plain zero. With whether the solution is accurate."""
        m, n = self._system.matrix.shape
        b, found = np.empty(n + m), None
        b[:n], b[n:] = top, bottom
        known = {key: value for key, value in self._inverses.items() if key[0] in (0, damping)}
        self._inverses = known
        for pivots in (True,) if known.get((damping, True)) else (False, True):
            if (damping, pivots) not in known:
                known[damping, pivots] = self._system.inverse(
                    np.ones(n), np.full(m, damping), pivots
                )
            if inverse := known[damping, pivots]:
                x, is_accurate = inverse.solve(b, ACCURACY)
                if is_accurate:
                    return x[:n], x[n:], True
                if pivots:
                    known[damping, True] = None
                found = x if found is None else found
        x = 0 * b if found is None else found  # after an overflow, no step is better than a NaN
        return x[:n], x[n:], False


class Augmented:
    null_space = None

    def __init__(self, matrix: Matrix, eliminate: Eliminator, is_tall: bool) -> None:
        self.matrix, self._is_tall, self._eliminate = matrix, is_tall, eliminate
        self._cast = partial(np.asarray, dtype=matrix.dtype)

    @cached_property
    def _wide(self) -> _System:
        return _System(self.matrix, self._eliminate)

    @cached_property
    def _tall(self) -> _System:
        """That of Aᵀ, which has a solution even where the rows of A contradict each other."""
        return _System(self.matrix.T.tocsr(), self._eliminate)

    def project(self, v: Array) -> Array:
        return self._cast(self._wide.solve(v, 0.0, 0.0)[0])

    def multipliers(self, gradient: Array) -> Array:
        if self._is_tall:
            return self._cast(self._tall.solve(0.0, -gradient, 0.0)[0])
        return self._cast(self._wide.solve(-gradient, 0.0, 0.0)[1])

    def least_squares(self, residual: Array, damping: float = 0.0) -> Array:
        if not self._is_tall:
            v, _, is_accurate = self._wide.solve(0.0, -residual, damping)
            if is_accurate:
                return self._cast(v)
        v = self._tall.solve(-residual, 0.0, damping)[1]
        return self._cast(v if self._is_tall or damping else v - self.project(v))

    def damping_for(self, residual: Array, radius: float, guess: float) -> float | None:
        def measure(damping: float) -> tuple[float, float]:
            v = self.least_squares(residual, damping)
            if self._is_tall:
                return norm(v), dot(v, self._tall.solve(0.0, -v, damping)[1])
            return norm(v), dot(v, self._wide.solve(v, 0.0, damping)[0]) / damping

        highest = norm(self.matrix.T @ residual) / radius
        return find_damping(measure, radius, guess, ACCURACY**2 * highest, highest)
