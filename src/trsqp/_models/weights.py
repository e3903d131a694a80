"""Weights that give the constraints comparable sizes, whatever their units."""

from trsqp._arrays import Array, clip, namespace
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point

FARTHEST = 10.0  # a nearly flat row counts as at most this many ‖x‖ away from its root
LAG = 100.0  # how far a row's gradient shrinks before its weight follows


def row_weights(point: Point, rows: Intervals, previous: Array | None) -> Array:
    """About the reciprocal of each row's length, so that a weighted residual is a distance.

    Weights fall at once and rise reluctantly, as in Moré (1978): a merit function
    that changes at every point cannot prevent a cycle.
    """
    xp = namespace(point.x)
    sizes = xp.maximum(point.row_norms, abs(rows.violations(point.c)) / (FARTHEST * point.size))
    is_scalable = sizes > xp.finfo(sizes.dtype).smallest_normal ** 0.5
    weights = 1 / xp.where(is_scalable, sizes, 1.0)
    if previous is None:
        return weights
    return xp.where(is_scalable, clip(previous, weights / LAG, weights), previous)
