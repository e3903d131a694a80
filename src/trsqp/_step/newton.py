"""The Newton direction of the primal-dual equations, from one factorisation.

Where the curvature is wrong, a multiple of the identity is added until the inertia is right
(Wächter and Biegler 2006).
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from trsqp._arrays import dot, epsilon, max_norm
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.saddle import Inverse, SaddlePoint
from trsqp._models.model import Model, Trial
from trsqp._problem.point import Point

Vector = np.ndarray

ACCURACY = 1e-6  # of the linear solve
FIRST_SHIFT = 1e-2  # of the ordinary curvature
LEAST_SHIFT, MOST_SHIFT = 1e-8, 1e20
FIRST_GROWTH, GROWTH, DECAY = 30.0, 8.0, 3.0
LONGEST = 1e3  # in magnitudes: a longer step says only that the matrix is nearly singular
LONGEST_SHIFTED = 1e2  # the same where the shift decides its length, and the rows are far off


class Direction(NamedTuple):
    w: Vector  # of the variables, and then the slacks
    y: Vector
    longest_step: float = 1.0  # the part of it that the bounds allow


class Newton:
    """Newton steps for equalities alone. `aim` comes first, and the rest use its factor."""

    def __init__(self, model: Model, hessian: Matrix, gradient_scale: float) -> None:
        self.model, point = model, model.point
        self._n, self._y = point.x.size, model.weights * model.multipliers
        self._ranges = model.setting.rows.ranges
        curvature = self._ordinary_curvature(gradient_scale)
        eliminate = model.setting.factorise.eliminator()
        self._system = SaddlePoint(hessian, point.jacobian, curvature, eliminate)
        self._noise = epsilon(point.x) * point.row_norms * max_norm(point.x)
        self._inverse: Inverse
        self.shift = self._least_shift = 0.0

    @property
    def residual(self) -> Vector:
        """The weighted residual that the direction is to remove."""
        return self.model.residual

    @property
    def vanishing(self) -> float:
        """The violation that the direction leaves, but that will vanish with μ."""
        return 0.0

    def measured(self, trial: Trial, direction: Direction, length: float) -> Trial:
        """The objective and the residual of the problem whose Newton step this is."""
        return trial

    def _ordinary_curvature(self, gradient_scale: float) -> float:
        """From the gradient's mean entry, which keeps pace with curvature as a mesh is refined."""
        point = self.model.point
        return point.load(gradient_scale) / (self._n * point.magnitude)

    def aim(self, last_shift: float, least: float) -> Direction | None:
        """`least` is the lowest μ of any use."""
        direction, is_accurate = self._first_direction(self._shifts(last_shift), least, False)
        if direction is None or is_accurate:
            return direction
        rough = self._inverse, self.shift
        shifts = takewhile(lambda shift: shift <= rough[1], self._shifts(last_shift))
        better, is_accurate = self._first_direction(shifts, least, pivots=True)
        if is_accurate:
            return better
        self._inverse, self.shift = rough  # the matrix is singular
        return direction

    def _first_direction(
        self, shifts: Iterator[float], least: float, pivots: bool
    ) -> tuple[Direction | None, bool]:
        """The direction for the first shift that serves, and whether it is accurate."""
        for shift in shifts:
            if inverse := self._system.inverse(*self._diagonals(shift), pivots, self._ranges):
                self._inverse, self.shift = inverse, shift
                if not pivots:
                    self._centre(least)
                direction, is_accurate = self._solve(self.residual)
                length = max_norm(direction.w[: self._n]) * direction.longest_step
                longest = LONGEST_SHIFTED if shift and self.model.violation > 1 else LONGEST
                if length <= longest * self.model.point.magnitude:
                    return direction, is_accurate
        return None, False

    def _shifts(self, last: float) -> Iterator[float]:
        curvature = self._system.curvature
        shift = max(last / DECAY, LEAST_SHIFT * curvature) if last else FIRST_SHIFT * curvature
        shift = max(shift, GROWTH * self._least_shift)
        yield self._least_shift
        while shift < MOST_SHIFT * curvature:
            yield shift
            shift *= GROWTH if last else FIRST_GROWTH

    def shorten(self, direction: Direction) -> None:
        """After a direction has failed, a shift acts as a trust region on the next."""
        self._least_shift = max(1e2 * self.shift, self._system.curvature)

    def towards(self, residual: Vector) -> Direction:
        """The direction that removes another weighted residual."""
        return self._solve(residual)[0]

    def _diagonals(self, shift: float) -> tuple[Vector, Vector]:
        return np.full(self._n, shift), np.zeros(self._y.size)

    def _centre(self, least: float) -> None:
        """There is no μ to choose."""

    def _solve(self, residual: Vector) -> tuple[Direction, bool]:
        side = -np.concatenate(
            [self.model.lagrangian_gradient, residual / self.model.weights], dtype=float
        )
        x, is_accurate = self._inverse.solve(side, ACCURACY, self._noise)
        return Direction(x[: self._n], x[self._n :]), is_accurate

    def descent(self, direction: Direction) -> float:
        """The directional derivative of the model's objective."""
        return dot(self.model.point.gradient, direction.w)

    def moved(
        self,
        point: Point,
        weights: Vector,
        trial: Trial,
        direction: Direction,
        length: float,
        gradient_scale: float,
    ) -> Model:
        y = (self._y + length * direction.y).astype(point.x.dtype, copy=False)
        return Model(self.model.setting, point, weights, estimate=y)
