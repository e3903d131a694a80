"""Factorisation of a large dense A on the host, through A Aᵀ or, if that is smaller, Aᵀ A.

Forming A Aᵀ squares the condition number. Iterative refinement wins the accuracy back, and a
small shift makes rank loss harmless. The work is done in float64, whatever the problem's dtype.
"""

import math

import numpy as np
from scipy.linalg.blas import dtrsv

from trsqp._arrays import Array, dot, norm
from trsqp._cached import cached_property
from trsqp._linalg.elimination import Solve
from trsqp._linalg.memory import require_room
from trsqp._linalg.secular import find_damping

EPS = float(np.finfo(float).eps)
RANK_LOSS_SHIFT = 1e3 * EPS  # relative to the longest row
REFINEMENTS = 6
REFINED = 1e-13  # a relative residual that is not worth another solve
INCONSISTENT = 1e-2  # the part of a residual that is left when rows contradict each other


class NormalEquations:
    null_space = None

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self._a = matrix.astype(float, copy=False)
        self._transpose = self._a.T
        rows = self._rows()
        require_room(
            "J Jᵀ", (len(rows),) * 2, "Give the Jacobian as a sparse matrix or an operator."
        )
        self._gram = rows @ rows.T
        self._diagonal = self._gram.diagonal()
        self._scale = float(self._diagonal.max()) or 1.0
        self._damped: tuple[float, Solve] | None = None

    def _rows(self) -> np.ndarray:
        return self._a

    @property
    def _unit(self) -> float:
        """The diagonal entry beside which a shift counts as tiny."""
        return self._scale

    def _spread(self, shift: float) -> Array | float:
        return shift

    def _cholesky(self, shift: Array | float, least_pivot: float) -> Solve | None:
        """None unless each pivot is above `least_pivot` times its diagonal entry."""
        shifted = self._gram
        if np.any(shift):
            shifted = shifted.copy()  # threads that go on from one state share the product
            np.fill_diagonal(shifted, self._diagonal + shift)
        try:
            upper = np.linalg.cholesky(shifted.T).T
        except np.linalg.LinAlgError:
            return None
        if not (upper.diagonal() ** 2 > least_pivot * self._diagonal).all():
            return None
        # trsv runs on one thread, so SciPy's thread pool never wakes to fight with NumPy's.
        return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1))

    @cached_property
    def _undamped(self) -> Solve:
        return self._cholesky(0.0, RANK_LOSS_SHIFT) or self._shifted(RANK_LOSS_SHIFT * self._unit)

    def _shifted(self, shift: float) -> Solve:
        while (solve := self._cholesky(self._spread(shift), 0.0)) is None:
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
        def measure(damping: float) -> tuple[float, float]:
            step, slope = self._damped_step(residual.astype(float), damping)
            return norm(step), slope

        highest = norm(self._transpose @ residual) / radius
        return find_damping(measure, radius, guess, EPS * self._unit, highest)


class TallNormalEquations(NormalEquations):
    """Aᵀ (A Aᵀ + σ I)⁻¹ = (Aᵀ A + σ I)⁻¹ Aᵀ, and here the second matrix is the smaller.

    Columns have no weights, so a few may be far longer than the rest. A shift that suits those
    would hide the others' weak directions, and each gets the least that covers its own round-off.
    """

    def _rows(self) -> np.ndarray:
        return self._transpose

    @cached_property
    def _unit(self) -> float:
        used = self._diagonal[self._diagonal > 0]
        return float(np.median(used)) if used.size else 1.0

    def _spread(self, shift: float) -> Array:
        return np.maximum(shift, RANK_LOSS_SHIFT * self._diagonal)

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
