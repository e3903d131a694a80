"""Whether a point is a solution, and whether it is worth improving. It evaluates nothing.

A default tolerance is relative to sizes in the same units: each entry of the Lagrangian's gradient
is held against its own terms, and each row against its own. One that the user gives is absolute.
"""

import math
from dataclasses import dataclass
from typing import Self

from trsqp._arrays import (
    Array,
    at_least,
    at_most,
    dot,
    epsilon,
    is_single,
    largest,
    max_norm,
    namespace,
)
from trsqp._cached import cached_property
from trsqp._driver.gauge import Gauge
from trsqp._linalg.matrices import absolute_product
from trsqp._options import Options
from trsqp._problem.optimality import Residuals
from trsqp._rules import entry_tolerance, excusable_noise, row_tolerance

AIM = 1e-2  # the solver aims at this part of a default tolerance
BLUR = 4.0  # a residual within this many errors of the differences cannot be told from zero
LOOSEST = 1e-3  # of the objective's slope: differences with a larger error prove nothing
ROUND_OFF = 8.0  # units in the last place of a sum's terms
UNNOTICED = 1e-3  # a variable with less effect over its scale, by every measure, needs a larger one
DEGENERATE = 1e2  # without multipliers a violation ε buys √ε or more, so the price is looser


@dataclass(frozen=True)
class Tolerances:
    optimality: float
    feasibility: float
    is_optimality_given: bool
    is_feasibility_given: bool

    @classmethod
    def of(cls, options: Options, x: Array) -> Self:
        optimality, feasibility = (1e-3, 1e-4) if is_single(x) else (1e-6, 1e-6)
        given = options.optimality_tol, options.feasibility_tol
        return cls(given[0] or optimality, given[1] or feasibility, *map(bool, given))

    @property
    def optimality_aim(self) -> float:
        return self.optimality * (1.0 if self.is_optimality_given else AIM)

    @property
    def feasibility_aim(self) -> float:
        return self.feasibility * (1.0 if self.is_feasibility_given else AIM)


@dataclass(frozen=True)
class Verdict:
    tolerances: Tolerances
    kkt: Residuals
    gauge: Gauge
    is_exhausted: bool = False  # the steps have stopped making measurable progress
    is_relaxed: bool = False  # the rows were widened, for want of multipliers

    # Feasibility

    @cached_property
    def row_sizes(self) -> Array:
        point = self.kkt.point
        return namespace(point.x).maximum(point.row_norms * point.magnitude, self.gauge.rows)

    @cached_property
    def _row_noise(self) -> Array:
        point = self.kkt.point
        terms = abs(point.c) + point.row_terms
        round_off, measured = ROUND_OFF * epsilon(point.x) * terms, self.gauge.noise.c
        return round_off if measured is None else round_off + BLUR * measured

    @cached_property
    def row_tolerances(self) -> Array:
        """By default a row holds to the tolerance both absolutely and beside its own terms."""
        if self.tolerances.is_feasibility_given:
            return self.tolerances.feasibility + 0 * self.kkt.excess
        return self.tolerances.feasibility * at_most(self.row_sizes, 1.0)

    @cached_property
    def infeasibility(self) -> float:
        """In units of the tolerance."""
        kkt, tolerance = self.kkt, self.tolerances.feasibility
        if self.tolerances.is_feasibility_given or not kkt.violation:
            return kkt.violation / tolerance
        excess = abs(kkt.excess)
        relative = _worst(excess, tolerance * self.row_sizes)
        if relative >= 1 or kkt.violation <= AIM * tolerance:  # the noise does not matter
            return max(relative, kkt.violation / tolerance)
        noise, terms = self._row_noise, self.gauge.terms + max_norm(kkt.point.c)
        if self.gauge.noise.c is None:
            noise = excusable_noise(noise, terms, tolerance, epsilon(excess))
        return _worst(excess, row_tolerance(self.row_sizes, noise, tolerance))

    @property
    def is_feasible(self) -> bool:
        return self.infeasibility <= 1

    @property
    def is_well_feasible(self) -> bool:
        tolerances = self.tolerances
        return self.infeasibility * tolerances.feasibility <= tolerances.feasibility_aim

    @property
    def is_feasible_for_its_size(self) -> bool:
        terms = self.kkt.point.row_terms + self.row_sizes
        return (
            self.is_feasible or _worst(abs(self.kkt.excess), terms) <= self.tolerances.feasibility
        )

    @property
    def is_plainly_infeasible(self) -> bool:
        """By more than round-off could explain."""
        return not self.is_feasible and _worst(abs(self.kkt.excess), self._row_noise) > 1 / AIM

    # Optimality

    @cached_property
    def _slopes(self) -> Array:
        return self.kkt.point.gradient * self.kkt.point.magnitudes

    @cached_property
    def worth(self) -> float:
        """The change in the objective that counts as large."""
        return max(max_norm(self._slopes), self.gauge.stiffness) or 1.0

    @cached_property
    def _allowance(self) -> float:
        return BLUR * self.kkt.blur

    @cached_property
    def stated_tolerance(self) -> float:
        """For `optimality`, in the user's units."""
        point = self.kkt.point
        bound = self.tolerances.optimality * max(1.0, max_norm(point.gradient / point.units.scale))
        if self.tolerances.is_optimality_given:
            return bound
        return max(bound, 2 * BLUR * self.kkt.stated_blur)

    @cached_property
    def meets_stated_tolerance(self) -> bool:
        return self.kkt.optimality <= self.stated_tolerance

    @cached_property
    def imbalance(self) -> float:
        """The largest entry's error, in units of the tolerance."""
        if self.tolerances.is_optimality_given:
            return self.kkt.optimality / self.stated_tolerance
        return self.kkt.error / (self.tolerances.optimality * self.worth + self._allowance)

    @cached_property
    def _entry_tolerances(self) -> Array:
        """Each is relative to the entry's terms, |gᵢ| + Σ |yⱼ Jⱼᵢ|, and where those vanish at the
        minimum, to how fast they return. All are changes of the objective over a magnitude."""
        kkt, point = self.kkt, self.kkt.point
        tolerance, eps = self.tolerances.optimality, epsilon(point.x)
        pull = absolute_product(point.transpose, kkt.multipliers) * point.magnitudes
        own, shares = pull + self.gauge.local, self._shares
        exact = entry_tolerance(self._slopes, own, shares, self.worth, tolerance, eps)
        return exact + self._allowance

    @cached_property
    def _shares(self) -> Array:
        """Each variable's part in the rows, up to 1."""
        point, sizes = self.kkt.point, self.row_sizes
        inverse = 1 / namespace(sizes).where(sizes > 0, sizes, math.inf)
        return at_most(absolute_product(point.transpose, inverse) * point.magnitudes, 1.0)

    @cached_property
    def understatement(self) -> Array:
        """The factor by which each scale is too small for the steps to move a variable that should.

        It is 1 unless the variable is unbalanced, far from its minimum and unnoticed by all rows.
        """
        kkt, point, xp = self.kkt, self.kkt.point, namespace(self._slopes)
        gains = xp.where(kkt.gains > self._entry_tolerances, kkt.gains, 0.0)
        # The others' moves add to its measured stiffness, so a stall overrules much of that.
        stiffness = self.gauge.local * (UNNOTICED if self.is_exhausted else 1.0)
        nearness = xp.maximum(stiffness / gains, gains / self.worth)
        nearness = xp.maximum(nearness, self._shares)
        if kkt.room is not None:
            nearness = xp.maximum(nearness, point.magnitudes / kkt.room)
        return xp.where((gains > 0) & (nearness < UNNOTICED), 1 / nearness, 1.0)

    @cached_property
    def overstatement(self) -> Array:
        """The factor by which each scale is too large. It is 1 unless the variable has shrunk so
        far that, over its scale, it bends the objective by far more than is left of that."""
        point, xp = self.kkt.point, namespace(self._slopes)
        size = at_least(abs(point.x), epsilon(point.x) ** 0.75)
        left = abs(point.f) + max_norm(self._slopes)
        is_stale = (size < UNNOTICED) & (UNNOTICED**2 * self.gauge.local > left)
        return xp.where(is_stale, 1 / size, 1.0)

    @cached_property
    def entry_imbalance(self) -> float:
        """The same with each entry held against its own terms, so that no steep one excuses it."""
        kkt, point = self.kkt, self.kkt.point
        if self.tolerances.is_optimality_given:
            return self.imbalance
        gains = kkt.gains
        if kkt.complementarity:  # a row that is not at its limit holds nothing back
            idle = kkt.multipliers * at_most(kkt.row_room / (self.row_sizes + 1e-300), 1.0)
            lengths = gains / namespace(gains).where(gains > 0, abs(kkt.slope), 1.0)
            gains = gains + absolute_product(point.transpose, idle) * lengths
        return _worst(gains, self._entry_tolerances)

    @cached_property
    def total(self) -> float:
        """Over thousands of limits, negligible gaps and violations add up. This is their scale."""
        return max(float(namespace(self._slopes).sum(abs(self._slopes))), self.worth)

    @cached_property
    def gap(self) -> float:
        """What keeping off the limits costs, in units of the tolerance."""
        kkt, xp, cost = self.kkt, namespace(self.kkt.slope), 0.0
        if self.tolerances.is_optimality_given:
            return 0.0
        if kkt.row_room is not None:
            cost += dot(abs(kkt.multipliers), kkt.row_room)
        if kkt.room is not None:
            cost += float(xp.sum(xp.where(kkt.room < kkt.point.magnitudes, kkt.gains, 0.0)))
        count = kkt.slope.shape[0] + kkt.excess.shape[0]
        return cost / (self.tolerances.optimality * self.total + count * self._allowance)

    @cached_property
    def bought(self) -> float:
        """What the violation has taken off the objective, in units of the tolerance."""
        kkt = self.kkt
        if self.tolerances.is_feasibility_given or not kkt.violation:
            return 0.0
        allowed = self.tolerances.optimality * self.total * (DEGENERATE if self.is_relaxed else 1)
        if (bought := kkt.price) > AIM * allowed:
            bought = dot(abs(kkt.multipliers), at_least(abs(kkt.excess) - self._row_noise, 0.0))
        return bought / allowed

    def _remaining(self, allowed: float) -> float:
        """The gain of a Newton step over what is `allowed`, as a ratio of slopes."""
        point, error = self.kkt.point, max(0.0, self.kkt.error - self._allowance)
        noise = ROUND_OFF * epsilon(point.x) * abs(point.f) + BLUR * self.gauge.noise.f
        return error and error / (math.sqrt(self.worth) * math.sqrt(allowed + noise) or 1e-300)

    @cached_property
    def _range(self) -> float:
        return self.gauge.highest - self.gauge.lowest

    @property
    def is_resolved(self) -> bool:
        """Whether differences are fine enough to tell a slope from none."""
        return self._allowance <= LOOSEST * self.worth

    # The whole

    @cached_property
    def error(self) -> float:
        """A cheap measure of progress, in units of the aim."""
        tolerances = self.tolerances
        imbalance = self.imbalance
        if not tolerances.is_optimality_given:
            imbalance = self.kkt.error / (tolerances.optimality_aim * self.worth + self._allowance)
        violation = self.infeasibility * tolerances.feasibility / tolerances.feasibility_aim
        return max(imbalance, violation)

    @cached_property
    def passes(self) -> bool:
        if not (self.imbalance <= 1 and self.is_feasible and self.bought <= 1):
            return False
        if self.tolerances.is_optimality_given:
            return True
        if not (self.is_exhausted or self.is_as_asked):
            return False
        return self.is_resolved and max(self.entry_imbalance, self.gap) <= 1

    @cached_property
    def is_as_asked(self) -> bool:
        """These two may be beyond what the arithmetic can give, and then they are not required."""
        if self.tolerances.is_optimality_given:
            return True
        allowed = self.tolerances.optimality * self._range
        return self.meets_stated_tolerance and self._remaining(allowed) <= 1

    @cached_property
    def is_polished(self) -> bool:
        """Whether a point that passes also meets the aims."""
        tolerances, point = self.tolerances, self.kkt.point
        if self.error > 1 or tolerances.is_optimality_given:
            return self.error <= 1
        aim = tolerances.optimality_aim
        return self._remaining(aim * min(self._range, abs(point.f) + aim**2 * self._range)) <= 1

    @property
    def least_barrier(self) -> float:
        """The μ at which the barrier no longer stands between the point and the aims."""
        tolerances, kkt = self.tolerances, self.kkt
        if tolerances.is_optimality_given:
            return 0.1 * self.stated_tolerance
        count = kkt.slope.shape[0] + kkt.excess.shape[0]
        least = 0.1 * tolerances.optimality_aim * min(self.worth, 100 * self.total / count)
        if self.imbalance <= 1:
            if not self.meets_stated_tolerance:
                least = min(least, 0.1 * AIM * self.stated_tolerance)
            if self.gauge.is_probed and self.entry_imbalance > 1:
                least = min(least, -0.1 * AIM * largest(-self._entry_tolerances))
        return least


def _worst(errors: Array, tolerances: Array) -> float:
    """The largest ratio. An error of zero passes a tolerance of zero."""
    return largest(errors / namespace(errors).where(errors == 0, 1.0, tolerances), 0.0)
