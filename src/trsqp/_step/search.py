"""The steps of one iteration: the one that the radius allows, and longer ones while they pay."""

import math
from dataclasses import dataclass

from trsqp._arrays import norm
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Noise
from trsqp._rules import penalty_floor
from trsqp._step.attempt import Attempt, attempt, merit_of
from trsqp._step.curved import CurvedSubproblem
from trsqp._step.rules import Rules
from trsqp._step.subproblem import Region, Subproblem

EXCELLENT = 0.9  # from this ratio on, a longer step is tried before paying for new derivatives
EXPANSION = 4.0
STRAYED = 0.1  # of a step's length: this far from the rows, the objective may fall without limit


@dataclass(frozen=True)
class Search:
    evaluator: Evaluator
    rules: Rules
    corrections: int

    def run(
        self,
        subproblem: Subproblem | CurvedSubproblem,
        region: Region,
        gradient_scale: float,
        noise: Noise,
    ) -> tuple[Attempt, float]:
        """The best step tried, and the next radius."""
        model = subproblem.model
        floor = (
            penalty_floor(norm(model.multipliers), gradient_scale) if model.has_objective else 1.0
        )
        row_noise = 0.0 if noise.c is None else norm(model.weights * noise.c)

        def try_within(radius: float) -> Attempt:
            step = subproblem.solve(
                region._replace(radius=radius, penalty=max(region.penalty, floor))
            )
            penalty = self.rules.penalty(region.penalty, step, floor)
            allowance = 2 * (noise.f * model.has_objective + penalty * row_noise)
            return attempt(self.evaluator, model, step, penalty, allowance, self.corrections)

        radius, best = region.radius, try_within(region.radius)
        for _ in range(self.rules.expansions):
            if not (best.step.is_cut and best.ratio >= EXCELLENT) or best.is_lost_in_noise:
                break
            if _has_strayed(best, model.violation):
                break
            bolder = try_within(EXPANSION * radius)
            gain = merit_of(best.trial, bolder.penalty) - merit_of(bolder.trial, bolder.penalty)
            if not (bolder.ratio >= 0.5 and gain > 0) or _has_strayed(bolder, model.violation):
                return best, 1.5 * radius
            radius, best = EXPANSION * radius, bolder
        return best, self.rules.radius(radius, best.step, best.ratio)


def _has_strayed(tried: Attempt, violation: float) -> bool:
    reached = math.inf if tried.trial is None else norm(tried.trial.residual)
    return reached > violation + STRAYED * tried.step.length
