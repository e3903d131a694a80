"""One trust-region iteration: try a step, then move or shrink the region."""

import math
from typing import NamedTuple

from trsqp._arrays import epsilon, norm
from trsqp._curvature import Curvature, initial_curvature
from trsqp._driver.iterate import Iterate, Phase
from trsqp._linalg.matrices import Matrix, is_finite
from trsqp._models.barrier import BarrierModel
from trsqp._models.model import Model, Setting
from trsqp._models.restoration import RestorationModel
from trsqp._models.weights import row_weights
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator, Point
from trsqp._step.attempt import Attempt, attempt, merit_of
from trsqp._step.curved import CurvedSubproblem, curved_violation
from trsqp._step.rules import ACCEPTED, AdaptiveRules, PaperRules, Rules
from trsqp._step.subproblem import Subproblem
from trsqp._tune import T

EXCELLENT = T("exc", 0.9)  # from this ratio on, a longer step is tried before paying for new derivatives
EXPANSION = T("exp", 4.0)
EXPANSIONS = int(T("nexp", 4))

SLOW = T("slow", 0.2)

AnySubproblem = Subproblem | CurvedSubproblem


class Outcome(NamedTuple):
    iterate: Iterate
    attempt: Attempt
    accepted: bool


class Method:
    def __init__(self, evaluator: Evaluator, options: Options, setting: Setting) -> None:
        self.evaluator, self.options, self.setting = evaluator, options, setting
        self.rules: Rules = PaperRules() if options.rules == "paper" else AdaptiveRules()

    def advance(self, iterate: Iterate) -> Outcome:
        subproblem = iterate.subproblem or self.subproblem(iterate)
        tried, radius = self._search(subproblem, iterate)
        iterate = iterate.adjusted(
            damping=tried.step.damping,
            normal_share=self.rules.normal_share(iterate.controls.normal_share, tried.is_undefined),
            cg_iterations=iterate.controls.cg_iterations + tried.step.cg_iterations,
        )
        if tried.ratio >= ACCEPTED:
            assert tried.trial is not None
            point = self.evaluator.linearise(tried.trial.values, not iterate.model.point.is_rough)
            if point.has_finite_derivatives:
                return Outcome(self._move(iterate, tried, point, radius), tried, accepted=True)
            tried = tried._replace(ratio=-math.inf)
            radius = self.rules.radius(radius, tried.step, tried.ratio)
        return Outcome(iterate.adjusted(radius=radius)._replace(subproblem=subproblem), tried, False)

    def subproblem(self, iterate: Iterate) -> AnySubproblem:
        model = iterate.model
        if isinstance(model, RestorationModel) and iterate.curvature and iterate.controls.is_curved:
            return CurvedSubproblem(model, iterate.curvature.matrix)
        hessian, accuracy = None, 0.0
        if model.has_objective:
            hessian = self._hessian(model, iterate.curvature)
            error = model.kkt.optimality / self.unit(model.point, iterate.controls.scale)
            accuracy = max(min(T("eta", 0.1), error ** T("etap", 0.5)), math.sqrt(epsilon(model.weights)))
        return Subproblem(model, hessian, self.rules.is_adaptive, accuracy)

    def _hessian(self, model: Model, curvature: Curvature | None) -> Matrix:
        if curvature is None:
            exact = self.evaluator.hessian(model.point.x, model.kkt.multipliers)
            if is_finite(exact):
                return exact
            curvature = initial_curvature(self.options, model.point.x)
        return curvature.matrix

    def _search(self, subproblem: AnySubproblem, iterate: Iterate) -> tuple[Attempt, float]:
        """The best step tried, and the next radius."""
        radius = iterate.controls.radius
        best = self._attempt(subproblem, iterate, radius)
        for _ in range(EXPANSIONS if self.rules.is_adaptive else 0):
            if not (best.step.is_cut and EXCELLENT <= best.ratio <= T("exchi", 1e9)) or best.is_lost_in_noise:
                break
            bolder = self._attempt(subproblem, iterate, EXPANSION * radius)
            penalty = bolder.penalty
            if not (bolder.ratio >= T("expok", 0.5) and merit_of(bolder.trial, penalty) < merit_of(best.trial, penalty)):
                return best, radius * T("expfail", 1.5)
            best, radius = bolder, EXPANSION * radius
        return best, self.rules.radius(radius, best.step, best.ratio)

    def _attempt(self, subproblem: AnySubproblem, iterate: Iterate, radius: float) -> Attempt:
        model, controls = iterate.model, iterate.controls
        if not model.has_objective:
            step = subproblem.solve(radius, radius, controls.damping, 1.0)
            return attempt(self.evaluator, model, step, 1.0, self.options.corrections)
        floor = T("py", 2) * norm(model.multipliers) + T("pg", 1.0) * self.unit(model.point, controls.scale)
        step = subproblem.solve(radius, controls.normal_share * radius, controls.damping, max(controls.penalty, floor))
        penalty = self.rules.penalty(controls.penalty, step, floor)
        return attempt(self.evaluator, model, step, penalty, self.options.corrections)

    def _move(self, iterate: Iterate, tried: Attempt, point: Point, radius: float) -> Iterate:
        old, curvature, controls = iterate.model, iterate.curvature, iterate.controls
        scale = min(1.0, max(controls.scale, point.gradient_size))
        weights = old.weights
        if self.rules.is_adaptive and controls.phase < T("frz", 1):
            weights = row_weights(point, self.setting.rows, weights)
        model: Model
        if isinstance(old, BarrierModel):
            assert tried.trial is not None
            aim = tried.step.aim if T("aim", 1) else tried.step.p
            model = old.moved(point, weights, tried.trial.slacks, aim, self.unit(point, scale))
        else:
            model = type(old)(self.setting, point, weights)
        if curvature is not None and isinstance(model, RestorationModel):
            step, reached = tried.step, norm(tried.trial.residual)
            linearised = old.residual + old.factor.matrix @ step.p
            curved = curved_violation(linearised, old.violation, curvature.matrix, step.p)
            is_better = abs(curved - reached) < T("better", 0.5) * abs(norm(linearised) - reached)
            controls = controls._replace(is_curved=is_better and reached > (1 - SLOW) * old.violation)
            change = (point.jacobian - old.point.jacobian).T @ model.direction
            curvature = curvature.updated(point.x - old.point.x, change)
        elif curvature is not None:
            y = model.kkt.multipliers
            change = point.lagrangian_gradient(y) - old.point.lagrangian_gradient(y)
            curvature = curvature.updated(point.x - old.point.x, change)
        controls = controls._replace(radius=radius, penalty=tried.penalty, scale=scale)
        return Iterate(model, curvature, controls)

    @staticmethod
    def unit(point: Point, scale: float) -> float:
        """The size of the objective's gradient, which does not vanish at a free minimum."""
        return max(point.gradient_size, scale) or 1.0
