"""The box in which the variables and slacks w = (x, s) of the barrier problem live.

A constraint with lower < upper gets a slack: c(x) − s = 0, with the bounds moved to s. Quantities
that belong to a bound are 2 × len(w) arrays, lower bounds first.
"""

import math

import numpy as np

from trsqp._arrays import Array, at_least, clip, epsilon, indices, namespace, pair, placed
from trsqp._problem.intervals import Intervals
from trsqp._problem.units import Units

MARGIN = 0.1  # how far inside a bound a start on or beyond it is put


class Interior:
    def __init__(self, bounds: Intervals, rows: Intervals) -> None:
        xp = self._xp = namespace(bounds.lower)
        self._rows, self._taken = rows, indices(rows.ranges, bounds.lower)
        self.lower = xp.concat([bounds.lower, self.of_slacks(rows.lower)])
        self.upper = xp.concat([bounds.upper, self.of_slacks(rows.upper)])
        self.is_movable = has_interior(self.lower, self.upper)
        self.is_limited = xp.isfinite(pair(self.lower, self.upper)) & self.is_movable
        sides = xp.astype(self.is_limited, self.lower.dtype)
        self.open_side = sides[0, :] - sides[1, :]  # ±1 for an entry with a lone bound
        self.count = int(xp.count_nonzero(self.is_limited))
        self._inner = inner_limits(self.lower, self.upper, 0.0)

    def of_slacks(self, per_row: Array) -> Array:
        if isinstance(per_row, np.ndarray):
            return per_row[self._taken]
        return self._xp.take(per_row, self._taken)

    def targets(self, slacks: Array) -> Array:
        """The value that each constraint is to take."""
        return placed(slacks, self._rows.ranges, self._rows.lower)

    def gaps(self, w: Array) -> Array:
        """Distances to the bounds; infinite where there is none."""
        gaps = pair(w - self.lower, self.upper - w)
        return self._xp.where(self.is_limited, gaps, math.inf)

    def logarithms(self, w: Array) -> Array:
        """For each entry, the sum of the logarithms of its gaps; not a number outside the box."""
        gaps = pair(w - self.lower, self.upper - w)
        logs = self._xp.log(self._xp.where(self.is_limited, gaps, 1.0))
        return logs[0, :] + logs[1, :]

    def confine(self, w: Array) -> Array:
        """Undoes the round-off that would put a point on a bound."""
        return clip(w, *self._inner)


def inside(x: Array, bounds: Intervals, units: Units, near: float, margin: float) -> Array:
    """x, with the entries that are `near` a bound or beyond it put `margin` inside."""
    if bounds.is_free:
        return x
    lower, upper = inner_limits(bounds.lower, bounds.upper, near, units.origin)
    moved = clip(x, *inner_limits(bounds.lower, bounds.upper, margin, units.origin))
    return namespace(x).where((lower <= x) & (x <= upper), x, moved)


def has_interior(lower: Array, upper: Array) -> Array:
    """False where the bounds are equal, or so close that the entry counts as fixed."""
    size = namespace(lower).minimum(abs(lower), abs(upper))
    return ~(upper - lower <= 16 * epsilon(lower) * size) | (size == math.inf)


def inner_limits(
    lower: Array, upper: Array, margin: float, origin: Array | float = 0.0
) -> tuple[Array, Array]:
    """The bounds, moved inwards by a relative margin (Wächter and Biegler 2006)."""
    xp, movable = namespace(lower), has_interior(lower, upper)
    tiny = xp.finfo(lower.dtype).smallest_normal ** 0.4

    def inset(limit: Array) -> Array:
        wanted = margin * xp.minimum(at_least(abs(limit - origin), 1.0), upper - lower)
        least = at_least(2 * epsilon(limit) * abs(limit), tiny)
        return xp.where(xp.isfinite(limit) & movable, xp.maximum(wanted, least), 0.0)

    return lower + inset(lower), upper - inset(upper)
