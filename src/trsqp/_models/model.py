"""The model of an equality-constrained problem, and the base of the others."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

from trsqp._arrays import Array, convert, max_norm, norm
from trsqp._cached import cached_property
from trsqp._linalg.factorisation import Factorisation, Factoriser
from trsqp._linalg.matrices import Matrix, scaled
from trsqp._models.box import Box
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point, Values
from trsqp._problem.presolve import Presolve
from trsqp._problem.residuals import Residuals
from trsqp._problem.units import Units


class Trial(NamedTuple):
    """The end of a step, measured as its model measures."""

    values: Values
    objective: float
    residual: Array
    slacks: Array | None = None


@dataclass(frozen=True)
class Setting:
    """What the models of one solve share."""

    units: Units
    bounds: Intervals
    rows: Intervals
    factorise: Factoriser
    presolve: Presolve | None = None  # which has made these bounds and rows of the stated ones

    @classmethod
    def of(cls, evaluator: Evaluator) -> "Setting":
        assert evaluator.rows is not None
        return cls(
            evaluator.units, evaluator.bounds, evaluator.rows, Factoriser(), evaluator.presolve
        )

    @property
    def stated(self) -> tuple[Intervals, Intervals]:
        """The bounds and the rows from before the presolve."""
        if self.presolve is None:
            return self.bounds, self.rows
        return self.presolve.stated_bounds.over(self.units.scale), self.presolve.stated_rows

    @property
    def has_inequalities(self) -> bool:
        return not self.bounds.is_free or self.rows.ranges.size > 0


@dataclass(frozen=True)
class Model:
    """p is the change in x, and A is the Jacobian with its rows weighted."""

    setting: Setting
    point: Point
    weights: Array
    barrier: float = field(default=0.0, kw_only=True)  # μ
    estimate: Array | None = field(default=None, kw_only=True)  # of y, where Newton steps carry one

    has_objective: ClassVar = True

    @property
    def is_defined(self) -> bool:
        return True

    @cached_property
    def factor(self) -> Factorisation:
        matrix = scaled(self.point.jacobian, self.weights)
        return self.setting.factorise(matrix, self.point.jacobian_error)

    @property
    def objective(self) -> float:
        return self.point.f

    @property
    def gradient(self) -> Array:
        return self.point.gradient

    @cached_property
    def violations(self) -> Array:
        """The violation of each constraint, in the problem's own units."""
        return self.setting.rows.violations(self.point.c)

    @cached_property
    def residual(self) -> Array:
        return self.weights * self.violations

    @cached_property
    def violation(self) -> float:
        return norm(self.residual)

    @cached_property
    def residual_terms(self) -> float:
        """The size of the terms that cancel in the residual, and so set its round-off."""
        return max_norm(self.weights * self.point.row_norms) * max_norm(self.point.x)

    @property
    def box(self) -> Box | None:
        return None

    @cached_property
    def multipliers(self) -> Array:
        """The multipliers of the weighted rows."""
        return self._fitted() if self.estimate is None else self.estimate / self.weights

    def unfitted(self) -> Self:
        """The model with a first estimate of the multipliers that needs no factorisation."""
        return replace(self, estimate=0 * self.weights)

    def _fitted(self) -> Array:
        return self.factor.multipliers(self.gradient)

    @cached_property
    def lagrangian_gradient(self) -> Array:
        """The gradient of the Lagrangian in x, with the multipliers as they are."""
        return self.point.lagrangian_gradient(self.weights * self.multipliers)

    @cached_property
    def kkt(self) -> Residuals:
        estimate = self.weights * self.multipliers
        return Residuals.at(self.point, estimate, self.setting.bounds, self.setting.rows)

    def curvature(self, hessian: Matrix) -> Matrix:
        """The Hessian of the Lagrangian in the coordinates p."""
        return hessian

    def gradient_change(self, earlier: Point) -> Array:
        """The y of a quasi-Newton pair. Both of its gradients use the multipliers here."""
        return self.kkt.lagrangian_gradient - earlier.lagrangian_gradient(self.kkt.multipliers)

    def after(self, change: Array) -> Array:
        """The variables, and any slacks after them."""
        return self.point.x + convert(change, self.weights)

    def position(self, step: Array) -> Array:
        return self.point.x + step

    def measure(self, values: Values, step: Array) -> Trial:
        return self.trial(values, values.x)

    def trial(self, values: Values, w: Array) -> Trial:
        return Trial(values, values.f, self.weights * self.setting.rows.violations(values.c))

    def moved(
        self, point: Point, weights: Array, trial: Trial, aim: Array, gradient_scale: float
    ) -> Self:
        """The model at the end of a step. `aim` is the step before the box cut it short."""
        return type(self)(self.setting, point, weights)

    def rescaled(
        self, setting: Setting, point: Point, weights: Array, gradient_scale: float
    ) -> Self:
        """The model in other units."""
        return type(self)(setting, point, weights, estimate=self.estimate)

    def lowered(self, least: float, insist: bool) -> Self:
        """The model with μ as low as this point allows, down to `least`."""
        return self

    def recentred(self) -> Self:
        """The model with duals that follow μ, for when x has nowhere to go."""
        return self


@dataclass(frozen=True)
class StartModel(Model):
    """The start as it was given, perhaps on a bound. The first step replaces it by a true model."""

    bound_guess: Array | None = field(default=None, kw_only=True)  # of z, from a warm start
    curvatures: Array | None = field(
        default=None, kw_only=True
    )  # of the objective, in each variable

    @property
    def is_defined(self) -> bool:
        return self.point.is_finite and self.point.has_finite_derivatives

    def _fitted(self) -> Array:
        return 0 * self.weights

    @cached_property
    def kkt(self) -> Residuals:
        if self.is_defined:
            return super().kkt
        point, violations = self.point, self.violations
        y, gradient = math.nan * point.c, math.nan * point.x
        return Residuals(point, y, violations, max_norm(violations), math.nan, gradient, None)
