"""The factorisation's operations for an operator, by conjugate gradients."""

from collections.abc import Callable

from trsqp._arrays import Array, dot, epsilon
from trsqp._linalg.operator import Operator

Map = Callable[[Array], Array]

SWEEPS = 10  # iterations for each dimension; round-off spoils the finite termination of CG


class Iterative:
    null_space = None

    def __init__(self, matrix: Operator) -> None:
        self.matrix = matrix
        self._transpose = matrix.T
        self._precondition = matrix.preconditioner or _unchanged

    def project(self, v: Array) -> Array:
        return _cgls(self._transpose, v, _unchanged, self._precondition)[1]

    def multipliers(self, gradient: Array) -> Array:
        return _cgls(self._transpose, gradient, _unchanged, self._precondition)[0]

    def least_squares(self, residual: Array, damping: float = 0.0) -> Array:
        return _cgls(self.matrix, residual, self._precondition, _unchanged)[0]

    def damping_for(self, residual: Array, radius: float, guess: float) -> float | None:
        return None  # each trial would cost a whole solve, and the dogleg costs none


def _unchanged(v: Array) -> Array:
    return v


def _cgls(matrix: Operator, offset: Array, weigh: Map, precondition: Map) -> tuple[Array, Array]:
    """The u that minimises r · weigh(r) for r = offset + matrix @ u, and that r.

    The tests are those of Paige and Saunders (1982): a small residual, or one that
    is nearly orthogonal to the columns. The second also ends singular and inconsistent systems.
    """
    transpose, tolerance = matrix.T, (100 * epsilon(offset)) ** 2
    residual, weighted = offset, weigh(offset)
    gradient = transpose @ weighted
    direction = -precondition(gradient)
    slope, u = -dot(gradient, direction), 0 * gradient
    first = size = dot(residual, weighted)
    stiffness = 0.0  # grows towards the squared norm of the preconditioned matrix
    for _ in range(SWEEPS * min(matrix.shape)):
        if not (size > tolerance * first and slope > tolerance * stiffness * size):
            break
        image = matrix @ direction
        weighted_image = weigh(image)
        curvature = dot(image, weighted_image)
        if not curvature > 0:
            break
        length, stiffness = slope / curvature, max(stiffness, curvature / slope)
        u, residual = u + length * direction, residual + length * image
        weighted = weighted + length * weighted_image
        gradient = transpose @ weighted
        descent = -precondition(gradient)
        previous, slope, size = slope, -dot(gradient, descent), dot(residual, weighted)
        direction = descent + (slope / previous) * direction
    return u, residual
