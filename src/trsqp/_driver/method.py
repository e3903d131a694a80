"""One iteration: try a step, then move or shrink the region."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

from trsqp._arrays import Array, epsilon
from trsqp._curvature import DenseCurvature, initial_curvature
from trsqp._differences.noise import following
from trsqp._driver.differenced import unlearned_hessian, with_differenced_hessian
from trsqp._driver.errors import AIM, Errors, objective_curvature
from trsqp._driver.iterate import Iterate, Memory
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.operator import Operator
from trsqp._models.barrier import BarrierModel
from trsqp._models.elastic import ElasticModel
from trsqp._models.model import Model, Setting, Trial
from trsqp._models.restoration import RestorationModel
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point
from trsqp._rules import ACCEPTED
from trsqp._step.attempt import Attempt
from trsqp._step.barrier_newton import BarrierNewton
from trsqp._step.choice import PATIENCE, has_sparse_rows, suits_newton
from trsqp._step.curved import CurvedSubproblem, needs_curvature
from trsqp._step.elastic_newton import FIRST_DAMPING, ElasticNewton
from trsqp._step.line_search import Found, line_search
from trsqp._step.newton import Newton
from trsqp._step.rules import AdaptiveRules, PaperRules, Rules
from trsqp._step.search import Search
from trsqp._step.subproblem import Region, Subproblem
from trsqp._termination.backward_error import Tolerances
from trsqp._termination.check import Checker

FORCING = 0.05  # CG cuts its residual by this factor, and near a solution by the KKT error


class Outcome(NamedTuple):
    iterate: Iterate
    attempt: Attempt
    accepted: bool


class Method:
    def __init__(
        self, evaluator: Evaluator, options: Options, setting: Setting, aim: float | None = None
    ) -> None:
        """`aim` is as in `Errors`."""
        self.evaluator, self.options, self.setting, self.aim = evaluator, options, setting, aim
        self.rules: Rules = PaperRules() if options.rules == "paper" else AdaptiveRules()
        self.tolerances = Tolerances.of(options, setting.bounds.lower)
        evaluator.uses_hessian = options.hessian in ("auto", "exact")
        self._search = Search(evaluator, self.rules, options.corrections)

    def errors(self, iterate: Iterate) -> Errors:
        return Errors(iterate, self.tolerances, self.aim)

    def checker(self, iterate: Iterate, goal: float = 1.0, is_thorough: bool = False) -> Checker:
        start, factorise = iterate.memory.start, self.setting.factorise
        return Checker(self.evaluator, self.tolerances, factorise, start, goal, is_thorough)

    def advance(self, iterate: Iterate) -> Outcome:
        """A Newton step where one can be had and is accepted, and else a trust-region step."""
        hessian = None
        if isinstance(model := iterate.model, ElasticModel):
            if outcome := self._elastic_step(iterate, model):
                return outcome
            iterate = iterate.on(RestorationModel(self.setting, model.point, model.weights))
        if iterate.subproblem is None and iterate.model.has_objective:
            iterate, hessian = with_differenced_hessian(self.evaluator, self.options, iterate)
            hessian = self._hessian(iterate) if hessian is None else hessian
            region = iterate.region
            is_allowed = region.allows_newton and self.rules.solves_exactly
            is_wanted = region.is_cg_slow or region.is_monotone
            is_due = is_allowed and suits_newton(iterate.model, hessian, is_wanted)
            if is_due and (outcome := self._newton_step(iterate, hessian)):
                return outcome
            if iterate.model.estimate is not None:
                iterate = iterate.on(replace(iterate.model, estimate=None))
                hessian = self._hessian(iterate)
        return self._trust_region_step(
            iterate, iterate.subproblem or self.subproblem(iterate, hessian)
        )

    def has_sparse_rows(self, model: Model) -> bool:
        """Newton steps are then likely, and a least-squares factor dear."""
        return self.rules.solves_exactly and has_sparse_rows(model)

    def _newton_step(self, iterate: Iterate, hessian: Matrix) -> Outcome | None:
        old, region, gradient_scale = iterate.model, iterate.region, iterate.gradient_scale
        newton: Newton
        if old.barrier:
            newton = BarrierNewton(
                cast(BarrierModel, old), hessian, gradient_scale, region.is_monotone
            )
            least = self.errors(iterate).least_barrier
        else:
            newton, least = Newton(old, hessian, gradient_scale), 0.0
        noise, corrections = old.point.accuracy.noise, self.options.corrections
        for _ in range(2):
            if (direction := newton.aim(region.shift, least)) is None:
                return None
            if found := line_search(
                self.evaluator,
                newton,
                direction,
                region.ceiling,
                gradient_scale,
                noise,
                corrections,
            ):
                return self._newton_outcome(iterate, newton, found)
            newton.shorten(direction)
        return None

    def _newton_outcome(self, iterate: Iterate, newton: Newton, found: Found) -> Outcome | None:
        region = iterate.region
        tried, trial = found.attempt, cast(Trial, found.attempt.trial)
        point = self._linearised(iterate, trial)
        if not point.has_finite_derivatives:
            return None
        memory, weights = self._measured(iterate, point)
        scale = point.gradient_scale(memory.objective_curvature)
        model = newton.moved(point, weights, trial, found.direction, found.length, scale)
        region = region._replace(
            radius=max(region.radius, tried.step.length),
            shift=newton.shift or region.shift,
            ceiling=found.ceiling,
            is_convex=not newton.shift,
        )
        return Outcome(_arrived(iterate, model, region, memory), tried, accepted=True)

    def _elastic_step(self, iterate: Iterate, model: ElasticModel) -> Outcome | None:
        point, region = model.point, iterate.region
        hessian: Matrix = None
        if isinstance(iterate.curvature, DenseCurvature):
            hessian = model.violation * iterate.curvature.matrix
        elif self.evaluator.has_whole_hessian:
            hessian = self.evaluator.row_hessian(point.x, model.weights * model.residual)
        hessian = None if isinstance(hessian, Operator) else hessian
        newton = ElasticNewton(model, hessian, region.damping)
        least = epsilon(point.x) * model.objective
        if (direction := newton.aim(region.shift, least)) is None:
            return None
        if (found := newton.search(self.evaluator, direction)) is None:
            return None
        is_short = found.length < direction.longest_step
        damping = max(4 * region.damping, FIRST_DAMPING) if is_short else region.damping / 8
        return self._newton_outcome(iterate.within(damping=damping), newton, found)

    def _linearised(self, iterate: Iterate, trial: Trial) -> Point:
        return following(self.evaluator, trial.values, iterate.model.point)

    def _trust_region_step(
        self, iterate: Iterate, subproblem: Subproblem | CurvedSubproblem
    ) -> Outcome:
        region = iterate.region
        tried, radius = self._search.run(
            subproblem, region, iterate.gradient_scale, iterate.model.point.accuracy.noise
        )
        iterate = iterate.within(
            radius=radius,
            normal_share=self.rules.normal_share(region.normal_share, tried.is_undefined),
            damping=tried.step.damping,
            is_convex=False,
            is_cg_slow=region.is_cg_slow or tried.step.cg_iterations > PATIENCE,
        )
        if count := tried.step.cg_iterations:
            iterate = iterate.noting(cg_iterations=iterate.memory.cg_iterations + count)
        if tried.trial is not None and tried.ratio >= ACCEPTED:
            point = self._linearised(iterate, tried.trial)
            if point.has_finite_derivatives:
                return Outcome(self._move(iterate, tried, tried.trial, point), tried, accepted=True)
            tried = tried._replace(ratio=-math.inf)
            iterate = iterate.within(radius=self.rules.radius(region.radius, tried.step, -math.inf))
        if tried.is_lost_in_noise and (model := iterate.model.recentred()) is not iterate.model:
            return Outcome(iterate.on(model), tried, accepted=False)
        return Outcome(iterate._replace(subproblem=subproblem), tried, accepted=False)

    def subproblem(self, iterate: Iterate, hessian: Matrix = None) -> Subproblem | CurvedSubproblem:
        model, curvature, exactly = iterate.model, iterate.curvature, self.rules.solves_exactly
        if curvature is not None and iterate.region.is_curved:
            return CurvedSubproblem(cast(RestorationModel, model), curvature.matrix)
        if not model.has_objective:
            return Subproblem(model, None, exactly, 0.0)
        error = model.kkt.error / (iterate.gradient_scale * model.point.magnitude)
        # The last step need only take the error a little below the aim.
        enough = 0.1 * AIM * self.tolerances.optimality * iterate.memory.tightening / (error or 1.0)
        accuracy = min(FORCING, max(error, enough))
        return Subproblem(
            model, self._hessian(iterate) if hessian is None else hessian, exactly, accuracy
        )

    def _hessian(self, iterate: Iterate) -> Matrix:
        model, curvature = iterate.model, iterate.curvature
        if curvature is None:
            exact = unlearned_hessian(self.evaluator, iterate)
            if exact is not None:
                return exact
            curvature = initial_curvature(
                self.options, model.point.x, iterate.gradient_scale / model.point.size
            )
        return curvature.matrix

    def _measured(self, iterate: Iterate, point: Point) -> tuple[Memory, Array]:
        old = iterate.model
        weights = old.weights  # restoration keeps them, so that its one measure only ever falls
        if old.has_objective:
            weights = self.rules.weights(point, self.setting.rows, weights)
        memory = iterate.memory
        curvature = objective_curvature(memory.objective_curvature, old.point, point)
        return memory._replace(objective_curvature=curvature, accepted=memory.accepted + 1), weights

    def _move(self, iterate: Iterate, tried: Attempt, trial: Trial, point: Point) -> Iterate:
        old, curvature, is_curved = iterate.model, iterate.curvature, False
        memory, weights = self._measured(iterate, point)
        scale = point.gradient_scale(memory.objective_curvature)
        model = old.moved(point, weights, trial, tried.step.aim, scale)
        if curvature is not None and not model.has_objective:
            is_curved = needs_curvature(old, curvature.matrix, tried.step.p, model.violation)
        region = iterate.region._replace(penalty=tried.penalty, is_curved=is_curved)
        return _arrived(iterate, model, region, memory)


def _arrived(iterate: Iterate, model: Model, region: Region, memory: Memory) -> Iterate:
    old, curvature = iterate.model.point, iterate.curvature
    if curvature is not None:
        curvature = curvature.updated(model.point.x - old.x, model.gradient_change(old))
    return Iterate(
        model, curvature, iterate.restoration, iterate.progress, region, memory, iterate.best
    )
