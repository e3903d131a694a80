"""Factorisation through A Aᵀ: large dense and sparse matrices on the host.

Forming A Aᵀ squares the condition number. Iterative refinement wins the accuracy back, and a
small shift makes rank loss harmless. The work is done in float64, whatever the problem's dtype.
"""

import math
from collections.abc import Callable

import numpy as np

from trsqp._arrays import Array, dot, norm
from trsqp._cached import cached_property
from trsqp._linalg.cholesky import Gram, Shift, Solve
from trsqp._linalg.matrices import Matrix

EPS = float(np.finfo(float).eps)
RANK_LOSS_SHIFT = 1e3 * EPS  # relative to the longest row
REFINEMENTS = 6
REFINED = 1e-13  # a relative residual that is not worth another solve
INCONSISTENT = 1e-2  # the part of a residual that is left when rows contradict each other
DAMPING_TRIALS = 8
DAMPING_TOLERANCE = 0.4  # on the step's length: each trial costs a factorisation


class NormalEquations:
    null_space = None

    def __init__(self, matrix: Matrix, make_gram: Callable[[Matrix], Gram]) -> None:
        self.matrix = matrix
        self._a = matrix.astype(float, copy=False)
        self._transpose = self._a.T
        self._gram = make_gram(self._gram_of())
        self._scale = float(self._gram.diagonal.max()) or 1.0
        self._damped: tuple[float, Solve] | None = None

    def _gram_of(self) -> Matrix:
        return self._a

    @property
    def _unit(self) -> float:
        """The diagonal entry beside which a shift counts as tiny."""
        return self._scale

    def _spread(self, shift: float) -> Shift:
        return shift

    @cached_property
    def _undamped(self) -> Solve:
        solve = self._gram.factorise(0.0, RANK_LOSS_SHIFT)
        return solve or self._shifted(RANK_LOSS_SHIFT * self._unit)

    def _shifted(self, shift: float) -> Solve:
        while (solve := self._gram.factorise(self._spread(shift), 0.0)) is None:
            if not shift < self._scale:
                return np.zeros_like  # the entries overflowed: no step is better than a NaN
            shift = 10 * max(shift, EPS * self._scale)
        return solve

    def _solver(self, damping: float) -> Solve:
        damped = self._damped
        if damped is None or damped[0] != damping:
            self._damped = damped = damping, self._shifted(damping)
        return damped[1]

    def _nearest(self, start: Array, offset: Array | float) -> tuple[Array, Array]:
        """The v = start + Aᵀ y for which A v + offset = 0, with its y."""
        v, y = start, np.zeros(self._a.shape[0])
        residual = self._a @ v + offset
        size = norm(residual)
        for attempt in range(REFINEMENTS):
            if size <= REFINED * math.sqrt(self._scale) * norm(v):
                break
            change = self._undamped(residual)
            refined = v - self._transpose @ change
            residual = self._a @ refined + offset
            previous, size = size, norm(residual)
            if attempt and not size < previous:
                break
            v, y = refined, y - change
            if attempt and size > 0.5 * previous:
                break
        return self._cast(v), self._cast(y)

    def _cast(self, v: Array) -> Array:
        return v.astype(self.matrix.dtype, copy=False)

    def project(self, v: Array) -> Array:
        return self._nearest(v, 0.0)[0]

    def multipliers(self, gradient: Array) -> Array:
        return self._nearest(gradient, 0.0)[1]

    def least_squares(self, residual: Array, damping: float = 0.0) -> Array:
        if damping:
            return self._cast(self._damped_step(residual.astype(float), damping)[0])
        return self._shortest(residual)

    def _shortest(self, residual: Array) -> Array:
        origin = np.zeros(self._a.shape[1])
        v = self._nearest(origin, residual)[0]
        if norm(left := residual + self._a @ v) > INCONSISTENT * norm(residual):
            # What no step can remove was divided by the shift, and its round-off spoiled v.
            removable = residual - left - self.multipliers(self._transpose @ left)
            v = self._nearest(origin, removable)[0]
        return v

    def _damped_step(self, residual: Array, damping: float) -> tuple[Array, float]:
        """The step, and the rate at which half its squared length falls as the damping rises."""
        solve = self._solver(damping)
        y = solve(residual)
        step = self._transpose @ y
        return -step, dot(step, self._transpose @ solve(y))

    def damping_for(self, residual: Array, radius: float, guess: float) -> float | None:
        """Newton's method on the secular equation, inside a bracket (Moré 1978)."""
        residual = residual.astype(float)
        low, high = EPS * self._unit, norm(self._transpose @ residual) / radius
        damping = guess
        for _ in range(DAMPING_TRIALS):
            if not low < damping < high:
                damping = math.sqrt(low * high)
            step, slope = self._damped_step(residual, damping)
            length = norm(step)
            if abs(length - radius) <= DAMPING_TOLERANCE * radius:
                return damping
            low, high = (damping, high) if length > radius else (low, damping)
            if slope > 0:
                # On logarithmic axes, where a widely spread spectrum makes the curve straight.
                rate = min(1.0, max(0.1, damping * slope / length**2))
                damping *= min(1e8, length / radius) ** (1 / rate)
        return high
