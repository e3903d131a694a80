"""The safeguards that dense and limited-memory updates share.

Here s is a step, y the change in the Lagrangian's gradient along it, and B the current model.
"""

import math

from trsqp._arrays import Array, dot, epsilon, norm

DAMPING = 0.2  # δ of Powell (1978)


def damped(s: Array, y: Array, bs: Array) -> Array:
    """y, moved towards B s until s · y ≥ δ s · B s, which keeps BFGS positive definite."""
    sy, sbs = dot(s, y), dot(s, bs)
    if sy >= DAMPING * sbs:
        return y
    weight = (1 - DAMPING) * sbs / (sbs - sy)
    return weight * y + (1 - weight) * bs


def is_safe_divisor(s: Array, v: Array) -> bool:
    """Whether v vᵀ / (s · v) is well defined (Nocedal and Wright 2006)."""
    return math.inf > abs(dot(s, v)) > math.sqrt(epsilon(s)) * norm(s) * norm(v)
