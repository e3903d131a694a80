"""Where a ray leaves the trust region."""

import math

from trsqp._arrays import Array, dot, norm


def to_boundary(start: Array, direction: Array, radius: float) -> Array:
    """The point of length `radius` on the ray from `start`, which is inside."""
    length = norm(direction)
    if not (0 < length < math.inf and radius > 0):
        return start
    unit, inside = direction / length, start / radius
    along, room = dot(inside, unit), max(0.0, 1 - dot(inside, inside))
    root = math.sqrt(along * along + room)
    distance = room / (root + along) if along > 0 else root - along  # neither form cancels
    return start + (distance * radius) * unit
