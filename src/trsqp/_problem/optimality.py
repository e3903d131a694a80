"""The KKT residuals: free of units for the method, and as the problem's author stated it."""

import math
from dataclasses import dataclass

from trsqp._arrays import Array, at_most, dot, full, largest, max_norm, namespace
from trsqp._cached import cached_property
from trsqp._problem.limits import Limits
from trsqp._problem.point import Point


@dataclass(frozen=True)
class Residuals:
    """Of ∇f + Jᵀ y + z = 0, for the nearest y and the best z that have lawful signs."""

    point: Point
    multipliers: Array  # y
    excess: Array  # of each row over its limits
    violation: float  # the largest
    row_room: Array | None  # from each row to the limit at which its multiplier holds it
    complementarity: float  # the largest product of the two
    slope: Array  # ∇f + Jᵀ y
    room: Array | None  # from each variable to the bound towards which that leads

    @classmethod
    def at(cls, point: Point, estimate: Array, bounds: Limits, rows: Limits) -> "Residuals":
        xp, y, row_room, complementarity = namespace(point.x), estimate, None, 0.0
        if rows.ranges.size:
            row_room = xp.where(rows.lower < rows.upper, rows.room(point.c, y), 0.0)
            is_limited = row_room < math.inf
            y, row_room = xp.where(is_limited, y, 0.0), xp.where(is_limited, row_room, 0.0)
            complementarity = max_norm(y * row_room)
        slope, excess = point.lagrangian_gradient(y), rows.excess(point.c)
        room = None if bounds.is_free else bounds.room(point.x, -slope)
        return cls(point, y, excess, max_norm(excess), row_room, complementarity, slope, room)

    @cached_property
    def gains(self) -> Array:
        """What each variable's slope promises, over one magnitude or as far as its bound."""
        lengths = self.point.magnitudes
        if self.room is not None:
            lengths = namespace(lengths).minimum(lengths, self.room)
        return abs(self.slope) * lengths

    @cached_property
    def error(self) -> float:
        """Stationarity and complementarity, in the units of the objective alone."""
        return max(largest(self.gains), self.complementarity)

    @property
    def price(self) -> float:
        """What the violation has taken off the objective, to first order."""
        return dot(abs(self.multipliers), abs(self.excess))

    @cached_property
    def blur(self) -> float:
        """How much of that may be the error of finite differences."""
        if (errors := self.point.errors) is None:
            return 0.0
        return errors.gradient + float(abs(self.multipliers) @ errors.rows)

    @cached_property
    def stated_blur(self) -> float:
        """The same for one entry of the gradient, in the user's units."""
        point = self.point
        return self.blur and self.blur * largest(1 / (point.units.scale * point.magnitudes))

    @cached_property
    def optimality(self) -> float:
        """The same in the user's units, where a bound nearer than 1 takes over a residual."""
        scale = self.point.units.scale
        residual = self.slope / scale
        if self.room is not None:
            residual = residual * at_most(self.room * scale, 1.0)
        return max(max_norm(residual), self.complementarity, self.stated_blur)

    @property
    def bound_multipliers(self) -> Array:
        """z, in the user's units."""
        x, scale = self.point.x, self.point.units.scale
        if self.room is None:
            return full(x.shape[0], 0.0, x)
        return namespace(x).where(self.room * scale < 1, -self.slope / scale, 0.0)
