"""The primal-dual barrier model of a problem with bounds or inequalities.

It follows Byrd, Hribar and Nocedal (1999), but bounds need no slacks: x itself stays inside them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from trsqp._arrays import Array, at_least, clip, full, largest, max_norm, namespace
from trsqp._linalg.factorisation import Factorisation
from trsqp._linalg.matrices import Matrix, padded_plus_diagonal, scaled, with_slack_columns
from trsqp._models.box import Box
from trsqp._models.interior import Interior, inner_limits
from trsqp._models.model import Model, Setting, Trial
from trsqp._problem.evaluator import Point, Values
from trsqp._tune import T

BOUNDARY_FRACTION = T("tau", 0.99)  # τ: a step closes at most this part of a gap
DUAL_SPREAD = T("spread", 1e10)  # how far a dual may stray from μ / gap
DUAL_FALL = T("dfall", 0.01)  # the least part of a dual that one step leaves
SNAP = T("snap", 0.5)  # a slack jumps to its constraint's value unless that costs this much in log(gap)


@dataclass(frozen=True)
class BarrierModel(Model):
    """Minimise f − μ Σ log(gap) subject to c(x) = targets(s). The change in (x, s) is D p."""

    interior: Interior
    slacks: Array
    duals: Array
    barrier: float  # μ
    unit: float  # the size of the objective's gradient, to which μ is relative

    @classmethod
    def centred(
        cls, setting: Setting, point: Point, weights: Array, barrier: float, unit: float, margin: float
    ) -> Self:
        """With slacks near the constraints' values, and duals on the central path."""
        interior, rows = Interior(setting.bounds, setting.rows), setting.rows
        lower, upper = inner_limits(weights * rows.lower, weights * rows.upper, margin)
        excess = weights * rows.excess(point.c)
        # A violated row starts as far inside as it is outside, so that its slack is free to move.
        xp = namespace(weights)
        depth = xp.minimum(T("depth", 0) * abs(excess), (upper - lower) / 2)
        slacks = interior.of_slacks(clip(weights * point.c, lower + depth, upper - depth) / weights)
        w = interior.confine(xp.concat([point.x, slacks]))
        duals = barrier / interior.gaps(w)
        return cls(setting, point, weights, interior, w[point.x.shape[0] :], duals, barrier, unit)

    @cached_property
    def _w(self) -> Array:
        return namespace(self.slacks).concat([self.point.x, self.slacks])

    @cached_property
    def _gaps(self) -> Array:
        return self.interior.gaps(self._w)

    @cached_property
    def _stiffness(self) -> Array:
        """Σ, the primal-dual curvature of the barrier terms."""
        ratios = self.duals / self._gaps
        return ratios[0, :] + ratios[1, :]

    @cached_property
    def scales(self) -> Array:
        """D: 1 far from a limit, and near one whatever keeps D Σ D at the size of the objective."""
        xp = namespace(self.slacks)
        slack_units = T("su", 10.0) / self.interior.of_slacks(self.weights)
        units = xp.concat([full(self.point.x.shape[0], 1.0, self.slacks), slack_units])
        h = T("h", 0.1) * self.unit * (self.barrier / self.unit) ** T("hp", 0.0) / self.point.size ** T("hs", 0)
        scales = 1 / xp.sqrt(1 / (units * units) + self._stiffness / h)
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
        return self.scales * self._gradient_with(self.barrier / self._gaps)

    def _gradient_with(self, forces: Array) -> Array:
        """The objective's gradient in (x, s), with the limits pushing back by these forces."""
        padded = namespace(forces).concat([self.point.gradient, 0 * self.slacks])
        return padded - forces[0, :] + forces[1, :]

    @cached_property
    def residual(self) -> Array:
        return self.weights * (self.point.c - self.interior.targets(self.slacks))

    @cached_property
    def box(self) -> Box:
        room = max(BOUNDARY_FRACTION, 1 - T("tauadapt", 0) * self.barrier / self.unit if T("tauadapt", 0) else 0) * self._gaps / self.scales
        return Box(-room[0, :], room[1, :])

    @cached_property
    def multipliers(self) -> Array:
        if T("primaly", 0):
            return self.factor.multipliers(self.gradient)
        return self.factor.multipliers(self.scales * self._gradient_with(self.duals))

    @cached_property
    def _errors(self) -> tuple[float, float]:
        """Those that do not depend on μ, and the largest dual · gap."""
        xp, limited = namespace(self.slacks), self.interior.is_limited
        stationarity = self.scales * self._gradient_with(self.duals)
        stationarity = stationarity + self.factor.matrix.T @ self.multipliers
        error = max(max_norm(stationarity), T("efeas", 1.0) * self.unit * max_norm(self.residual))
        return error, largest(xp.where(limited, self.duals * self._gaps, 0.0))

    def error(self, barrier: float) -> float:
        """How far this point is from solving the barrier problem of that μ."""
        error, complementarity = self._errors
        return max(error, complementarity - barrier)

    def with_barrier(self, barrier: float) -> Self:
        """Only the gradient and the box depend on μ, so the factorisation is kept."""
        model = replace(self, barrier=barrier)
        kept = ("scales", "factor", "multipliers", "kkt", "residual", "_gaps", "_stiffness", "_w")
        vars(model).update({name: getattr(self, name) for name in kept})
        return model

    def resumed(self, slacks: Array, duals: Array, barrier: float) -> Self:
        """With the slacks and duals of an earlier solve, within the limits of this one."""
        xp, n = namespace(slacks), self.point.x.shape[0]
        w = self.interior.confine(xp.concat([self.point.x, slacks]))
        central = barrier / self.interior.gaps(w)
        duals = clip(duals, central / DUAL_SPREAD, central * DUAL_SPREAD)
        return replace(self, slacks=w[n:], duals=duals, barrier=barrier)

    def curvature(self, hessian: Matrix) -> Matrix:
        return scaled(padded_plus_diagonal(hessian, self._stiffness), self.scales, self.scales)

    def _end(self, step: Array) -> Array:
        return self.interior.confine(self._w + self.scales * step)

    def position(self, step: Array) -> Array:
        return self._end(step)[: self.point.x.shape[0]]

    def measure(self, values: Values, step: Array) -> Trial:
        """The objective leaves out the barrier terms of the current point, and their round-off."""
        xp, interior, w = namespace(step), self.interior, self._end(step)
        logarithms = interior.logarithms(w)
        if self.slacks.shape[0]:
            snapped = xp.concat([values.x, interior.of_slacks(values.c)])
            there = interior.logarithms(snapped)
            snaps = there > logarithms - SNAP
            w, logarithms = xp.where(snaps, snapped, w), xp.where(snaps, there, logarithms)
        slacks = w[values.x.shape[0] :]
        objective = values.f - self.barrier * float(xp.sum(logarithms - self._logarithms))
        return Trial(values, objective, self.weights * (values.c - interior.targets(slacks)), slacks)

    def moved(self, point: Point, weights: Array, slacks: Array, aim: Array, unit: float) -> Self:
        """The model at the end of a step. The duals take a Newton step on dual · gap = μ.

        `aim` is the step before the box cut it short: it tells how hard a limit must push back.
        """
        xp = namespace(aim)
        change = self.scales * aim
        newton = (self.barrier - self.duals * xp.stack([change, -change])) / self._gaps
        central = self.barrier / self.interior.gaps(xp.concat([point.x, slacks]))
        floor = DUAL_FALL * self.duals
        if T("dcen", 3): floor = xp.minimum(self.duals, central) * T("dcf", 1.0) if T("dcen", 3) == 2 else floor
        duals = xp.maximum(newton, floor) if T("dcen", 3) != 3 else xp.where(newton > 0, newton, xp.minimum(self.duals, central))
        duals = clip(duals, central / DUAL_SPREAD, central * DUAL_SPREAD)
        return replace(self, point=point, weights=weights, slacks=slacks, duals=duals, unit=unit)
