"""The Newton direction of the barrier problem, and its μ.

Slacks and duals are diagonal terms, and are eliminated. Quantities of the bounds are 2 × len(w)
arrays, as in `Interior`.
"""

from typing import cast

import numpy as np

from trsqp._arrays import dot, largest, norm
from trsqp._linalg.matrices import Matrix
from trsqp._models.barrier import BOUNDARY_FRACTION, BarrierModel
from trsqp._models.model import Model, Trial
from trsqp._problem.point import Point
from trsqp._step.newton import ACCURACY, Direction, Newton, Vector

FIXED = 1e40  # times the ordinary curvature: the curvature of a variable that cannot move
LEAST_CENTRING = 1e-2  # σ, the factor by which μ falls
SHIFTED_CENTRING = 0.5  # a shifted step is short, however far off the central path leads
OWED = 0.3  # the products' sum keeps this part of the violation's effect on the objective
JAMMED = 0.1  # after a shorter step for μ = 0 the violation's effect is taken to be understated
UNDERSTATED = 1e2
RISE = 10.0  # the most that μ gains on the mean product in one iteration
KEPT_LENGTH = 0.9  # a corrector that costs more of the step is dropped
CORRECTORS = 3
LONG_ENOUGH = 0.7  # a step that needs none of them
SPREAD = 10.0  # they keep the products within this factor of μ
MODERATE = 1e4  # times the gradient: a larger multiplier of a product is a sign of infeasibility


class BarrierNewton(Newton):
    model: BarrierModel

    def __init__(
        self, model: BarrierModel, hessian: Matrix, gradient_scale: float, is_monotone: bool = False
    ) -> None:
        super().__init__(model, hessian, gradient_scale)
        self._gradient = np.concatenate(
            [model.lagrangian_gradient, -self._y[self._ranges]], dtype=float
        )
        self._nearness = 1 / model.gaps
        self._forces = model.barrier * self._nearness  # with which the bounds are to push
        self._is_fixed, self._sigma = ~model.interior.is_movable, model.sigma.astype(float)
        self._sigma[self._is_fixed] = FIXED * self._system.curvature
        self._softness = np.zeros(0)  # of the slacks

        self._give, self._is_monotone = model.give, is_monotone
        self._least_dual = model.barrier * self._give

    @property
    def _elastics(self) -> Vector:
        """How far each row gives way, in its own units. These are variables of the step, whose
        squares are added to the objective."""
        return self.model.barrier * self._give * self._y

    @property
    def residual(self) -> Vector:
        return self.model.residual - self.model.weights * self._elastics

    @property
    def vanishing(self) -> float:
        model = self.model
        is_moderate = model.is_product & (abs(model.multipliers) <= MODERATE * model.load)
        return norm(model.weights * self._elastics * is_moderate)

    def measured(self, trial: Trial, direction: Direction, length: float) -> Trial:
        change = length * self._least_dual * direction.y
        cost = dot(change, self._y + length / 2 * direction.y)
        residual = trial.residual - self.model.weights * (self._elastics + change)
        return trial._replace(objective=trial.objective + cost, residual=residual)

    def _diagonals(self, shift: float) -> tuple[Vector, Vector]:
        n, dual = self._n, self._least_dual.copy()
        least = shift + FIXED**-0.5 * self._system.curvature  # a slack may have no bound at all
        self._softness = 1 / (self._sigma[n:] + least * self.model.weights[self._ranges] ** 2)
        dual[self._ranges] += self._softness
        return self._sigma[:n] + shift, dual

    def _solve(self, residual: Vector) -> tuple[Direction, bool]:
        side, slope = self._side(self._forces, residual)
        x, is_accurate = self._inverse.solve(side, ACCURACY, self._noise)
        return self._direction(x, slope, self._fraction), is_accurate

    def _probe(self, forces: Vector | None) -> Direction:
        """A direction that is not refined, since it only guides the choice of μ."""
        residual = self.model.residual if forces is None else self.residual
        side, slope = self._side(forces, residual)
        return self._direction(self._inverse.estimate(side), slope, 1.0)

    def _side(self, forces: Vector | None, residual: Vector) -> tuple[Vector, Vector]:
        """The right side, and the gradient in the slacks, which it has absorbed."""
        n, residual = self._n, residual / self.model.weights
        slope = self._gradient
        if forces is not None:
            slope = slope - forces[0] + forces[1] + self.model.barrier * self.model.damping
        side = -np.concatenate([slope[:n], residual])
        side[n + self._ranges] -= self._softness * slope[n:]
        return side, slope[n:]

    def _direction(self, x: Vector, slope: Vector, fraction: float) -> Direction:
        y = x[self._n :]
        w = np.concatenate([x[: self._n], self._softness * (y[self._ranges] - slope)])
        w[self._is_fixed] = 0.0
        closing = max(largest(w * self._nearness[1]), largest(-w * self._nearness[0]))
        return Direction(w, y, fraction / max(fraction, closing))

    def _opening(self, w: Vector) -> Vector:
        """The relative change in each gap."""
        opening = w * self._nearness
        opening[1] *= -1
        return opening

    @property
    def _fraction(self) -> float:
        return min(
            1 - 1e-6, max(BOUNDARY_FRACTION, 1 - self.model.barrier / self.model.gradient_scale)
        )

    def _centre(self, least: float) -> None:
        """Choose μ by how far a step for μ = 0 would get, and correct for that step's second-order
        term (Mehrotra 1992)."""
        model, count = self.model, self.model.interior.count
        if self._is_monotone:
            return
        if not count:
            self.model = model.at(least)
            return
        w, _, longest_step = self._probe(None)
        opening, total = self._opening(w), float(model.products.sum())
        falling = 1 + opening  # the relative fall of each dual
        dual_step = 1 / max(1.0, largest(falling))
        reached = float(
            (model.products * (1 + longest_step * opening) * (1 - dual_step * falling)).sum()
        )
        centring = min(1.0, reached / total) ** 3
        centring = max(centring, SHIFTED_CENTRING if self.shift else LEAST_CENTRING)
        # Products that fall faster than the violation jam the steps against the bounds.
        owed = OWED * self._violation_effect(w)
        owed = min(RISE * total, owed * (UNDERSTATED if longest_step < JAMMED else 1.0))
        highest = max(model.barrier, self._system.curvature * self._n)
        self.model = model.at(min(highest, max(least, centring * total / count, owed / count)))
        self._forces = self.model.barrier * self._nearness
        corrected = self._forces + model.duals * opening * falling
        probe = self._probe(corrected)
        if is_kept := probe.longest_step >= KEPT_LENGTH * longest_step:
            self._forces = corrected
        if model.has_objective and not self.shift:
            self._lengthen(probe if is_kept else self._probe(self._forces))

    def _lengthen(self, probe: Direction) -> None:
        """Aim at a longer step, and correct the products that would stray furthest from μ there
        (Gondzio 1996). Each try costs a solve, which is far less than an iteration."""
        model, barrier = self.model, self.model.barrier
        change, dual_step = self._dual_step(probe.w, self._forces, 1.0)
        for _ in range(CORRECTORS):
            steps = probe.longest_step, dual_step
            if min(steps) > LONG_ENOUGH:
                break
            primal, dual = (min(1.0, 1.5 * step + 0.2) for step in steps)
            gaps = np.where(model.interior.is_limited, model.gaps, 0.0)
            products = gaps * (1 + primal * self._opening(probe.w)) * (model.duals + dual * change)
            wanted = products.clip(barrier / SPREAD, barrier * SPREAD) - products
            forces = self._forces + np.maximum(wanted, -barrier * SPREAD) * self._nearness
            probe = self._probe(forces)
            change, dual_step = self._dual_step(probe.w, forces, 1.0)
            if not probe.longest_step * dual_step > 1.05 * steps[0] * steps[1]:
                break
            self._forces = forces

    def _dual_step(self, w: Vector, forces: Vector, fraction: float) -> tuple[Vector, float]:
        """The change in the duals that goes with w, and the part of it that keeps them positive."""
        duals = self.model.duals
        change = forces - duals * (1 + self._opening(w))
        closing = largest(-change / np.maximum(duals, 1e-300, dtype=float))
        return change, fraction / max(fraction, closing)

    def _violation_effect(self, w: Vector) -> float:
        """The effect on the objective of the violation that the step w is to remove."""
        unwanted = self.model.residual - self.model.weights * self._least_dual * self._y
        return dot(abs(self.model.multipliers), abs(unwanted))

    def descent(self, direction: Direction) -> float:
        slope = dot(self.model.point.gradient, direction.w[: self._n])
        slope += dot(self._y, self._least_dual * direction.y)
        return slope + dot(self._barrier_gradient, direction.w)

    @property
    def _barrier_gradient(self) -> Vector:
        return self.model.barrier * (self._nearness[1] - self._nearness[0] + self.model.damping)

    def uncorrected(self) -> Direction:
        """The direction without Mehrotra's corrector, and so downhill for the barrier function."""
        self._forces = self.model.barrier * self._nearness
        return self.towards(self.residual)

    def moved(
        self,
        point: Point,
        weights: Vector,
        trial: Trial,
        direction: Direction,
        length: float,
        gradient_scale: float,
    ) -> Model:
        model, dtype = self.model, point.x.dtype
        change, dual_step = self._dual_step(direction.w, self._forces, self._fraction)
        duals = (model.duals + dual_step * change).astype(dtype, copy=False)
        y = (self._y + length * direction.y).astype(dtype, copy=False)
        return model.with_duals(
            point, weights, cast(Vector, trial.slacks), duals, gradient_scale, y
        )
