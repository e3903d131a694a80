"""Factorisation through Aᵀ A: large matrices on the host with more rows than columns."""

import numpy as np

from trsqp._arrays import Array, dot, norm
from trsqp._cached import cached_property
from trsqp._linalg.cholesky import Shift
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.normal_equations import RANK_LOSS_SHIFT, REFINEMENTS, NormalEquations


class TallNormalEquations(NormalEquations):
    """Aᵀ (A Aᵀ + σ I)⁻¹ = (Aᵀ A + σ I)⁻¹ Aᵀ, and here the second matrix is the smaller.

    Columns have no weights, so a few may be far longer than the rest. A shift that suits those
    would hide the others' weak directions, and each gets the least that covers its own round-off.
    """

    def _gram_of(self) -> Matrix:
        return self._transpose

    @cached_property
    def _unit(self) -> float:
        used = self._gram.diagonal[self._gram.diagonal > 0]
        return float(np.median(used)) if used.size else 1.0

    def _spread(self, shift: float) -> Shift:
        return np.maximum(shift, RANK_LOSS_SHIFT * self._gram.diagonal)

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
