"""The Newton direction of the primal-dual equations, from one factorisation.

Where the curvature is wrong, a multiple of the identity is added until the inertia is right
(Wächter and Biegler 2006). Slacks and duals are eliminated: they are diagonal terms.
"""

import math
from typing import NamedTuple

import numpy as np

from trsqp._arrays import dot, epsilon, largest, max_norm, norm
from trsqp._knob import K
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.saddle import Inverse, SaddlePoint
from trsqp._models.barrier import BarrierModel
from trsqp._models.model import Model, Trial
from trsqp._problem.point import Point

Vector = np.ndarray

ACCURACY = K("REL",1e-6)  # of the linear solve
FIRST_SHIFT = K("FS",1e-2)  # of the ordinary curvature
MOST_SHIFT = 1e20
SHIFT_GROWTH = K("SG",8)
SHIFT_DECAY = K("SD",3)
LONGEST = K("LONG",1e3)  # in magnitudes: a longer step says only that the matrix is nearly singular
FIXED = 1e40  # times the ordinary curvature
PINCHED = K("PIN",1e-6)  # a row keeps this much compliance, however hard limits hold its variables
BOUNDARY_FRACTION = K("TAU",0.99)


class Direction(NamedTuple):
    w: Vector  # of the variables, and then the slacks
    y: Vector
    reach: float = 1.0  # the part of it that the limits allow


class Newton:
    """For equalities alone. `aim` comes first, and the other methods then use its factor."""

    def __init__(self, model: Model, hessian: Matrix, unit: float) -> None:
        self.model, point = model, model.point
        self._n, self._y = point.x.size, model.weights * model.multipliers
        # The mean slope, unlike the largest, keeps pace with curvature as a mesh is refined.
        curvature = max(float(abs(point.gradient).sum()), unit) / (self._n * point.magnitude)
        eliminate = model.setting.factorise.eliminate
        self._system = SaddlePoint(hessian, point.jacobian, curvature, eliminate)
        self._noise = epsilon(point.x) * point.row_norms * max_norm(point.x)
        self._inverse: Inverse
        self.shift = self.excused = 0.0

    def aim(self, last_shift: float, least: float) -> Direction | None:
        """`least` is the lowest μ of any use."""
        found = None
        for pivots in (False, True):
            for shift in self._shifts(last_shift):
                if (inverse := self._system.inverse(*self._diagonals(shift), pivots)) is None:
                    if pivots and found is not None and shift >= found[1]:
                        break  # the matrix is singular, and the shifted factor's step the best
                    continue
                self._inverse, self.shift = inverse, shift
                if not pivots:
                    self._centre(least)
                direction, is_accurate = self._solve(self.model.residual)
                if max_norm(direction.w[: self._n]) * direction.reach <= LONGEST * self.model.point.magnitude:
                    if is_accurate:
                        return direction
                    found = found or (inverse, shift, direction)
                    break
            if found is None:
                return None
        assert found is not None
        self._inverse, self.shift, direction = found
        return direction

    def _shifts(self, last: float) -> list[float]:
        curvature = self._system.curvature
        first = max(last / SHIFT_DECAY, 1e-8 * curvature) if last else FIRST_SHIFT * curvature
        growth = SHIFT_GROWTH if last else K("SG0",30)
        count = math.ceil(math.log(MOST_SHIFT * curvature / first, growth)) if first < math.inf else 0
        return [0.0, *(first * growth**k for k in range(count))]

    def towards(self, residual: Vector) -> Direction:
        """The direction that removes another weighted residual."""
        return self._solve(residual)[0]

    def _diagonals(self, shift: float) -> tuple[Vector, Vector]:
        return np.full(self._n, shift), np.zeros(self._y.size)

    def _centre(self, least: float) -> None:
        pass

    def _solve(self, residual: Vector) -> tuple[Direction, bool]:
        side = -np.concatenate([self.model.slope, residual / self.model.weights], dtype=float)
        x, is_accurate = self._inverse.solve(side, ACCURACY, self._noise)
        return Direction(x[: self._n], x[self._n :]), is_accurate

    def descent(self, direction: Direction) -> float:
        """The slope of the model's objective."""
        return dot(self.model.point.gradient, direction.w)

    def moved(self, point: Point, weights: Vector, trial: Trial, direction: Direction, length: float, unit: float) -> Model:
        y = (self._y + length * direction.y).astype(point.x.dtype, copy=False)
        return Model(self.model.setting, point, weights, estimate=y)


class BarrierNewton(Newton):
    """Quantities of the limits are 2 × len(w) arrays, as in `Interior`."""

    model: BarrierModel

    def __init__(self, model: BarrierModel, hessian: Matrix, unit: float, tolerance: float) -> None:
        super().__init__(model, hessian, unit)
        self._ranges, self._is_fixed = model.setting.rows.ranges, ~model.interior.is_movable
        self._slope = np.concatenate([model.slope, -self._y[self._ranges]], dtype=float)
        self._nearness = 1 / model.gaps
        self._forces = model.barrier * self._nearness  # at which the limits are to push
        self._softness = np.zeros(0)  # of the slacks
        system, self._stiffness = self._system, model.stiffness.astype(float)
        self._stiffness[self._is_fixed] = FIXED * system.curvature
        # An equality that holds a variable on its bound would drive both multipliers to infinity.
        self._is_pinched = system.compliance(self._stiffness[: self._n]) < PINCHED * system.compliance(model.barrier)
        self._is_pinched[self._ranges] = False
        self._excused = self._is_pinched * np.maximum(tolerance * np.minimum(model.point.row_norms, 1.0), 10 * self._noise)
        self.excused = norm(model.weights * self._excused)

    def _diagonals(self, shift: float) -> tuple[Vector, Vector]:
        n, system, model = self._n, self._system, self.model
        stiffness = self._stiffness
        primal, squares = stiffness[:n] + shift, model.weights[self._ranges].astype(float) ** 2
        self._softness = 1 / (stiffness[n:] + (K("SS",1)*shift + 1e-20 * system.curvature) * squares)
        dual = np.zeros(self._y.size)
        dual[self._ranges] = self._softness
        return primal, dual + self._is_pinched * (1e-25 * system.compliance(shift))

    def _side(self, forces: Vector | None, residual: Vector) -> tuple[Vector, Vector]:
        slope = self._slope if forces is None else self._slope - forces[0] + forces[1]
        residual = residual / self.model.weights
        residual = residual - np.clip(residual, -self._excused, self._excused)
        side = -np.concatenate([slope[: self._n], residual])
        side[self._n + self._ranges] -= self._softness * slope[self._n :]
        return side, slope[self._n :]

    def _direction(self, x: Vector, slope: Vector, fraction: float) -> Direction:
        y = x[self._n :]
        w = np.concatenate([x[: self._n], self._softness * (y[self._ranges] - slope)])
        w[self._is_fixed] = 0.0
        closing = max(largest(w * self._nearness[1]), largest(-w * self._nearness[0]))
        return Direction(w, y, fraction / max(fraction, closing))

    def _solve(self, residual: Vector) -> tuple[Direction, bool]:
        side, slope = self._side(self._forces, residual)
        x, is_accurate = self._inverse.solve(side, ACCURACY, self._noise)
        return self._direction(x, slope, self._fraction), is_accurate

    @property
    def _fraction(self) -> float:
        return min(1 - 1e-6, max(BOUNDARY_FRACTION, 1 - self.model.barrier / self.model.unit))

    def _centre(self, least: float) -> None:
        """Choose μ by how far a step for μ = 0 would get (Mehrotra 1992)."""
        if not self.model.interior.count:
            return
        model = self.model
        side, slope = self._side(None, model.residual)
        w, dy, reach = self._direction(self._inverse.estimate(side), slope, 1.0)
        opening = np.stack([w, -w]) * self._nearness  # of each gap, relative to it
        dual_reach = 1 / max(1.0, 1 + largest(opening))
        products, count = model.products, model.interior.count
        mean = float(products.sum()) / count
        reached = products * (1 + reach * opening) * (1 - dual_reach * (1 + opening))
        centring = max(K("SSH",0.5) if self.shift else K("SMIN",1e-2), min(1.0, float(reached.sum()) / count / mean) ** K("POW",3))
        floor = K("FY",0.3) * dot(abs(self._y + K("FDY",0) * dy) * ~self._is_pinched, abs(model.residual / model.weights)) / count
        floor = max(floor, K("FD",0) * abs(dot(self._slope - model.duals[0] + model.duals[1], w)) / count)
        if reach < K("BL",0.1):
            floor *= K("BF",100)
        barrier = max(least, centring * mean, min(floor, K("RISE",10) * mean))
        barrier = min(barrier, max(model.barrier, K("MUMAX",1) * self._system.curvature * self._n))
        self.model = model.at(barrier)
        self._forces = plain = barrier * self._nearness
        if min(reach, dual_reach) > K("COR",0):
            self._forces = plain + model.duals * opening * (1 + opening)
            side, slope = self._side(self._forces, model.residual)
            bent = self._direction(self._inverse.estimate(side), slope, 1.0)
            if bent.reach < K("CR",0.9) * reach + K("CA",0.0) * (1-reach):
                self._forces = plain

    def descent(self, direction: Direction) -> float:
        pushes = self.model.barrier * (self._nearness[1] - self._nearness[0])
        return dot(self.model.point.gradient, direction.w[: self._n]) + dot(pushes, direction.w)

    def moved(self, point: Point, weights: Vector, trial: Trial, direction: Direction, length: float, unit: float) -> Model:
        model, w = self.model, direction.w
        change = self._forces - model.duals * (1 + np.stack([w, -w]) * self._nearness)
        closing = largest(-change / np.maximum(model.duals, 1e-300))
        part = self._fraction / max(self._fraction, closing)
        duals = model.duals + part * change
        y = self._y + [length, part, max(length, part), 1.0][int(K("AY",0))] * direction.y
        if K("YS",0):
            y[self._ranges] = (duals[1] - duals[0])[self._n :]
        dtype = point.x.dtype
        return model.with_duals(point, weights, trial.slacks, duals.astype(dtype), unit, y.astype(dtype))
