"""Cheap measures of how far an iterate is from a solution.

They are in scaled variables, and only say when the termination test is worth its evaluations.
"""

import math

from trsqp._arrays import dot, epsilon, max_norm, namespace
from trsqp._cached import cached_property
from trsqp._driver.iterate import Iterate
from trsqp._problem.point import Point
from trsqp._problem.residuals import Residuals
from trsqp._termination.backward_error import Tolerances

AIM = 1e-2  # the solver aims at this part of a default tolerance
UNRESOLVED = 4.0  # a residual within this many errors of the differences cannot be told from zero
NEARBY = 0.1  # of a magnitude: curvature that was met further away says nothing of this point
SHORTEST = 1e-2  # a secant counts as at least this long, or a kink would look infinitely curved


class Errors:
    def __init__(self, iterate: Iterate, tolerances: Tolerances, aim: float | None) -> None:
        """`aim` is for the residuals in the user's units, as far as they readily go."""
        self._model, self._kkt, self._point = iterate.model, iterate.model.kkt, iterate.model.point
        self._tolerances, self._tightening = tolerances, iterate.memory.tightening
        self._aim = aim
        largest_slope = max_norm(self._point.gradient * self._point.magnitudes)
        self.objective_scale = max(largest_slope, iterate.memory.objective_curvature) or 1.0

    @cached_property
    def violation(self) -> float:
        """The violation as a distance, in units of the tolerance."""
        point, kkt = self._point, self._kkt
        if not kkt.violation:
            return 0.0
        distances = abs(kkt.violations) / (point.row_norms * point.magnitude + 1e-300)
        noise = 0.0 if point.accuracy.noise.c is None else UNRESOLVED * point.accuracy.noise.c
        is_real = abs(kkt.violations) > noise + epsilon(point.x)
        return (
            max_norm(namespace(distances).where(is_real, distances, 0.0))
            / self._tolerances.feasibility
        )

    @cached_property
    def error(self) -> float:
        """The largest error of the KKT conditions, in units of the tolerances."""
        allowed = self._tolerances.optimality * self.objective_scale * self._tightening
        allowed += UNRESOLVED * self._kkt.difference_error / AIM
        return max(self._kkt.error / allowed, self.violation / self._tightening)

    @property
    def plain_error(self) -> float:
        """The KKT error, as if no termination test had failed yet."""
        return self.error * self._tightening

    @cached_property
    def _stated_aim(self) -> float:
        """The aim for `Result.optimality`."""
        point, tolerances = self._point, self._tolerances
        relative = tolerances.stated_optimality or tolerances.optimality
        aim = relative * max(1.0, max_norm(point.gradient / point.units.scale))
        return min(aim, self._aim or math.inf)

    @property
    def meets_aims(self) -> bool:
        """Whether further steps would give nothing that was asked for."""
        is_loose = self._tolerances.stated_optimality == self._tolerances.optimality
        return self.error <= (1.0 if is_loose else AIM) and self.meets_stated_aims

    @property
    def meets_stated_aims(self) -> bool:
        tolerances, kkt = self._tolerances, self._kkt
        feasibility = tolerances.stated_feasibility or AIM * tolerances.feasibility
        if self._aim and self._point.has_forward_differences:
            return False  # their error is far above such an aim
        unresolved = 0.0 if self._aim else UNRESOLVED * kkt.stated_difference_error
        return kkt.violation <= min(feasibility, self._aim or math.inf) and (
            kkt.stated_error <= max(self._stated_aim, unresolved)
        )

    def is_spoilt(self, nearby: Residuals) -> bool:
        if self._aim:
            return nearby.stated_error > max(self._stated_aim, self._kkt.stated_error)
        return nearby.optimality > max(self._stated_aim, self._kkt.optimality / AIM)

    @property
    def least_barrier(self) -> float:
        """The μ at which the barrier no longer stands between the point and the aims."""
        point, kkt = self._point, self._kkt
        # Over thousands of bounds, small gaps add up.
        total = max(dot(abs(point.gradient), point.magnitudes), self.objective_scale)
        scale = min(self.objective_scale, 100 * total / (point.x.shape[0] + point.c.shape[0]))
        least = 0.1 * AIM * self._tolerances.optimality * self._tightening * scale
        # The rows give way in proportion to μ, and a product's factors with its root.
        least *= max(AIM**2, min(1.0, AIM / (self.violation or AIM))) ** 2
        if self.error <= 1 and kkt.optimality > self._stated_aim:
            least = max(AIM * AIM * least, min(least, 0.1 * self._stated_aim))
        return least


def objective_curvature(known: float, old: Point, point: Point) -> float:
    """What stands in for the gradient's size where that vanishes, after a step from `old`."""
    is_felt = (point.gradient != 0) | (old.gradient != 0)
    distance = max_norm(namespace(is_felt).where(is_felt, point.x - old.x, 0.0) / point.magnitudes)
    secant = max_norm((point.gradient - old.gradient) * point.magnitudes) / max(distance, SHORTEST)
    kept = (1 - distance / NEARBY) * known
    # Down an exponential, curvature fades with the gradient over steps that are all short.
    if point.gradient_size < old.gradient_size / 2:
        kept = min(kept, 1e2 * secant * max(1.0, SHORTEST / (distance or SHORTEST)))
    return max(kept, secant)
