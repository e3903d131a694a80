"""The KKT residuals of each member, and the figures that a result reports of them."""

import math
from typing import NamedTuple, Self

from trsqp._arrays import Array, namespace
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.state import Answer, Point
from trsqp._lockstep.vectors import max_norm, transposed_times
from trsqp._rules import larger, smaller


class Residuals(NamedTuple):
    """The residuals of ∇f + Jᵀ y + z = 0, for the nearest y and best z of the right signs."""

    point: Point
    gradient: Array
    multipliers: Array  # y
    violations: Array  # of each row, positive above its upper bound
    complementarity: Array  # the largest product of a multiplier and its row's distance
    lagrangian_gradient: Array  # ∇f + Jᵀ y
    distances: Array  # from each variable to the bound towards which that leads

    @classmethod
    def at(
        cls, interior: Interior, point: Point, gradient: Array, jacobian: Array, estimate: Array
    ) -> Self:
        xp, (bounds, rows) = namespace(gradient), interior.split(gradient.shape[1])
        gaps = xp.where(rows.is_movable, rows.distances(point.c, estimate), 0.0)
        y = xp.where(gaps < math.inf, estimate, 0.0)
        complementarity = max_norm(y * xp.where(gaps < math.inf, gaps, 0.0))
        residuals = gradient + transposed_times(jacobian, y)
        violations, distances = rows.violations(point.c), bounds.distances(point.x, -residuals)
        return cls(point, gradient, y, violations, complementarity, residuals, distances)

    def answer(self, magnitudes: Array) -> Answer:
        xp, point, residuals = namespace(magnitudes), self.point, self.lagrangian_gradient
        stationarity = max_norm(residuals * smaller(self.distances, 1.0))
        return Answer(
            point.x,
            point.f,
            self.gradient,
            point.c,
            self.multipliers,
            xp.where(self.distances < larger(magnitudes, 1.0), -residuals, 0.0),
            xp.maximum(stationarity, self.complementarity),
            max_norm(self.violations),
        )
