"""The barrier model of the violation alone, for Newton steps that know the bounds' duals."""

from dataclasses import dataclass
from typing import ClassVar

from trsqp._arrays import Array, dot
from trsqp._cached import cached_property
from trsqp._models.barrier import BarrierModel
from trsqp._models.model import Trial
from trsqp._problem.point import Point, Values


@dataclass(frozen=True)
class ElasticModel(BarrierModel):
    """Minimise ½ ‖residual‖² − μ Σ log(gap). Every row may give way, so a step always exists."""

    has_objective: ClassVar = False

    @property
    def objective(self) -> float:
        return dot(self.residual, self.residual) / 2

    @cached_property
    def multipliers(self) -> Array:
        return self.residual

    @cached_property
    def lagrangian_gradient(self) -> Array:
        return self.point.transpose @ (self.weights * self.residual)

    def gradient_change(self, earlier: Point) -> Array:
        """That of the constraints along the residual: the term that Gauss-Newton leaves out."""
        direction = self.weights * self.residual / (self.violation or 1.0)
        return (self.point.jacobian - earlier.jacobian).T @ direction

    def trial(self, values: Values, w: Array) -> Trial:
        # Where the objective is not finite, the solve could not go on.
        trial = super().trial(Values(values.x, 0.0 * values.f, values.c), w)
        objective = trial.objective + dot(trial.residual, trial.residual) / 2
        return trial._replace(values=values, objective=objective)
