"""SR1 and damped BFGS on a full matrix."""

import math
from dataclasses import dataclass

from trsqp._arrays import Array, dot, identity, namespace, norm
from trsqp._curvature.secant import damped, is_safe_divisor
from trsqp._linalg.matrices import diagonal

STALE = 4.0  # times the measured curvature
FLAT = 1e-3  # of the mean curvature


@dataclass(frozen=True)
class DenseCurvature:
    update: str  # "sr1", "bfgs" or "identity"
    matrix: Array
    rescale: bool  # it is still a multiple of the identity, and takes its size from the first pair

    @property
    def form(self) -> tuple[object, ...]:
        """Equal for two models that can stand in for each other."""
        return self.update, None, type(self.matrix), self.matrix.dtype

    def stretched(self, ratio: Array) -> "DenseCurvature":
        """The model for variables whose scales are `ratio` times as large."""
        if self.update == "identity":
            return self
        return DenseCurvature(self.update, ratio[:, None] * self.matrix * ratio, self.rescale)

    def overstates(self, curvatures: Array) -> bool:
        """Whether its diagonal is typically far above the one that these would give it."""
        xp, own = namespace(curvatures), abs(diagonal(self.matrix))
        is_known = (curvatures > 0) & (own > 0)
        logarithms = xp.log(xp.where(is_known, own / self._entries(curvatures), 1.0))
        count = int(xp.count_nonzero(is_known))
        return self.update != "identity" and float(xp.sum(logarithms)) >= count * math.log(STALE)

    def with_diagonal(self, curvatures: Array) -> "DenseCurvature":
        if self.update == "identity" or not (n := curvatures.shape[0]):
            return self
        matrix = identity(n, curvatures) * self._entries(curvatures)
        return DenseCurvature(self.update, matrix, rescale=False)

    def _entries(self, curvatures: Array) -> Array:
        """Where the `curvatures` are next to zero, a small part of their mean stands in."""
        xp = namespace(curvatures)
        if not (mean := float(xp.mean(curvatures))) > 0:
            mean = float(xp.mean(abs(diagonal(self.matrix))))
        return xp.where(curvatures > FLAT**2 * mean, curvatures, FLAT * mean)

    def updated(self, s: Array, y: Array) -> "DenseCurvature":
        if self.update == "identity":
            return self
        matrix = self.matrix
        if self.rescale and is_safe_divisor(s, y):
            matrix = identity(s.shape[0], s) * (norm(y) / norm(s))
        bs = matrix @ s
        if self.update == "sr1":
            if is_safe_divisor(s, error := y - bs):
                matrix = matrix + _rank_one(s, error)
        elif is_safe_divisor(s, bs) and is_safe_divisor(s, y := damped(s, y, bs)):
            matrix = matrix - _rank_one(s, bs) + _rank_one(s, y)
        return DenseCurvature(self.update, matrix, rescale=False)


def _rank_one(s: Array, v: Array) -> Array:
    return v[:, None] * v / dot(s, v)
