"""The Hessian of the Lagrangian at one point, from the problem or from gradients beside it."""

import math
from collections.abc import Callable

from trsqp._arrays import Array, clip, dot, epsilon, max_norm, namespace
from trsqp._cached import cached_property
from trsqp._differences.noise import random_direction
from trsqp._linalg.matrices import Matrix, absolute_product, diagonal
from trsqp._linalg.operator import Operator
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point

WITHIN = 1e-7  # the part of |H| s that the termination test allows
PROBES = 1e-4, WITHIN  # lengths of a probe, relative to the variables' sizes
HIGHEST_POWER = 5
NEARER = 1 / 8  # the second probe of each pair


class LocalCurvature:
    def __init__(
        self, evaluator: Evaluator, point: Point, multipliers: Array, has_objective: bool = True
    ) -> None:
        self._evaluator, self._point, self._multipliers = evaluator, point, multipliers
        self._has_objective = has_objective
        self._probes: dict[float, Point | None] = {}  # by their lengths

    def of_objective(self) -> "LocalCurvature":
        """The curvature of the objective alone. It shares the probes."""
        own = LocalCurvature(self._evaluator, self._point, 0 * self._multipliers)
        own._probes = self._probes
        return own

    @cached_property
    def hessian(self) -> Matrix | None:
        """The problem's own, if it has the whole of it."""
        if not self._evaluator.has_whole_hessian:
            return None
        evaluate = self._evaluator.hessian if self._has_objective else self._evaluator.row_hessian
        return evaluate(self._point.x, self._multipliers)

    @cached_property
    def differenced_diagonal(self) -> Array | None:
        """The size of the diagonal, as far as central differences have shown it on their way."""
        errors = self._point.errors
        if errors is None or errors.curvatures is None:
            return None
        gradient = float(self._has_objective) * errors.curvatures.gradient
        return errors.curvatures._replace(gradient=gradient).combined(self._multipliers)

    def terms(self, sizes: Array) -> Array:
        """|H| sizes, or less: a product with random signs is never above the absolute one.

        A difference of gradients counts only where a shorter one bears it out. One that reached
        across a kink or up an exponential would overstate the curvature at the point itself.
        """
        if self.hessian is not None:
            return absolute_product(self.hessian, sizes)
        xp, known = namespace(sizes), self.differenced_diagonal
        found = 0 * sizes if known is None else known * sizes
        if self._evaluator.has_only_differences:
            return found
        is_open, eps = sizes >= 0, epsilon(sizes)
        for length in PROBES if eps < 1e-10 else (1e2 * eps**0.8,):
            direction = random_direction(self._evaluator, self._point, length * sizes)
            for k in (1, NEARER):
                if k * length not in self._probes:
                    self._probes[k * length] = self._beside(k * direction)
            far, near = (abs(self._change(self._probes[k])) / k for k in (length, NEARER * length))
            agree = (far <= 2 * near) & (near <= 2 * far)
            found = xp.where(is_open & agree, xp.maximum(found, xp.minimum(far, near)), found)
            if length <= WITHIN:  # at a flat minimum it grows as a power, and at a kink it jumps
                is_power = (near <= far) & (far <= near / NEARER**HIGHEST_POWER) & (far < math.inf)
                found = xp.where(is_open & is_power, xp.maximum(found, far), found)
            # What is small beside the gradient itself is round-off, and no reason to look closer.
            is_open = is_open & ~agree & ~(far + near <= 1e-2 * self._gradient_terms)
            if not xp.any(is_open):
                break
        return found

    def diagonal(self) -> Array:
        """The size of each diagonal entry, or a rough estimate of it from one product. Zero
        stands for unknown."""
        if self.hessian is not None and not isinstance(self.hessian, Operator):
            return abs(diagonal(self.hessian))
        if self._evaluator.has_only_differences and self.differenced_diagonal is not None:
            return self.differenced_diagonal
        lengths = self._point.magnitudes
        direction = random_direction(self._evaluator, self._point, 1e-3 * lengths)
        found = abs(self.product()(direction)) / (1e-3 * lengths)
        return namespace(found).where(found < math.inf, found, 0.0)

    def product(
        self, scales: Array | None = None, is_central: bool = False
    ) -> Callable[[Array], Array]:
        """v -> H v, which is not a number where the gradient beside the point is undefined.

        Its differences suit the variables' magnitudes, or else these `scales`.
        """
        if self.hessian is not None:
            return self.hessian.__matmul__
        point, error = self._point, epsilon(self._point.x) ** 0.75
        if point.errors is not None and point.accuracy.change is not None:
            relative = point.errors.gradient / (point.accuracy.change[0] or math.inf)
            error = min(1e-2, max(error, relative) ** 0.75)

        lengths = point.magnitudes if scales is None else scales

        def times(v: Array) -> Array:
            length = math.sqrt(error) / (max_norm(v / lengths) or 1.0)
            return self._change(self._beside(length * v, is_central)) / length

        return times

    def slope_beside(self, step: Array) -> float:
        """The Lagrangian's derivative along a short step, at its end. Infinite if undefined."""
        there = self._beside(step)
        return math.inf if there is None else dot(self._gradient_at(there), there.x - self._point.x)

    @cached_property
    def _gradient(self) -> Array:
        return self._gradient_at(self._point)

    def _gradient_at(self, point: Point) -> Array:
        return float(self._has_objective) * point.gradient + point.transpose @ self._multipliers

    @cached_property
    def _gradient_terms(self) -> Array:
        point = self._point
        forces = absolute_product(point.transpose, self._multipliers)
        return float(self._has_objective) * abs(point.gradient) + forces

    def _beside(self, step: Array, is_central: bool = False) -> Point | None:
        x, bounds = self._point.x + step, self._evaluator.bounds
        x = x if bounds.is_free else clip(x, bounds.lower, bounds.upper)
        return self._evaluator.finite_point(x, self._point.accuracy._replace(is_central=is_central))

    def _change(self, there: Point | None) -> Array:
        """The change in the Lagrangian's gradient."""
        return (
            math.nan * self._gradient
            if there is None
            else self._gradient_at(there) - self._gradient
        )
