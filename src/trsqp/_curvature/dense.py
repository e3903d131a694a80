"""SR1 and damped BFGS on a full matrix."""

from dataclasses import dataclass

from trsqp._arrays import Array, dot, identity, norm
from trsqp._curvature.secant import damped, is_safe_divisor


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
        """For variables whose scales are `ratio` times as large."""
        if self.update == "identity":
            return self
        return DenseCurvature(self.update, ratio[:, None] * self.matrix * ratio, self.rescale)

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
