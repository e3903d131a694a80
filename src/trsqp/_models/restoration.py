"""The model of the violation alone: nonlinear least squares within the bounds."""

from dataclasses import dataclass
from typing import ClassVar

from trsqp._arrays import Array, clip, namespace
from trsqp._cached import cached_property
from trsqp._linalg.factorisation import Factorisation
from trsqp._linalg.matrices import Matrix, only_columns, scaled
from trsqp._models.box import Box
from trsqp._models.model import Model, Trial
from trsqp._problem.point import Point, Values


@dataclass(frozen=True)
class RestorationModel(Model):
    """The violation alone. Its steps are normal steps: the method of Levenberg and Marquardt."""

    has_objective: ClassVar = False

    @property
    def objective(self) -> float:
        return 0.0

    @cached_property
    def _violated(self) -> Matrix:
        """The weighted Jacobian, without the inequalities that hold."""
        rows, weights = self.setting.rows, self.weights
        if rows.ranges.size:
            counts = (rows.lower == rows.upper) | (self.residual != 0)
            weights = namespace(weights).where(counts, weights, 0.0)
        return scaled(self.point.jacobian, weights)

    @cached_property
    def is_unpinned(self) -> Array:
        """False for a variable that the violation presses against its bound."""
        descent = -(self._violated.T @ self.residual)
        return self.setting.bounds.distance(self.point.x, descent) > 0

    @cached_property
    def factor(self) -> Factorisation:
        matrix = self._violated
        if not self.setting.bounds.is_free:
            matrix = only_columns(matrix, self.is_unpinned, self.weights)
        return self.setting.factorise(matrix, self.point.jacobian_error, fit=True)

    @cached_property
    def box(self) -> Box | None:
        bounds, x = self.setting.bounds, self.point.x
        return None if bounds.is_free else Box(bounds.lower - x, bounds.upper - x)

    @cached_property
    def multipliers(self) -> Array:
        return (
            self.factor.multipliers(self.gradient) if self.point.gradient_size else 0 * self.weights
        )

    def gradient_change(self, earlier: Point) -> Array:
        """That of the constraints along the residual: the term that Gauss-Newton leaves out."""
        direction = self.weights * self.residual / (self.violation or 1.0)
        return (self.point.jacobian - earlier.jacobian).T @ direction

    def position(self, step: Array) -> Array:
        x, bounds = self.point.x + step, self.setting.bounds
        if self.box is None:
            return x
        xp = namespace(x)  # a step to a bound ends on it exactly, to be pinned there
        x = xp.where(step <= self.box.lower, bounds.lower, x)
        return clip(xp.where(step >= self.box.upper, bounds.upper, x), bounds.lower, bounds.upper)

    def measure(self, values: Values, step: Array) -> Trial:
        # Zero, or NaN where the objective is not finite: the solve could not go on from there.
        return super().measure(values, step)._replace(objective=0.0 * values.f)
