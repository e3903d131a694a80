"""The secular equation of a trust-region problem (Moré and Sorensen 1983)."""

import math
from collections.abc import Callable

from trsqp._arrays import Array, dot, largest

TOLERANCE = 1e-2  # on the length: the radius itself is a guess
MAX_ITERATIONS = 30
DAMPING_TRIALS = 8
DAMPING_TOLERANCE = 0.4  # where each trial costs a factorisation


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


def find_damping(
    measure: Callable[[float], tuple[float, float]],
    radius: float,
    damping: float,
    low: float,
    high: float,
) -> float:
    """Newton's method from a first `damping`, inside a bracket (Moré 1978).

    `measure` gives the step's length, and the rate at which half its square falls.
    """
    for _ in range(DAMPING_TRIALS):
        if not low < damping < high:
            damping = math.sqrt(low * high)
        length, slope = measure(damping)
        if abs(length - radius) <= DAMPING_TOLERANCE * radius:
            return damping
        low, high = (damping, high) if length > radius else (low, damping)
        if slope > 0:
            # On logarithmic axes, where a widely spread spectrum makes the curve straight.
            rate = min(1.0, max(0.1, damping * slope / length**2))
            damping *= min(1e8, length / radius) ** (1 / rate)
    return high
