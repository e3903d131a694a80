"""Factorisation through Aᵀ A: large matrices on the host with more rows than columns."""

import numpy as np

from trsqp._arrays import Array, dot, norm
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.normal_equations import REFINEMENTS, NormalEquations


class TallNormalEquations(NormalEquations):
    """Aᵀ (A Aᵀ + σ I)⁻¹ = (Aᵀ A + σ I)⁻¹ Aᵀ, and here the second matrix is the smaller."""

    def _gram_of(self) -> Matrix:
        return self._transpose

    def _nearest(self, start: Array, offset: Array | float) -> tuple[Array, Array]:
        v = start
        slope = self._transpose @ (self._a @ v + offset)
        for attempt in range(REFINEMENTS):
            refined = v - self._undamped(slope)
            previous, slope = slope, self._transpose @ (self._a @ refined + offset)
            if attempt and not norm(slope) < 0.5 * norm(previous):
                break
            v = refined
        return self._cast(v), self._cast(self._a @ self._undamped(v - start))

    def _shortest(self, residual: Array) -> Array:
        return self._nearest(np.zeros(self._a.shape[1]), residual)[0]

    def _damped_step(self, residual: Array, damping: float) -> tuple[Array, float]:
        solve = self._solver(damping)
        step = solve(self._transpose @ residual)
        return -step, dot(step, solve(step))
