"""The secular equation of a diagonal trust-region problem (Moré and Sorensen 1983)."""

import math

from trsqp._arrays import Array, dot, largest

TOLERANCE = 1e-2  # on the length: the radius itself is a guess
MAX_ITERATIONS = 30


def boundary_shift(curvatures: Array, slopes: Array, radius: float) -> float:
    """The least σ ≥ 0 for which ‖slopes / (curvatures + σ)‖ is at most about `radius`.

    The curvatures are positive. Newton's method on the reciprocal of the length rises to the
    root monotonically, from a start at which one component alone fills the region.
    """
    slopes = slopes / radius
    shift = max(0.0, largest(abs(slopes) - curvatures))
    for _ in range(MAX_ITERATIONS):
        shifted = curvatures + shift
        step = slopes / shifted
        squared = dot(step, step)
        if not squared > (1 + TOLERANCE) ** 2:
            break
        shift += (math.sqrt(squared) - 1) * squared / dot(step, step / shifted)
    return shift
