"""How the penalty and the radius respond to a step: our rules, and the paper's."""

from trsqp._step.subproblem import Step

ACCEPTED = 1e-8  # η_low: the least ratio of actual to predicted reduction
FAIR = 0.25
GOOD = 0.75
NORMAL_SHARE = 0.8  # ν: the normal step leaves the rest of the radius to the tangential one
LEAST_NORMAL_SHARE = 0.1
PROGRESS_SHARE = 0.3  # of the predicted reduction, at least this is owed to feasibility


def least_penalty(step: Step) -> float:
    """Zero if the step makes no progress on the constraints, as at a feasible point."""
    return step.change / ((1 - PROGRESS_SHARE) * step.progress) if step.progress > 0 else 0.0


class AdaptiveRules:
    is_adaptive = True
    first_penalty = 0.0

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

    is_adaptive = False
    first_penalty = 1.0

    def penalty(self, previous: float, step: Step, floor: float) -> float:
        return max(previous, least_penalty(step))

    def normal_share(self, share: float, is_undefined: bool) -> float:
        return NORMAL_SHARE

    def radius(self, radius: float, step: Step, ratio: float) -> float:
        if ratio < ACCEPTED:
            return radius / 2
        return min(2 * radius, 1e30) if ratio >= 0.3 else radius


Rules = AdaptiveRules | PaperRules
