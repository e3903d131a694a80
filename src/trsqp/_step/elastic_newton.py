"""Newton steps on the violation alone, from the same factorisation as those of the main phase."""

import math

from trsqp._arrays import dot, epsilon, norm
from trsqp._linalg.matrices import Matrix
from trsqp._models.elastic import ElasticModel
from trsqp._problem.evaluator import Evaluator
from trsqp._rules import ROUND_OFF, ratio_of
from trsqp._step.attempt import Attempt
from trsqp._step.barrier_newton import BarrierNewton
from trsqp._step.line_search import BACKTRACKS, SUFFICIENT, Found
from trsqp._step.newton import Direction, Vector
from trsqp._step.subproblem import Step

FIRST_DAMPING = 1e-2


class ElasticNewton(BarrierNewton):
    model: ElasticModel

    def __init__(self, model: ElasticModel, hessian: Matrix, damping: float) -> None:
        """`damping` is Levenberg and Marquardt's, relative to the violation."""
        super().__init__(model, hessian, model.violation)
        self._damping = damping * model.violation / model.point.magnitudes
        self._least_dual = 1 / (model.weights * model.weights).astype(float)
        self._give = 0 * self._give

    def _ordinary_curvature(self, gradient_scale: float) -> float:
        return max(gradient_scale, 1e-8) / (self._n * self.model.point.magnitude)

    def _diagonals(self, shift: float) -> tuple[Vector, Vector]:
        primal, dual = super()._diagonals(shift)
        return primal + self._damping, dual

    def _side(self, forces: Vector | None, residual: Vector) -> tuple[Vector, Vector]:
        """The multipliers are the residuals already. A correction gives only what has changed."""
        return super()._side(forces, residual - self.model.residual)

    def _violation_effect(self, w: Vector) -> float:
        return 0.1 * max(0.0, -dot(self._gradient, w))

    def descent(self, direction: Direction) -> float:
        return dot(self._gradient, direction.w) + dot(self._barrier_gradient, direction.w)

    def search(self, evaluator: Evaluator, direction: Direction) -> Found | None:
        """Backtrack until the barrier function falls."""
        model, n, eps = self.model, self._n, epsilon(self.model.point.x)
        if not (descent := self.descent(direction)) < 0:  # the corrector has overdone it
            direction = self.uncorrected()
            descent = self.descent(direction)
        terms = model.residual_terms * math.sqrt(model.residual.size)
        noise = ROUND_OFF * eps * (model.objective + model.violation * terms)
        length, along = direction.longest_step, direction
        for attempt in range(BACKTRACKS):
            w = model.after((along.longest_step if along is not direction else length) * along.w)
            trial = model.trial(evaluator.values(w[:n]), w)
            ratio = ratio_of(model.objective - trial.objective, -length * descent, noise)
            if ratio >= SUFFICIENT:
                p, progress = w[:n] - model.point.x, model.violation - norm(trial.residual)
                step = Step(p, p, norm(p), 0.0, trial.residual, abs(progress), 0.0, False, 0)
                tried = Attempt(step, trial, 1.0, ratio, is_lost_in_noise=-descent <= noise)
                return Found(tried, along, length, math.inf)
            if not attempt and math.isfinite(trial.objective):  # undo the rows' curvature
                linear = model.residual + length * direction.y / model.weights
                along = self.towards(model.residual + (trial.residual - linear) / length)
                along = along._replace(longest_step=min(along.longest_step, length))
            else:
                length, along = length / 3, direction
        return None
