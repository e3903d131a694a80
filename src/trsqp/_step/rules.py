"""How the penalty and the radius respond to a step: our rules, and the paper's."""

from trsqp._arrays import Array, full
from trsqp._models.weights import row_weights
from trsqp._problem.evaluator import Point
from trsqp._problem.limits import Limits
from trsqp._step.subproblem import NORMAL_SHARE, Step

ACCEPTED = 1e-8  # η_low: the least ratio of actual to predicted reduction
FAIR = 0.25
GOOD = 0.75
LEAST_NORMAL_SHARE = 0.1
PROGRESS_SHARE = 0.3  # of the predicted reduction, at least this is owed to feasibility


def least_penalty(step: Step) -> float:
    """Zero if the step makes no progress on the constraints, as at a feasible point."""
    return step.change / ((1 - PROGRESS_SHARE) * step.progress) if step.progress > 0 else 0.0


class AdaptiveRules:
    first_penalty = 0.0
    expansions = 6  # most longer steps tried in one iteration
    solves_exactly = True  # the subproblems, where that is cheap
    may_give_way = True  # to restoration, before the steps have stalled

    def weights(self, point: Point, rows: Limits, previous: Array | None) -> Array:
        return row_weights(point, rows, previous)

    def penalty(self, previous: float, step: Step, floor: float) -> float:
        """It sinks towards `floor`: one that is too large holds steps to a curved surface."""
        return max(floor, (previous + floor) / 2, least_penalty(step))

    def normal_share(self, share: float, is_undefined: bool) -> float:
        """The normal step is blind to the edge of the objective's domain, so there it gives way."""
        if is_undefined:
            return max(LEAST_NORMAL_SHARE, share / 2)
        return min(NORMAL_SHARE, 1.2 * share)

    def radius(self, radius: float, step: Step, ratio: float) -> float:
        if ratio >= FAIR:
            return max(radius, (3 if ratio >= GOOD else 2) * step.length)
        if ratio >= ACCEPTED:
            return min(radius, step.length) / 2
        # The minimiser of a parabola through the merit values at both ends of the step.
        return min(radius, step.length) * min(0.5, max(0.1, 0.5 / (1 - ratio)))


class PaperRules:
    """Cheng and Na (2024), Algorithm 3."""

    first_penalty = 1.0
    expansions = 0
    solves_exactly = False
    may_give_way = False

    def weights(self, point: Point, rows: Limits, previous: Array | None) -> Array:
        return full(point.c.shape[0], 1.0, point.x)

    def penalty(self, previous: float, step: Step, floor: float) -> float:
        return max(previous, least_penalty(step))

    def normal_share(self, share: float, is_undefined: bool) -> float:
        return NORMAL_SHARE

    def radius(self, radius: float, step: Step, ratio: float) -> float:
        if ratio < ACCEPTED:
            return radius / 2
        return min(2 * radius, 1e30) if ratio >= 0.3 else radius


Rules = AdaptiveRules | PaperRules
