"""One iteration: try a step, then move or shrink the region."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

from trsqp._arrays import Array
from trsqp._curvature import initial_curvature
from trsqp._driver.gauge import Gauge
from trsqp._driver.iterate import Iterate
from trsqp._driver.verdict import Tolerances, Verdict
from trsqp._linalg.matrices import Matrix, is_finite
from trsqp._models.barrier import BarrierModel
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
from trsqp._step.line_search import line_search
from trsqp._step.newton import Newton
from trsqp._step.rules import AdaptiveRules, PaperRules, Rules
from trsqp._step.search import Search
from trsqp._step.subproblem import Region, Subproblem

FORCING = 0.05  # CG cuts its residual by this factor, and near a solution by the KKT error


class Outcome(NamedTuple):
    iterate: Iterate
    attempt: Attempt
    accepted: bool


class Method:
    def __init__(self, evaluator: Evaluator, options: Options, setting: Setting) -> None:
        self.evaluator, self.options, self.setting = evaluator, options, setting
        self.rules: Rules = PaperRules() if options.rules == "paper" else AdaptiveRules()
        self.tolerances = Tolerances.of(options, setting.bounds.lower)
        self._search = Search(evaluator, self.rules, options.corrections)
        self._verdict: Verdict | None = None

    def under(self, setting: Setting) -> "Method":
        return self if setting is self.setting else Method(self.evaluator, self.options, setting)

    def verdict(self, iterate: Iterate) -> Verdict:
        """The latest is kept, with all that it has worked out."""
        if self._verdict is None or not iterate.is_judged_by(self._verdict):
            self._verdict = iterate.verdict(self.tolerances)
        return self._verdict

    def advance(self, iterate: Iterate) -> Outcome:
        """A Newton step where one can be had and is accepted, and else a trust-region step."""
        hessian = None
        if iterate.subproblem is None and iterate.model.has_objective:
            hessian = self._hessian(iterate)
            region = iterate.region
            is_allowed = region.allows_newton and self.rules.solves_exactly
            is_due = is_allowed and suits_newton(iterate.model, hessian, region.is_cg_slow)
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
        old, region, unit = iterate.model, iterate.region, iterate.unit
        newton: Newton
        if old.barrier:
            newton = BarrierNewton(
                cast(BarrierModel, old), hessian, unit, self.tolerances.feasibility_aim
            )
            least = self.verdict(iterate).least_barrier
        else:
            newton, least = Newton(old, hessian, unit), 0.0
        if (direction := newton.aim(region.shift, least)) is None:
            return None
        found = line_search(
            self.evaluator,
            newton,
            direction,
            region.ceiling,
            unit,
            iterate.gauge.noise,
            self.options.corrections,
        )
        if found is None:
            return None
        tried, trial = found.attempt, cast(Trial, found.attempt.trial)
        point = self._linearised(iterate, trial)
        if not point.has_finite_derivatives:
            return None
        gauge, weights = self._measured(iterate, point)
        model = newton.moved(
            point, weights, trial, found.direction, found.length, gauge.unit(point)
        )
        region = region._replace(
            radius=max(region.radius, tried.step.length),
            shift=newton.shift or region.shift,
            ceiling=found.ceiling,
            is_convex=not newton.shift,
        )
        return Outcome(_arrived(iterate, model, region, gauge), tried, accepted=True)

    def _linearised(self, iterate: Iterate, trial: Trial) -> Point:
        old = iterate.model.point
        return self.evaluator.linearise(trial.values, not old.is_rough, iterate.gauge.grain(old))

    def _trust_region_step(
        self, iterate: Iterate, subproblem: Subproblem | CurvedSubproblem
    ) -> Outcome:
        region = iterate.region
        tried, radius = self._search.run(subproblem, region, iterate.unit, iterate.gauge.noise)
        iterate = iterate.within(
            radius=radius,
            normal_share=self.rules.normal_share(region.normal_share, tried.is_undefined),
            damping=tried.step.damping,
            is_convex=False,
            is_cg_slow=region.is_cg_slow or tried.step.cg_iterations > PATIENCE,
        )
        if count := tried.step.cg_iterations:
            iterate = iterate.noting(cg_iterations=iterate.journal.cg_iterations + count)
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
        error = model.kkt.error / (iterate.unit * model.point.magnitude)
        # The last step need only take the error a little below the aim.
        enough = 0.1 * self.tolerances.optimality_aim / (error or 1.0)
        accuracy = min(FORCING, max(error, enough))
        return Subproblem(
            model, self._hessian(iterate) if hessian is None else hessian, exactly, accuracy
        )

    def _hessian(self, iterate: Iterate) -> Matrix:
        model, curvature = iterate.model, iterate.curvature
        if curvature is None:
            exact = self.evaluator.hessian(model.point.x, model.kkt.multipliers)
            if is_finite(exact):
                return exact
            curvature = initial_curvature(
                self.options, model.point.x, iterate.unit / model.point.size
            )
        return curvature.matrix

    def _measured(self, iterate: Iterate, point: Point) -> tuple[Gauge, Array]:
        old = iterate.model
        weights = old.weights  # restoration keeps them, so that its one measure only ever falls
        if old.has_objective:
            weights = self.rules.weights(point, self.setting.rows, weights)
        return iterate.gauge.after(old.point, point), weights

    def _move(self, iterate: Iterate, tried: Attempt, trial: Trial, point: Point) -> Iterate:
        old, curvature, is_curved = iterate.model, iterate.curvature, False
        gauge, weights = self._measured(iterate, point)
        model = old.moved(point, weights, trial, tried.step.aim, gauge.unit(point))
        if curvature is not None and not model.has_objective:
            is_curved = needs_curvature(old, curvature.matrix, tried.step.p, model.violation)
        region = iterate.region._replace(penalty=tried.penalty, is_curved=is_curved)
        return _arrived(iterate, model, region, gauge)


def _arrived(iterate: Iterate, model: Model, region: Region, gauge: Gauge) -> Iterate:
    old, curvature = iterate.model.point, iterate.curvature
    if curvature is not None:
        curvature = curvature.updated(model.point.x - old.x, model.gradient_change(old))
    return Iterate(
        model, curvature, iterate.phase, iterate.progress, region, gauge, iterate.journal
    )
