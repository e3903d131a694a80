"""The primal-dual barrier model of a problem with bounds or inequalities.

It follows Byrd, Hribar and Nocedal (1999), but bounds need no slacks: x itself stays inside them.
"""

import math
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from trsqp._arrays import (
    Array,
    at_least,
    at_most,
    clip,
    convert,
    full,
    largest,
    max_norm,
    namespace,
    pair,
    placed,
)
from trsqp._cached import cached_property
from trsqp._linalg.factorisation import Factorisation
from trsqp._linalg.matrices import Matrix, padded_plus_diagonal, scaled, with_slack_columns
from trsqp._models.box import Box
from trsqp._models.interior import Interior, inner_limits
from trsqp._models.model import Model, Setting, Trial
from trsqp._models.products import product_rows
from trsqp._problem.point import Point, Values
from trsqp._rules import is_centred, next_barrier

BOUNDARY_FRACTION = 0.99  # τ: a step closes at most this part of a gap
DUAL_SPREAD = 1e10  # how far a dual may stray from μ / gap
SLACK_UNIT = 10.0  # a free slack moves this much more easily than x can move its constraint
DAMPING = 1e-3  # the reciprocal of the distance, in scales, at which a costless variable rests
STIFF = 1e3  # times the gradient: the multiplier of a row that leaves a bound no interior
SOFT = 1.0  # the same for a product, whose multiplier makes the Hessian indefinite
SNAP = 0.5  # a slack jumps to its constraint's value unless that costs this much in log(gap)


@dataclass(frozen=True)
class BarrierModel(Model):
    """Minimise f − μ Σ log(gap) subject to c(x) = targets(s). The change in (x, s) is D p."""

    interior: Interior
    slacks: Array
    duals: Array
    gradient_scale: float  # the size of the objective's gradient, to which μ is relative

    @classmethod
    def centred(cls, model: Model, barrier: float, gradient_scale: float, margin: float) -> Self:
        """The model with slacks near the constraints' values, and duals on the central path."""
        setting, point, weights, rows = (
            model.setting,
            model.point,
            model.weights,
            model.setting.rows,
        )
        interior = Interior(setting.bounds, rows)
        limits = inner_limits(weights * rows.lower, weights * rows.upper, margin)
        targets = clip(weights * point.c, *limits) / weights
        if rows.kept is not None:  # the barrier must feel their true gaps
            targets = namespace(targets).where(rows.kept, point.c, targets)
        slacks = interior.of_slacks(targets)
        w = interior.confine(namespace(slacks).concat([point.x, slacks]))
        duals = barrier / interior.gaps(w)
        return cls(
            setting,
            point,
            weights,
            interior,
            w[point.x.shape[0] :],
            duals,
            gradient_scale,
            barrier=barrier,
        )

    @cached_property
    def _w(self) -> Array:
        return namespace(self.slacks).concat([self.point.x, self.slacks])

    @cached_property
    def gaps(self) -> Array:
        return self.interior.gaps(self._w)

    @cached_property
    def products(self) -> Array:
        """The complementarity product of each bound's gap and dual."""
        return self.duals * namespace(self.duals).where(self.interior.is_limited, self.gaps, 0.0)

    @cached_property
    def sigma(self) -> Array:
        """Σ, the primal-dual curvature of the barrier terms."""
        ratios = self.duals / self.gaps
        return ratios[0, :] + ratios[1, :]

    @cached_property
    def scales(self) -> Array:
        """D: 1 far from a bound, and near one what keeps D Σ D near the objective's curvature."""
        xp = namespace(self.slacks)
        slack_units = SLACK_UNIT / self.interior.of_slacks(self.weights)
        units = xp.concat([full(self.point.x.shape[0], 1.0, self.slacks), slack_units])
        curvature = self.gradient_scale / self.point.size
        scales = units / xp.sqrt(1 + units * (units * self.sigma / curvature))
        return xp.where(self.interior.is_movable, scales, 0.0)

    @cached_property
    def factor(self) -> Factorisation:
        matrix = with_slack_columns(self.point.jacobian, self.setting.rows.ranges, self.slacks)
        matrix = scaled(matrix, self.weights, self.scales)
        return self.setting.factorise(matrix, self.point.jacobian_error)

    @cached_property
    def _logarithms(self) -> Array:
        return self.interior.logarithms(self._w)

    @cached_property
    def gradient(self) -> Array:
        return self.scales * self._gradient_with(self.barrier / self.gaps)

    def _gradient_with(self, forces: Array) -> Array:
        """The objective's gradient in (x, s), with the bounds pushing back by these forces."""
        padded = namespace(forces).concat([self.point.gradient, 0 * self.slacks])
        return padded - forces[0, :] + forces[1, :] + self.barrier * self.damping

    @cached_property
    def damping(self) -> Array:
        """The term, over μ, that keeps a lone bound from pushing a variable that costs nothing
        away for ever (Wächter and Biegler 2006, §3.7)."""
        # Its scale would follow such a variable, so a large one is damped harder.
        units = [
            at_most(at_least(self.point.units.scale / 20, 1.0), 50.0),
            self.interior.of_slacks(self.weights),
        ]
        return DAMPING * self.interior.open_side * namespace(self.slacks).concat(units)

    @cached_property
    def give(self) -> Array:
        """In Newton steps each row gives way by μ · give · y, as under a quadratic penalty.

        Degenerate constraints would otherwise drive the multipliers to infinity.
        """
        stiffness = np.where(self.is_product, SOFT, STIFF)
        return (1 / (stiffness * self.load * self.weights.astype(float))) ** 2

    @cached_property
    def load(self) -> float:
        return self.point.load(self.gradient_scale)

    @cached_property
    def is_product(self) -> Array:
        if not self.has_objective:
            return np.zeros(self.weights.size, bool)
        return product_rows(self.point, self.setting.bounds, self.violations)

    @cached_property
    def residual(self) -> Array:
        return self.weights * (self.point.c - self.interior.targets(self.slacks))

    @cached_property
    def box(self) -> Box:
        distance = BOUNDARY_FRACTION * self.gaps / self.scales
        return Box(-distance[0, :], distance[1, :])

    def unfitted(self) -> Self:
        pushes = (self.duals[1, :] - self.duals[0, :])[self.point.x.shape[0] :]
        return replace(self, estimate=placed(pushes, self.setting.rows.ranges, 0 * self.weights))

    def _fitted(self) -> Array:
        return self.factor.multipliers(self._dual_gradient)

    @cached_property
    def _dual_gradient(self) -> Array:
        """The duals are steadier than μ / gap, which jumps whenever μ falls."""
        return self.scales * self._gradient_with(self.duals)

    def lowered(self, least: float, insist: bool) -> Self:
        """The model with μ lowered for as long as this point nearly solves the barrier problem."""
        barrier = self.barrier
        if barrier <= 1.5 * least:
            return self
        y = self.interior.of_slacks(self.weights * self.multipliers)
        stationarity = (
            namespace(y).concat([self.lagrangian_gradient, -y])
            - self.duals[0, :]
            + self.duals[1, :]
        )
        residual = self.residual
        if self.estimate is not None:
            residual = residual - barrier * self.weights * self.give * self.estimate
        error = max(max_norm(self.scales * stationarity), self.gradient_scale * max_norm(residual))
        complementarity = largest(self.products)
        entries = self.duals.shape[1]
        while barrier > least and (insist or is_centred(error, complementarity, barrier, entries)):
            barrier, insist = next_barrier(barrier, self.gradient_scale, least), False
        return self.at(barrier)

    def at(self, barrier: float) -> Self:
        if barrier == self.barrier:
            return self
        model = replace(self, barrier=barrier)
        # Only the gradient depends on μ, so the factorisation and all else that is cached is kept.
        vars(model).update(
            {k: v for k, v in vars(self).items() if k not in ("barrier", "gradient")}
        )
        return model

    def rescaled(
        self, setting: Setting, point: Point, weights: Array, gradient_scale: float
    ) -> Self:
        ratio = point.units.scale / self.point.units.scale
        duals = self.duals * namespace(ratio).concat([ratio, 1 + 0 * self.slacks])
        interior = Interior(setting.bounds, setting.rows)
        return type(self)(
            setting,
            point,
            weights,
            interior,
            self.slacks,
            duals,
            gradient_scale,
            barrier=self.barrier,
            estimate=self.estimate,
        )

    def recentred(self) -> Self:
        return replace(self, duals=self.barrier / self.gaps)

    def resumed(self, slacks: Array, duals: Array, barrier: float) -> Self:
        """The model with the slacks and duals of an earlier solve, within this one's bounds."""
        xp, n = namespace(slacks), self.point.x.shape[0]
        w = self.interior.confine(xp.concat([self.point.x, slacks]))
        central = barrier / self.interior.gaps(w)
        duals = clip(duals, central / DUAL_SPREAD, central * DUAL_SPREAD)
        return replace(self, slacks=w[n:], duals=duals, barrier=barrier)

    def curvature(self, hessian: Matrix) -> Matrix:
        return scaled(padded_plus_diagonal(hessian, self.sigma), self.scales, self.scales)

    def after(self, change: Array) -> Array:
        return self.interior.confine(self._w + convert(change, self.slacks))

    def position(self, step: Array) -> Array:
        return self.after(self.scales * step)[: self.point.x.shape[0]]

    def measure(self, values: Values, step: Array) -> Trial:
        return self.trial(values, self.after(self.scales * step))

    def trial(self, values: Values, w: Array) -> Trial:
        """The objective leaves out the barrier terms of the current point, and their round-off."""
        xp, interior = namespace(w), self.interior
        logarithms, f = interior.logarithms(w), values.f
        if self.slacks.shape[0]:
            snapped = xp.concat([values.x, interior.of_slacks(values.c)])
            there = interior.logarithms(snapped)
            snaps = there > logarithms - SNAP
            w, logarithms = xp.where(snaps, snapped, w), xp.where(snaps, there, logarithms)
            if (kept := self.setting.rows.kept) is not None:
                # A kept row is its slack (Byrd, Nocedal and Waltz 2003), or the step is void.
                lags = interior.of_slacks(kept) & ~snaps[values.x.shape[0] :]
                f = math.nan if xp.any(lags) else f
        slacks = w[values.x.shape[0] :]
        rise = self.damping * (w - self._w) - (logarithms - self._logarithms)
        objective = f + self.barrier * float(xp.sum(rise))
        return Trial(
            values, objective, self.weights * (values.c - interior.targets(slacks)), slacks
        )

    def moved(
        self, point: Point, weights: Array, trial: Trial, aim: Array, gradient_scale: float
    ) -> Self:
        """The duals take a Newton step on dual · gap = μ. `aim` tells how hard bounds must push."""
        xp, slacks = namespace(aim), cast(Array, trial.slacks)
        change = self.scales * aim
        newton = (self.barrier - self.duals * pair(change, -change)) / self.gaps
        central = self.barrier / self.interior.gaps(xp.concat([point.x, slacks]))
        duals = xp.where(newton > 0, newton, xp.minimum(self.duals, central))
        return self.with_duals(point, weights, slacks, duals, gradient_scale, None)

    def with_duals(
        self,
        point: Point,
        weights: Array,
        slacks: Array,
        duals: Array,
        gradient_scale: float,
        y: Array | None,
    ) -> Self:
        w = namespace(duals).concat([point.x, slacks])
        gaps = self.interior.gaps(w)
        central = self.barrier / gaps
        duals = clip(duals, central / DUAL_SPREAD, central * DUAL_SPREAD)
        model = type(self)(
            self.setting,
            point,
            weights,
            self.interior,
            slacks,
            duals,
            gradient_scale,
            barrier=self.barrier,
            estimate=y,
        )
        vars(model).update(_w=w, gaps=gaps)
        return model
