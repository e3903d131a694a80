"""How the penalty and the radius respond to a step: our rules, and the paper's."""

from trsqp._arrays import Array, full
from trsqp._models.weights import row_weights
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point
from trsqp._rules import (
    ACCEPTED,
    NORMAL_SHARE,
    least_penalty,
    next_normal_share,
    next_penalty,
    next_radius,
)
from trsqp._step.subproblem import Step


class AdaptiveRules:
    first_penalty = 0.0
    expansions = 6  # most longer steps tried in one iteration
    solves_exactly = True  # the subproblems, where that is cheap
    may_give_way = True  # to a recovery, before the steps have stalled

    def weights(self, point: Point, rows: Intervals, previous: Array | None) -> Array:
        return row_weights(point, rows, previous)

    def penalty(self, previous: float, step: Step, floor: float) -> float:
        return next_penalty(previous, step.change, step.progress, floor)

    def normal_share(self, share: float, is_undefined: bool) -> float:
        return next_normal_share(share, is_undefined)

    def radius(self, radius: float, step: Step, ratio: float) -> float:
        return next_radius(radius, step.length, ratio)


class PaperRules:
    """Cheng and Na (2024), Algorithm 3."""

    first_penalty = 1.0
    expansions = 0
    solves_exactly = False
    may_give_way = False

    def weights(self, point: Point, rows: Intervals, previous: Array | None) -> Array:
        return full(point.c.shape[0], 1.0, point.x)

    def penalty(self, previous: float, step: Step, floor: float) -> float:
        return max(previous, least_penalty(step.change, step.progress))

    def normal_share(self, share: float, is_undefined: bool) -> float:
        return NORMAL_SHARE

    def radius(self, radius: float, step: Step, ratio: float) -> float:
        if ratio < ACCEPTED:
            return radius / 2
        return min(2 * radius, 1e30) if ratio >= 0.3 else radius


Rules = AdaptiveRules | PaperRules
