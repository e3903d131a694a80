"""Whether each member is at a solution: the test of `_driver.verdict`, for exact derivatives."""

import math
from typing import NamedTuple

from trsqp import _rules as rules
from trsqp._arrays import Array, epsilon, namespace
from trsqp._cached import cached_property
from trsqp._driver.escape import SWOLLEN
from trsqp._driver.verdict import AIM, ROUND_OFF, Tolerances
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.state import Answer, Gauge, Point
from trsqp._lockstep.vectors import dot, least, max_norm, norm, times, transposed_times, worst
from trsqp._rules import choose, larger, smaller


class Residuals(NamedTuple):
    """Of ∇f + Jᵀ y + z = 0, for the nearest y and the best z that have lawful signs."""

    point: Point
    gradient: Array
    jacobian: Array
    multipliers: Array  # y
    excess: Array  # of each row over its limits
    row_room: Array  # from each row to the limit at which its multiplier holds it
    slope: Array  # ∇f + Jᵀ y
    room: Array  # from each variable to the bound towards which that leads

    @classmethod
    def at(
        cls, interior: Interior, point: Point, gradient: Array, jacobian: Array, estimate: Array
    ) -> "Residuals":
        xp, (bounds, rows) = namespace(gradient), interior.split(gradient.shape[1])
        row_room = xp.where(rows.is_movable, rows.room(point.c, estimate), 0.0)
        is_limited = row_room < math.inf
        y, row_room = xp.where(is_limited, estimate, 0.0), xp.where(is_limited, row_room, 0.0)
        slope = gradient + transposed_times(jacobian, y)
        room = bounds.room(point.x, -slope)
        return cls(point, gradient, jacobian, y, rows.excess(point.c), row_room, slope, room)


class Verdict:
    """Each figure is in units of its tolerance, and is not a number if the point is none."""

    def __init__(self, tolerances: Tolerances, kkt: Residuals, gauge: Gauge) -> None:
        self._tolerances, self._kkt, self._gauge = tolerances, kkt, gauge
        xp = self._xp = namespace(kkt.slope)
        self._eps = epsilon(kkt.slope)
        self._count = kkt.slope.shape[1] + kkt.excess.shape[1]
        self._row_lengths = norm(kkt.jacobian * gauge.magnitudes[:, None, :])
        self._row_sizes = larger(self._row_lengths, gauge.rows)
        self._magnitudes, self._sizes = gauge.magnitudes, abs(kkt.jacobian)
        self._price, self._excess = abs(kkt.multipliers), abs(kkt.excess)
        self._slopes = kkt.gradient * gauge.magnitudes
        self._lengths = xp.minimum(gauge.magnitudes, kkt.room)
        self._gains = abs(kkt.slope) * self._lengths
        self._complementarity = max_norm(self._price * kkt.row_room)
        self._error = xp.maximum(max_norm(self._gains), self._complementarity)
        worth = xp.maximum(max_norm(self._slopes), gauge.stiffness)
        self.worth = xp.where(worth == 0, 1.0, worth)  # the change in f that counts as large
        self._total = xp.maximum(xp.sum(abs(self._slopes), axis=1), self.worth)
        self._range = gauge.highest - gauge.lowest
        self.terms = abs(kkt.point.c) + times(self._sizes, abs(kkt.point.x))  # of each row
        self._row_noise = ROUND_OFF * self._eps * self.terms

    @cached_property
    def answer(self) -> Answer:
        kkt, xp = self._kkt, self._xp
        is_near = kkt.room < larger(self._magnitudes, 1.0)
        stationarity = max_norm(kkt.slope * smaller(kkt.room, 1.0))
        return Answer(
            kkt.point.x,
            kkt.point.f,
            kkt.gradient,
            kkt.point.c,
            kkt.multipliers,
            xp.where(is_near, -kkt.slope, 0.0),
            xp.maximum(stationarity, self._complementarity),
            max_norm(kkt.excess),
        )

    # Feasibility

    @cached_property
    def infeasibility(self) -> Array:
        tolerance = self._tolerances.feasibility
        if self._tolerances.is_feasibility_given:
            return self.answer.constr_violation / tolerance
        terms = (self._gauge.terms + max_norm(self._kkt.point.c))[:, None]
        noise = rules.excusable_noise(self._row_noise, terms, tolerance, self._eps)
        return worst(self._excess, rules.row_tolerance(self._row_sizes, noise, tolerance))

    @cached_property
    def _bought(self) -> Array:
        """What the violation has taken off the objective."""
        bought = dot(self._price, larger(self._excess - self._row_noise, 0.0))
        return bought / (self._tolerances.optimality * self._total)

    # Optimality

    @cached_property
    def _stated_tolerance(self) -> Array:
        return self._tolerances.optimality * larger(max_norm(self._kkt.gradient), 1.0)

    @cached_property
    def _is_as_stated(self) -> Array:
        return self.answer.optimality <= self._stated_tolerance

    @cached_property
    def _imbalance(self) -> Array:
        if self._tolerances.is_optimality_given:
            return self.answer.optimality / self._stated_tolerance
        return self._error / (self._tolerances.optimality * self.worth)

    @cached_property
    def _entry_tolerances(self) -> Array:
        magnitudes, worth = self._magnitudes, self.worth[:, None]
        pull = transposed_times(self._sizes, self._price) * magnitudes
        # Multipliers that have swollen must not make the objective look stiff.
        own = pull + smaller(self._gauge.local, worth)
        inverse = choose(self._row_sizes > 0, 1 / self._row_sizes, 0.0)
        shares = smaller(transposed_times(self._sizes, inverse) * magnitudes, 1.0)
        tolerance = self._tolerances.optimality
        return rules.entry_tolerance(self._slopes, own, shares, worth, tolerance, self._eps)

    @cached_property
    def _entry_imbalance(self) -> Array:
        """A row that is not at its limit holds nothing back."""
        row_room = self._kkt.row_room
        idle = self._price * choose(row_room > self._row_sizes, 1.0, row_room / self._row_sizes)
        held = transposed_times(self._sizes, choose(row_room > 0, idle, 0.0)) * self._lengths
        return worst(self._gains + held, self._entry_tolerances)

    @cached_property
    def _gap(self) -> Array:
        """What keeping off the limits costs."""
        near = choose(self._kkt.room < self._magnitudes, self._gains, 0.0)
        cost = dot(self._price, self._kkt.row_room) + self._xp.sum(near, axis=1)
        return cost / (self._tolerances.optimality * self._total)

    def _has_little_left(self, allowed: Array) -> Array:
        """Whether a Newton step would gain no more than this."""
        noise = ROUND_OFF * self._eps * abs(self._kkt.point.f)
        return self._error * (self._error / self.worth) <= allowed + noise

    # The whole

    @cached_property
    def error(self) -> Array:
        """A cheap measure of progress, in units of the aim."""
        tolerances = self._tolerances
        return self._xp.maximum(
            self._imbalance * (tolerances.optimality / tolerances.optimality_aim),
            self.infeasibility * (tolerances.feasibility / tolerances.feasibility_aim),
        )

    def passes(self, is_exhausted: Array) -> Array:
        """`is_exhausted` where the steps have stopped making measurable progress."""
        tolerances = self._tolerances
        passes = (self._imbalance <= 1) & (self.infeasibility <= 1)
        if not tolerances.is_feasibility_given:
            passes = passes & (self._bought <= 1)
        if tolerances.is_optimality_given:
            return passes
        # These two may be beyond what the arithmetic can give, and then they are not required.
        is_as_asked = self._is_as_stated & self._has_little_left(
            tolerances.optimality * self._range
        )
        return (
            passes & (is_as_asked | is_exhausted) & (self._entry_imbalance <= 1) & (self._gap <= 1)
        )

    @property
    def is_polished(self) -> Array:
        """Whether a point that passes also meets the aims."""
        if self._tolerances.is_optimality_given:
            return self.error <= 1
        aim = self._tolerances.optimality_aim
        stake = smaller(self._range, abs(self._kkt.point.f) + aim**2 * self._range)
        return (self.error <= 1) & self._has_little_left(aim * stake)

    @property
    def is_propped(self) -> Array:
        """Where two limits touch, the barrier closes the way between them, and each one's
        multiplier grows to balance the other's. The way may well go on beyond."""
        return max_norm(self._price * self._row_lengths) > SWOLLEN * self._total

    @property
    def least_barrier(self) -> Array:
        """The μ at which the barrier no longer stands between the point and the aims."""
        tolerances = self._tolerances
        if tolerances.is_optimality_given:
            return 0.1 * self._stated_tolerance
        usual = 0.1 * tolerances.optimality_aim * self.worth
        usual = smaller(usual, 10 * tolerances.optimality_aim * self._total / self._count)
        stated = choose(self._is_as_stated, math.inf, self._stated_tolerance)
        entries = choose(self._entry_imbalance > 1, least(self._entry_tolerances), math.inf)
        finer = smaller(usual, 0.1 * AIM * smaller(stated, entries))
        return choose(self._imbalance <= 1, finer, usual)
