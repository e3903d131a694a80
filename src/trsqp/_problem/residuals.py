"""The norms of the KKT residuals: in scaled variables to steer by, and in the user's to report."""

import math
from dataclasses import dataclass

from trsqp._arrays import Array, at_most, full, largest, max_norm, namespace
from trsqp._cached import cached_property
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point


@dataclass(frozen=True)
class Residuals:
    """The residuals of ∇f + Jᵀ y + z = 0, for the nearest y and best z of the right signs."""

    point: Point
    multipliers: Array  # y
    violations: Array  # of each row, positive above its upper bound
    violation: float  # the largest
    complementarity: float  # the largest product of a multiplier and its row's distance
    lagrangian_gradient: Array  # ∇f + Jᵀ y
    distance: Array | None  # from each variable to the bound towards which that leads

    @classmethod
    def at(cls, point: Point, estimate: Array, bounds: Intervals, rows: Intervals) -> "Residuals":
        xp, y, complementarity = namespace(point.x), estimate, 0.0
        if rows.ranges.size:
            distance = xp.where(rows.lower < rows.upper, rows.distance(point.c, y), 0.0)
            is_bounded = distance < math.inf
            y = xp.where(is_bounded, y, 0.0)
            complementarity = max_norm(y * xp.where(is_bounded, distance, 0.0))
        gradient, violations = point.lagrangian_gradient(y), rows.violations(point.c)
        distance = None if bounds.is_free else bounds.distance(point.x, -gradient)
        return cls(point, y, violations, max_norm(violations), complementarity, gradient, distance)

    @cached_property
    def error(self) -> float:
        """Dual infeasibility and complementarity, both as changes in the objective."""
        lengths = self.point.magnitudes
        if self.distance is not None:
            lengths = namespace(lengths).minimum(lengths, self.distance)
        return max(max_norm(self.lagrangian_gradient * lengths), self.complementarity)

    @cached_property
    def difference_error(self) -> float:
        """How much of `error` may be that of finite differences."""
        if (errors := self.point.errors) is None:
            return 0.0
        return errors.gradient + float(abs(self.multipliers) @ errors.rows)

    @cached_property
    def stated_difference_error(self) -> float:
        """The error of differences in one entry of the gradient, in the user's units."""
        point, error = self.point, self.difference_error
        if point.errors is not None and point.errors.bounds is not None:
            return max_norm(point.errors.bounds.combined(self.multipliers) / point.units.scale)
        return error and error * largest(1 / (point.units.scale * point.magnitudes))

    @cached_property
    def optimality(self) -> float:
        """It is never less than finite differences can resolve."""
        return max(self.stated_error, self.stated_difference_error)

    @cached_property
    def stated_error(self) -> float:
        """`error` in the user's units, where a bound nearer than 1 takes over a residual."""
        scale = self.point.units.scale
        residual = self.lagrangian_gradient / scale
        if self.distance is not None:
            residual = residual * at_most(self.distance * scale, 1.0)
        return max(max_norm(residual), self.complementarity)

    @property
    def bound_multipliers(self) -> Array:
        """z, in the user's units."""
        x, scale = self.point.x, self.point.units.scale
        if self.distance is None:
            return full(x.shape[0], 0.0, x)
        is_near = (self.distance * scale < 1) | (self.distance < 1e-3 * self.point.magnitudes)
        return namespace(x).where(is_near, -self.lagrangian_gradient / scale, 0.0)
