"""The KKT residuals of the problem as its author stated it. No scaling of ours enters here."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, at_most, full, max_norm, namespace
from trsqp._problem.evaluator import Point
from trsqp._problem.limits import Limits


class Residuals(NamedTuple):
    optimality: float  # the larger of stationarity and complementarity
    violation: float
    multipliers: Array
    bound_multipliers: Array


def kkt_residuals(point: Point, estimate: Array, bounds: Limits, rows: Limits) -> Residuals:
    """Residuals of ∇f + Jᵀ y + z = 0, for the nearest y and the best z that have lawful signs."""
    xp = namespace(point.x)
    y, complementarity = estimate, 0.0
    if rows.ranges.size:
        room = xp.where(rows.lower < rows.upper, rows.room(point.c, y), 0.0)
        y = xp.where(room < math.inf, y, 0.0)
        complementarity = max_norm(y * xp.where(room < math.inf, room, 0.0))
    residual = point.lagrangian_gradient(y)
    if bounds.is_free:
        z = full(point.x.shape[0], 0.0, point.x)
    else:
        # A bound nearer than 1 trades the residual for a smaller complementarity error.
        room = at_most(bounds.room(point.x, -residual), 1.0)
        z, residual = xp.where(room < 1, -residual, 0.0), residual * room
    optimality = max(max_norm(residual), complementarity, point.gradient_error)
    return Residuals(optimality, max_norm(rows.excess(point.c)), y, z)
