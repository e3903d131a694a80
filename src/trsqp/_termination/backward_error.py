"""The componentwise backward error of a KKT point (Oettli and Prager 1964).

Each residual is held against the terms that it is the sum of, so no ratio depends on the units of a
variable, of a row or of the objective. With the sizes s = |x| + 0.01 |start|:

    row j:       violation           over   |c| + |J| s
    variable i:  |∇f + Jᵀ y + z|     over   |∇f| + |J|ᵀ |y| + 0.1 |H| s

Where all of an entry's terms vanish, a floor at the round-off of a linear solve stands in (Arioli,
Demmel and Duff 1989). That is the only use of the variables' scales.

This module evaluates nothing and never branches on data. Any leading axes are those of a batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from trsqp._arrays import (
    Array,
    at_least,
    at_most,
    clip,
    epsilon,
    is_single,
    maxima,
    namespace,
    sums,
)
from trsqp._cached import cached_property
from trsqp._options import Options

Map = Callable[[Array], Array]

START = 0.01  # the start's part in a variable's size
CURVATURE = 0.1  # its part in the terms: with a bad condition number, all of it is too lax
ROUND_OFF = 8.0  # of a sum, in units in the last place of its terms
FLOOR = 0.75  # the round-off of a linear solve, as a power of the machine's precision
RESOLUTION = 100.0  # floors: a relative change in x below this is not asked for
ERROR_MARGIN = 2.0  # times an error that was measured from a few samples
COARSEST = 1e-3  # of an entry's terms: a larger error or round-off proves nothing


@dataclass(frozen=True)
class Tolerances:
    optimality: float  # relative, as is the next
    feasibility: float
    stated_optimality: float | None  # as the user gave them, in the problem's own units
    stated_feasibility: float | None

    @classmethod
    def of(cls, options: Options, x: Array) -> Self:
        optimality, feasibility = (1e-3, 1e-4) if is_single(x) else (1e-6, 1e-6)
        given = options.optimality_tol, options.feasibility_tol
        return cls(max(optimality, given[0] or 0), max(feasibility, given[1] or 0), *given)


class Evidence(NamedTuple):
    """What is known at the point. The variables may be the user's divided by `units`."""

    x: Array
    start: Array
    scales: Array  # the change in each variable that counts as large
    units: Array | float
    f: Array | float  # with a last axis of length one
    gradient: Array
    c: Array
    bounds: tuple[Array, Array]
    rows: tuple[Array, Array]
    transposed: Map  # y -> Jᵀ y
    absolute: Map  # v -> |J| |v|
    absolute_transposed: Map  # y -> |J|ᵀ |y|
    row_noise: Array | float = 0.0
    gradient_errors: Map | None = None  # y -> bounds on the errors of differences in ∇f + Jᵀ y


class Comparison(NamedTuple):
    errors: Array
    tolerances: Array

    @property
    def ratios(self) -> Array:
        """An error of zero passes a tolerance of zero. A tolerance that is not finite fails."""
        xp = namespace(self.errors)
        ratios = xp.where(self.errors == 0, self.errors, self.errors / self.tolerances)
        return xp.where((ratios >= 0) & (self.tolerances < math.inf), ratios, math.inf)

    @property
    def worst(self) -> Array:
        return maxima(self.ratios)[..., 0]


class Feasibility:
    """The half of the test that needs no multipliers."""

    def __init__(self, tolerances: Tolerances, evidence: Evidence) -> None:
        self.tolerances, self.evidence, eps = tolerances, evidence, epsilon(evidence.x)
        x, c, xp = evidence.x, evidence.c, namespace(evidence.x)
        self.floor = eps**FLOOR
        # Neither a wrong scale nor a wild start may loosen the test, so the point limits both.
        highest = at_least(maxima(abs(x) * evidence.units), 1.0) / evidence.units
        self.scales = xp.minimum(evidence.scales, highest)
        sizes = abs(x) + xp.minimum(START * abs(evidence.start), highest)
        self.sizes = sizes + self.floor / tolerances.optimality * self.scales
        self.violations = abs(c - clip(c, *evidence.rows))
        self.noise = ROUND_OFF * eps * (abs(c) + (own := evidence.absolute(x)))
        # A row that no variable enters is a sum of constants, whose terms cannot be seen.
        terms = evidence.absolute(sizes)
        measured = ERROR_MARGIN * evidence.row_noise + 0 * c
        self.noise = self.noise + xp.minimum(measured, COARSEST * (abs(c) + terms))
        self.lengths = evidence.absolute(self.scales)
        # Variables that have all but vanished leave a violation no larger than their own terms.
        vanished = xp.minimum(
            RESOLUTION * self.floor * self.lengths, 2 * own + RESOLUTION * eps * self.lengths
        )
        self.relative = tolerances.feasibility * (abs(c) + terms) + self.noise + vanished
        self.relative = xp.where(
            self.lengths > 0, self.relative, at_least(self.relative, self.floor)
        )

    @cached_property
    def rows(self) -> Comparison:
        """A row holds beside its terms, and in its own units too as far as round-off allows."""
        stated = self.tolerances.stated_feasibility or self.tolerances.feasibility
        absolute = at_least(self.noise * float(stated > epsilon(self.noise)), stated)
        return Comparison(self.violations, namespace(absolute).minimum(self.relative, absolute))


class BackwardError:
    """The whole test, for these multipliers and with `curvature` for |H| s, or anything less."""

    def __init__(
        self,
        feasibility: Feasibility,
        multipliers: Array,
        curvature: Array,
        objective_curvature: Array | None = None,
    ) -> None:
        """`objective_curvature` is the same without the rows. It is needed only where the
        `curvature` is far above the gradient."""
        self.objective_curvature = objective_curvature
        evidence, xp = feasibility.evidence, namespace(curvature)
        self.feasibility, self.curvature = feasibility, curvature
        self._evidence, self._xp, self._eps = evidence, xp, epsilon(curvature)
        self._tolerance, self._floor = feasibility.tolerances.optimality, feasibility.floor
        sizes = self._sizes = feasibility.sizes
        # The change in the objective, to first order, if every variable changed by its own value.
        self._sensitivity = sums(abs(evidence.gradient * evidence.x))
        y, self._row_distances = self._active(
            evidence.c, evidence.rows, multipliers, feasibility.relative, feasibility.lengths
        )
        gradient, near = (
            evidence.gradient + evidence.transposed(y),
            self._tolerance * abs(evidence.x),
        )
        z, self._distances = self._active(
            evidence.x, evidence.bounds, -gradient, near, feasibility.scales
        )
        self.multipliers, self.bound_multipliers, self.residuals = y, z, gradient + z
        # What no constraint balances is an error, and must not pass for a size.
        balanced = at_least(abs(evidence.gradient) - abs(self.residuals), 0.0)
        self._balanced = sums(balanced * abs(evidence.x))
        self.objective_scale = abs(evidence.f) + self._balanced
        self._forces = evidence.absolute_transposed(y)
        self._terms = abs(evidence.gradient) + self._forces
        self._errors = 0 * sizes
        if evidence.gradient_errors is not None:
            self._errors = ERROR_MARGIN * evidence.gradient_errors(y)

    def _active(
        self, values: Array, bounds: tuple[Array, Array], force: Array, near: Array, scales: Array
    ) -> tuple[Array, Array]:
        """The multipliers of what is active, which have the right signs, and its distances.

        A barrier stops short of a bound, so that also counts if going there gains next to nothing.
        """
        xp, (lower, upper) = self._xp, bounds
        distances = at_least(xp.where(force > 0, upper - values, values - lower), 0.0)
        distances = xp.where(lower == upper, 0.0, distances)
        # Further off, only a gain that the objective cannot show is nothing.
        is_close, slight = distances <= COARSEST * scales, min(self._tolerance, self._eps**0.38)
        negligible = xp.where(is_close, slight * self._sensitivity, self._eps * self._sensitivity)
        holds = (distances <= near) | (abs(force) * distances <= negligible)
        return xp.where(holds, force, 0.0), xp.where(holds, distances, 0.0)

    @cached_property
    def _allowances(self) -> Array:
        """The allowances for differences, and for the round-off of a linear solve."""
        evidence, xp, scales = self._evidence, self._xp, self.feasibility.scales
        row_sizes = self.feasibility.lengths
        largest = xp.minimum(
            maxima(abs(self.multipliers) * row_sizes),
            sums(abs(evidence.gradient) * scales),
        )
        shares = evidence.absolute_transposed(1 / xp.where(row_sizes > 0, row_sizes, math.inf))
        # Along a flat valley, a move by a whole scale may change less than the others' last digits.
        lost = self._eps * (ROUND_OFF * self._sensitivity + self._eps**0.5 * self._own_terms)
        lost = lost / xp.maximum(self._sizes, scales)
        return self._errors + xp.minimum(self._forces, self._floor * largest * shares) + lost

    @cached_property
    def variables(self) -> Comparison:
        curvature = self.curvature
        if self.objective_curvature is not None:
            curvature = self._xp.minimum(curvature, self.objective_curvature + self._row_curvature)
        tolerances = self._tolerance * (self._terms + CURVATURE * curvature) + self._allowances
        return Comparison(abs(self.residuals), tolerances)

    @cached_property
    def _slopes(self) -> Array:
        return sums(abs(self._evidence.gradient) * self._sizes)

    @cached_property
    def _row_curvature(self) -> Array:
        """The most of the rows' curvature that counts in each entry. Where their gradients become
        dependent, the multipliers and this curvature run off."""
        lengths = self._xp.maximum(self._sizes, self.feasibility.scales)
        return (self._terms + self._slopes / lengths) / COARSEST

    @cached_property
    def _own_terms(self) -> Array:
        """The objective's, over all variables."""
        slopes, curvature = self._slopes, self.curvature
        own = curvature if self.objective_curvature is None else self.objective_curvature
        highest = sums(own * self._sizes) + slopes / COARSEST
        return slopes + CURVATURE * self._xp.minimum(sums(curvature * self._sizes), highest)

    @property
    def needs_objective_curvature(self) -> Array:
        in_all = sums(self.curvature * self._sizes) > self._slopes / COARSEST
        return in_all | (maxima(self.curvature - self._row_curvature) > 0)

    @cached_property
    def dual_infeasibility(self) -> Comparison:
        """The residuals together. Huge multipliers that cancel excuse them only by round-off."""
        residuals = at_least(abs(self.residuals) - self._allowances, 0.0)
        round_off = ROUND_OFF * self._eps * sums(self._forces * self._sizes)
        tolerance = self._tolerance * self._own_terms
        # Beyond this the round-off would hide a residual, so it counts as one.
        hidden = at_least(round_off - RESOLUTION * tolerance, 0.0)
        return Comparison(sums(residuals * self._sizes) + hidden, tolerance + round_off - hidden)

    @cached_property
    def _negligible(self) -> Array:
        """A change in the objective. Its terms count for little, since x may have an offset."""
        scale = abs(self._evidence.f) + self._eps**0.2 * self._balanced
        round_off = self._floor * sums(abs(self.multipliers) * self.feasibility.lengths)
        return self._tolerance * scale + self._xp.minimum(
            round_off, self._floor * self._own_terms / COARSEST
        )

    @cached_property
    def complementarity(self) -> Comparison:
        """What keeping off the bounds costs. Over thousands of them, small gaps add up."""
        rows = at_least(self._row_distances - self.feasibility.noise, 0.0)
        # A force that would pass as a residual needs no bound, however far off that is.
        forces = at_least(abs(self.bound_multipliers) - self.variables.tolerances, 0.0)
        gap = sums(abs(self.multipliers) * rows) + sums(forces * self._distances)
        return Comparison(gap, self._negligible)

    @cached_property
    def violation_effect(self) -> Comparison:
        """What the violations have taken off the objective, Σ |y c|."""
        violations = at_least(self.feasibility.violations - self.feasibility.noise, 0.0)
        return Comparison(sums(abs(self.multipliers) * violations), self._negligible)

    @cached_property
    def resolution(self) -> Comparison:
        """Whether differences are fine enough to tell a gradient from zero."""
        xp, scales, errors = self._xp, self.feasibility.scales, self._errors
        terms = self._terms + self.curvature * at_least(scales / self._sizes, 1.0)
        # A variable that nothing depends on has no terms, and an objective that is level has none.
        largest = maxima(terms * scales)
        least = COARSEST**1.5 * xp.where(largest > 0, largest, START) / scales
        # At a bound, it is enough that the multiplier's sign is certain.
        errors = xp.where(abs(self.bound_multipliers) > errors, 0.0, errors)
        return Comparison(errors, xp.maximum(COARSEST * terms, least))

    @cached_property
    def stated(self) -> Comparison:
        """The inequality in the user's units that a given `optimality_tol` stands for."""
        evidence, xp, tolerance = self._evidence, self._xp, self._tolerance
        tolerance = self.feasibility.tolerances.stated_optimality or tolerance
        bound = tolerance * at_least(maxima(abs(evidence.gradient / evidence.units)), 1.0)
        round_off = ROUND_OFF**2 * self._eps * (self._terms + self.curvature) + self._errors
        held = abs(self.bound_multipliers) * at_most(self._distances * evidence.units, 1.0)
        products = abs(self.multipliers) * self._row_distances
        excuses = [round_off / evidence.units, abs(self.multipliers) * self.feasibility.noise]
        return Comparison(
            xp.concat([(abs(self.residuals) + held) / evidence.units, products], axis=-1),
            xp.maximum(xp.concat(excuses, axis=-1) * float(tolerance > self._eps), bound),
        )

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        parts = ["variables", "dual_infeasibility", "complementarity", "violation_effect"]
        parts += ["resolution"] * (self._evidence.gradient_errors is not None)
        parts += ["stated"] * (self.feasibility.tolerances.stated_optimality is not None)
        return {"rows": self.feasibility.rows} | {name: getattr(self, name) for name in parts}

    @cached_property
    def worst(self) -> Array:
        """The largest error over its tolerance. The first-order test passes at 1 or less."""
        xp = self._xp
        return xp.max(xp.stack([part.worst for part in self.comparisons.values()]), axis=0)

    # With an offset or a bad condition number, a small backward error can be far from the answer.
    # So a Newton step must also gain next to nothing.

    @cached_property
    def _unresolved(self) -> Array:
        """The part of each variable's size that is not asked for. An offset makes it smaller."""
        shares = at_most(self.feasibility.scales / self._sizes, 1.0)
        return RESOLUTION * self._floor + self._eps**0.5 * shares

    @cached_property
    def plain_gain(self) -> Comparison:
        """If this passes, no Newton step is needed: even a step as large as x gains too little."""
        return self._gain(0.0, self._sizes)

    def first_order_gain(self, can_refine: bool) -> Comparison:
        """The first-order gain, less what the round-off of x explains.

        Unless a Newton step `can_refine` the answer at little cost, the curvature stands in for one
        up to a condition number of 1 / COARSEST.
        """
        if can_refine:
            return self._gain(self._floor * self.curvature, self._sizes)
        xp, lost = self._xp, self._unresolved * self.curvature
        # Only an objective that has all but vanished is judged by the resolution of x.
        has_vanished = COARSEST * self.objective_scale <= sums(
            lost * self._unresolved * self._sizes
        )
        shares = abs(self.residuals) / (COARSEST * self.curvature)
        lengths = self._sizes * xp.where(shares < 1, at_least(shares, COARSEST), 1.0)
        return self._gain(xp.where(has_vanished, lost, 0.0), lengths)

    def _gain(self, lost: Array | float, lengths: Array) -> Comparison:
        lost = lost + self._allowances + self._floor * self._terms
        gain = sums(at_least(abs(self.residuals) - lost, 0.0) * lengths)
        return Comparison(gain, self._tolerance * self.objective_scale)

    def newton_gain(self, gain: Array) -> Comparison:
        """The least of the variables' unresolved gains is allowed: no steep one excuses another."""
        xp, unresolved = self._xp, self._unresolved**2 * self.curvature * self._sizes
        least = 1 / maxima(1 / xp.where(unresolved > 0, unresolved, math.inf))
        least = (
            xp.minimum(least, sums(unresolved)) + (RESOLUTION * self._floor) ** 2 * self._own_terms
        )
        return Comparison(gain, self._tolerance * self.objective_scale + least)
