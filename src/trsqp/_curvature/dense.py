"""SR1 and damped BFGS on a full matrix."""

from dataclasses import dataclass

from trsqp._arrays import Array, dot, norm
from trsqp._curvature.secant import damped, is_safe_divisor


@dataclass(frozen=True)
class DenseCurvature:
    update: str  # "sr1", "bfgs" or "identity"
    matrix: Array
    rescale: bool  # the matrix is still the identity, and takes its size from the first pair

    @property
    def form(self) -> tuple[object, ...]:
        """Equal for two models that can stand in for each other."""
        return self.update, None, type(self.matrix), self.matrix.dtype

    def updated(self, s: Array, y: Array) -> "DenseCurvature":
        if self.update == "identity":
            return self
        matrix = self.matrix
        if self.rescale and is_safe_divisor(s, y):
            matrix = matrix * (norm(y) / norm(s))
        bs = matrix @ s
        if self.update == "sr1":
            if is_safe_divisor(s, error := y - bs):
                matrix = matrix + _rank_one(s, error)
        elif is_safe_divisor(s, bs) and is_safe_divisor(s, y := damped(s, y, bs)):
            matrix = matrix - _rank_one(s, bs) + _rank_one(s, y)
        return DenseCurvature(self.update, matrix, rescale=False)


def _rank_one(s: Array, v: Array) -> Array:
    return v[:, None] * v / dot(s, v)
