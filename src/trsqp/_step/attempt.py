"""Try a step on the real problem: the merit function, the ratio and second-order corrections."""

import math
from collections.abc import Callable
from typing import NamedTuple

from trsqp._arrays import Array, dot, epsilon, namespace, norm
from trsqp._models.model import Model, Trial
from trsqp._problem.evaluator import Evaluator
from trsqp._rules import GOOD, ROUND_OFF, WORTHWHILE, ratio_of
from trsqp._step.subproblem import Step

PULLS = 8  # most corrections of a step that breaks a kept row


class Attempt(NamedTuple):
    step: Step
    trial: Trial | None  # None if the step was not worth an evaluation
    penalty: float
    ratio: float
    is_lost_in_noise: bool

    @property
    def is_undefined(self) -> bool:
        """Whether the step left the functions' domain."""
        return self.ratio == -math.inf and self.trial is not None


def merit_of(trial: Trial | None, penalty: float) -> float:
    merit = math.inf if trial is None else trial.objective + penalty * norm(trial.residual)
    return merit if math.isfinite(merit) else math.inf


def attempt(
    evaluator: Evaluator, model: Model, step: Step, penalty: float, noise: float, corrections: int
) -> Attempt:
    """`noise` is that of the merit function, where it is more than round-off."""

    def evaluate(p: Array) -> Trial:
        return model.measure(evaluator.values(model.position(p)), p)

    merit = model.objective + penalty * model.violation
    predicted = penalty * step.progress - step.change
    terms = abs(model.objective) + penalty * (model.violation + model.residual_terms)
    noise += ROUND_OFF * epsilon(step.p) * terms
    if not (0 < step.length < math.inf and predicted + noise > 0):
        return Attempt(step, None, penalty, -math.inf, is_lost_in_noise=True)

    p, trial = step.p, evaluate(step.p)
    if model.setting.rows.kept is not None:
        p, trial = _pulled_inside(model, step, trial, evaluate)
    reached = merit_of(trial, penalty)
    for _ in range(corrections):
        if ratio_of(merit - reached, predicted, noise) >= GOOD or reached == math.inf:
            break
        # What the constraints' curvature added. Undoing it moves the objective by y · error.
        error = trial.residual - step.linearised
        hoped = trial.objective + penalty * (model.violation - step.progress)
        hoped += dot(model.multipliers, error) if model.has_objective else 0.0
        if not hoped < min(merit + noise, reached - WORTHWHILE * predicted):
            break
        correction = model.factor.least_squares(error, step.damping)
        if not norm(correction) <= step.length:
            break
        corrected = p + correction if model.box is None else model.box.clip(p + correction)
        candidate = evaluate(corrected)
        if not (there := merit_of(candidate, penalty)) < reached:
            break
        p, trial, reached = corrected, candidate, there
    ratio = ratio_of(merit - reached, predicted, noise)
    step = step if p is step.p else step._replace(p=p)
    return Attempt(step, trial, penalty, ratio, is_lost_in_noise=predicted <= noise)


def _pulled_inside(
    model: Model, step: Step, trial: Trial, evaluate: Callable[[Array], Trial]
) -> tuple[Array, Trial]:
    """Along a curved kept row every straight step leaves the domain. Bend it back."""
    p, xp, longest = step.p, namespace(step.p), step.length
    for _ in range(PULLS):
        if math.isfinite(trial.objective):
            break
        error = xp.where(model.setting.rows.kept & xp.isfinite(trial.residual), trial.residual, 0.0)
        correction = model.factor.least_squares(error)
        if not 0 < norm(correction) < longest:
            break
        p = p + correction if model.box is None else model.box.clip(p + correction)
        trial, longest = evaluate(p), norm(correction)
    return p, trial
