"""The normal step v: minimise ‖r + A v‖ within a radius."""

from typing import NamedTuple

from trsqp._arrays import Array, namespace, norm
from trsqp._cached import cached_property
from trsqp._linalg.factorisation import Factorisation, Factoriser
from trsqp._linalg.matrices import is_dense, only_columns
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS
from trsqp._models.box import Box
from trsqp._step.sphere import to_boundary

DOGLEG_REACH = 2.0  # beyond this many radii the Newton step is a poor guide to the direction
REFITS = 3  # each costs a factorisation
HINT = 0.1  # a damped step of this many radii makes the Newton step too long to be worth finding


class NormalStep(NamedTuple):
    v: Array
    damping: float  # the Levenberg-Marquardt parameter that gave v, or zero
    is_cut: bool  # by the radius


class NormalProblem:
    def __init__(self, factor: Factorisation, residual: Array, may_damp: bool) -> None:
        self._factor, self._residual, self._may_damp = factor, residual, may_damp

    @cached_property
    def _newton(self) -> Array:
        return self._factor.least_squares(self._residual)

    def _is_far(self, radius: float, damping: float) -> bool:
        """Whether the Newton step is out of reach. The last damping often tells, and in a large
        problem that saves a factorisation."""
        matrix = self._factor.matrix
        is_dear = damping > 0 and is_dense(matrix) and min(matrix.shape) > NULL_SPACE_COLUMNS
        if is_dear and norm(self._factor.least_squares(self._residual, damping)) > HINT * radius:
            return True
        return not norm(self._newton) <= DOGLEG_REACH * radius

    @cached_property
    def _cauchy(self) -> Array:
        """The minimiser along the steepest descent."""
        slope = self._factor.matrix.T @ self._residual
        image = norm(self._factor.matrix @ slope)
        ratio = norm(slope) / image if image > 0 else 0.0
        return -(ratio * ratio) * slope

    def _cauchy_within(self, radius: float) -> Array:
        length = norm(self._cauchy)
        return self._cauchy if length <= radius else self._cauchy * (radius / length)

    def linearised(self, v: Array) -> Array:
        return self._residual + self._factor.matrix @ v

    def solve(self, radius: float, damping_guess: float) -> NormalStep:
        if self._may_damp and self._is_far(radius, damping_guess):
            damping = self._factor.damping_for(self._residual, radius, damping_guess)
            if damping is not None:
                v = self._factor.least_squares(self._residual, damping)
                return NormalStep(v * min(1.0, radius / (norm(v) or radius)), damping, is_cut=True)
        if norm(self._newton) <= radius:
            return NormalStep(self._newton, 0.0, is_cut=False)
        corner = self._cauchy_within(radius)
        return NormalStep(to_boundary(corner, self._newton - corner, radius), 0.0, is_cut=True)

    def refit(self, v: Array, box: Box, radius: float, factorise: Factoriser) -> Array:
        """As `confine`. While that loses much, hold what is on the box and go on with the rest.

        These are the minor iterations of Lin and Moré (1999).
        """
        p = self.confine(v, box, radius)
        enough = (norm(self._residual) + norm(self.linearised(v))) / 2
        for _ in range(REFITS):
            residual, rest = self.linearised(p), radius - norm(p)
            if norm(residual) <= enough or not rest > 0:
                break
            is_free = (box.lower < p) & (p < box.upper)
            factor = factorise(only_columns(self._factor.matrix, is_free, p), fit=True)
            face = NormalProblem(factor, residual, self._may_damp)
            rest_of_box = Box(box.lower - p, box.upper - p)
            onward = face.confine(face.solve(rest, 0.0).v, rest_of_box, rest)
            p = box.clip(p + namespace(p).where(is_free, onward, 0.0))
        return p

    def confine(self, v: Array, box: Box, radius: float) -> Array:
        """The best point found on the projections of v, and of the steepest descent, on a box."""
        candidates = box.projections(v) + box.projections(self._cauchy_within(radius))
        return min(candidates, key=lambda candidate: norm(self.linearised(candidate)))
