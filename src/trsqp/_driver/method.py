"""One trust-region iteration: try a step, then move or shrink the region."""

import math
from typing import NamedTuple

from trsqp._curvature import Curvature, initial_curvature
from trsqp._driver.iterate import Iterate
from trsqp._driver.tolerances import Tolerances
from trsqp._linalg.matrices import Matrix, is_finite
from trsqp._models.barrier import BarrierModel
from trsqp._models.model import Model, Setting
from trsqp._models.restoration import RestorationModel
from trsqp._models.weights import row_weights
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator, Point
from trsqp._step.attempt import Attempt
from trsqp._step.curved import CurvedSubproblem, needs_curvature
from trsqp._step.rules import ACCEPTED, AdaptiveRules, PaperRules, Rules
from trsqp._step.search import Search
from trsqp._step.subproblem import Subproblem

FORCING = 0.05  # CG cuts its residual by this factor, and near a solution by the KKT error


class Outcome(NamedTuple):
    iterate: Iterate
    attempt: Attempt
    accepted: bool


class Method:
    def __init__(self, evaluator: Evaluator, options: Options, setting: Setting) -> None:
        self.evaluator, self.options, self.setting = evaluator, options, setting
        self.rules: Rules = PaperRules() if options.rules == "paper" else AdaptiveRules()
        self._search = Search(evaluator, self.rules, options.corrections)

    def advance(self, iterate: Iterate) -> Outcome:
        subproblem, controls = iterate.subproblem or self.subproblem(iterate), iterate.controls
        tried, radius = self._search.run(subproblem, controls.region, iterate.unit)
        iterate = iterate.adjusted(
            radius=radius,
            normal_share=self.rules.normal_share(controls.normal_share, tried.is_undefined),
            damping=tried.step.damping,
            cg_iterations=controls.cg_iterations + tried.step.cg_iterations,
        )
        if tried.trial is not None and tried.ratio >= ACCEPTED:
            point = self.evaluator.linearise(tried.trial.values, not iterate.model.point.is_rough)
            if point.has_finite_derivatives:
                return Outcome(self._move(iterate, tried, point), tried, accepted=True)
            tried = tried._replace(ratio=-math.inf)
            iterate = iterate.adjusted(
                radius=self.rules.radius(controls.radius, tried.step, tried.ratio)
            )
        if tried.is_lost_in_noise and isinstance(model := iterate.model, BarrierModel):
            # x has nowhere to go, but the duals may: they follow μ.
            return Outcome(iterate.on(model.recentred()), tried, accepted=False)
        return Outcome(iterate._replace(subproblem=subproblem), tried, accepted=False)

    def subproblem(self, iterate: Iterate) -> Subproblem | CurvedSubproblem:
        model, curvature, exactly = iterate.model, iterate.curvature, self.rules.is_adaptive
        if isinstance(model, RestorationModel):
            if curvature is not None and iterate.controls.is_curved:
                return CurvedSubproblem(model, curvature.matrix)
            return Subproblem(model, None, exactly, 0.0)
        error = model.kkt.optimality / iterate.unit
        # The last step need only take the error a little below the aim.
        enough = 0.1 * Tolerances.of(self.options, model.weights).optimality_aim / (error or 1.0)
        accuracy = min(FORCING, max(error, enough))
        return Subproblem(model, self._hessian(model, curvature), exactly, accuracy)

    def _hessian(self, model: Model, curvature: Curvature | None) -> Matrix:
        if curvature is None:
            exact = self.evaluator.hessian(model.point.x, model.kkt.multipliers)
            if is_finite(exact):
                return exact
            curvature = initial_curvature(self.options, model.point.x)
        return curvature.matrix

    def _move(self, iterate: Iterate, tried: Attempt, point: Point) -> Iterate:
        old, curvature, controls = iterate.model, iterate.curvature, iterate.controls
        scale = min(1.0, max(controls.scale, point.gradient_size))
        model, is_curved = self._model_at(point, old, tried, scale), False
        if curvature is not None:
            if not model.has_objective:
                is_curved = needs_curvature(old, curvature.matrix, tried.step.p, model.violation)
            curvature = curvature.updated(point.x - old.point.x, model.gradient_change(old.point))
        controls = controls._replace(penalty=tried.penalty, scale=scale, is_curved=is_curved)
        return Iterate(model, curvature, controls)

    def _model_at(self, point: Point, old: Model, tried: Attempt, scale: float) -> Model:
        weights = old.weights  # restoration keeps them, so that its one measure only ever falls
        if self.rules.is_adaptive and old.has_objective:
            weights = row_weights(point, self.setting.rows, weights)
        if isinstance(old, BarrierModel) and tried.trial is not None:
            return old.moved(point, weights, tried.trial.slacks, tried.step.aim, point.unit(scale))
        return type(old)(self.setting, point, weights)
