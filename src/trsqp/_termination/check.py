"""The termination test at one point of a problem. It evaluates only what it turns out to need."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trsqp._arrays import Array, dot, full, largest, max_norm, namespace
from trsqp._cached import cached_property
from trsqp._differences.curvature import PROBES, LocalCurvature
from trsqp._linalg.factorisation import Factoriser
from trsqp._linalg.matrices import absolute_product, is_dense
from trsqp._linalg.operator import Operator
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point
from trsqp._problem.residuals import Residuals
from trsqp._termination.active_set import (
    best_multipliers,
    fitted_multipliers,
    sides,
    tangent_projection,
)
from trsqp._termination.backward_error import (
    BackwardError,
    Comparison,
    Evidence,
    Feasibility,
    Map,
    Tolerances,
)

FITS = (True, True), (False, True), (False, False)  # (from all that is active, weighted)
WIDTHS = 0.0, 1e-5  # in scales: what is this near its bound may have a multiplier too
GENEROUS = 100.0
FAR = 1e3  # in tolerances: after such a first fit, more factorisations are not worth it
FEW_CG_STEPS, CG_STEPS = 3, 10  # towards the Newton step. Each costs a gradient.
NEGLIGIBLE = 1e-7  # of the objective's largest term: a smaller multiplier may well stand for zero


@dataclass(frozen=True)
class Check:
    """The outcome of the test."""

    kkt: Residuals
    first_order: BackwardError
    gain: Comparison | None = None  # of a Newton step, if the first-order test has passed
    goal: float = 1.0  # the part of the tolerances that the errors may take

    @property
    def comparisons(self) -> dict[str, Comparison]:
        return self.first_order.comparisons | ({"gain": self.gain} if self.gain else {})

    @cached_property
    def worst(self) -> float:
        """The largest error over its tolerance."""
        return max(float(self.first_order.worst), float(self.gain.worst) if self.gain else 0.0)

    @property
    def ok(self) -> bool:
        return self.gain is not None and self.worst <= self.goal


@dataclass(frozen=True)
class Checker:
    evaluator: Evaluator
    tolerances: Tolerances
    factorise: Factoriser
    start: Array  # in the user's units
    goal: float = (
        1.0  # it seeks better multipliers until the errors are this part of the tolerances
    )
    is_thorough: bool = False  # and in the end by a linear programme

    def feasibility(self, point: Point) -> Feasibility:
        assert self.evaluator.rows is not None
        bounds, rows, errors = self.evaluator.bounds, self.evaluator.rows, point.errors
        row_noise = point.accuracy.noise.c
        evidence = Evidence(
            point.x,
            self.start / point.units.scale,
            point.magnitudes,
            point.units.scale,
            point.f,
            point.gradient,
            point.c,
            (bounds.lower, bounds.upper),
            (rows.lower, rows.upper),
            point.transpose.__matmul__,
            partial(absolute_product, point.jacobian),
            partial(absolute_product, point.transpose),
            0.0 if row_noise is None else row_noise,
        )
        if errors is not None:  # forward differences come with no bound, and so cannot pass
            unknown = full(point.x.shape[0], math.inf, point.x)
            bound = errors.bounds.combined if errors.bounds else lambda _: unknown
            evidence = evidence._replace(gradient_errors=bound)
        return Feasibility(self.tolerances, evidence)

    def __call__(self, point: Point, multipliers: Array | None) -> Check:
        """The test with these multipliers or, if there are better ones, with those."""
        assert self.evaluator.rows is not None
        feasibility, y = self.feasibility(point), multipliers
        test = BackwardError(feasibility, 0 * point.c if y is None else y, 0 * point.x)
        if y is None:
            y = fitted_multipliers(
                self.factorise, point, test, sides(feasibility), is_weighted=False
            )
            test = BackwardError(feasibility, y, test.curvature)
        curvature, gain = LocalCurvature(self.evaluator, point, test.multipliers), None
        if float(feasibility.rows.worst) <= 1:
            if float(test.worst) > self.goal or not self._has_no_gain(test):
                test = BackwardError(feasibility, y, curvature.terms(feasibility.sizes))
                if max_norm(test.multipliers) and bool(test.needs_objective_curvature[0]):
                    own = curvature.of_objective().terms(feasibility.sizes)
                    test = BackwardError(feasibility, y, test.curvature, own)
            test = self._with_best_multipliers(point, test)
        if float(test.worst) <= self.goal:
            gain = self._gain(point, test, curvature)
        kkt = Residuals.at(point, test.multipliers, self.evaluator.bounds, self.evaluator.rows)
        return Check(kkt, test, gain, self.goal)

    def is_promising(self, point: Point, multipliers: Array | None, diagonal: Array) -> bool:
        """False if the test would clearly fail for a Hessian with about this `diagonal`."""
        feasibility = self.feasibility(
            replace(point, errors=None) if point.has_forward_differences else point
        )
        if not float(feasibility.rows.worst) <= 1:
            return False
        y, curvature = multipliers, GENEROUS * diagonal * feasibility.sizes
        test = BackwardError(feasibility, 0 * point.c if y is None else y, curvature)
        if y is None and point.c.shape[0]:
            y = fitted_multipliers(
                self.factorise, point, test, sides(feasibility), is_weighted=False
            )
            test = BackwardError(feasibility, y, curvature)
            # Only wrong signs can make least squares miss by far, and sparse fits are dear.
            is_final = not (self._has_signs and is_dense(point.jacobian))
            if not (is_final and float(test.dual_infeasibility.worst) > FAR):
                quick = replace(self, is_thorough=False, goal=GENEROUS**0.5)
                test = quick._with_best_multipliers(point, test)
        # An entry that only the rows' curvature accounts for is small beside the others.
        return float(test.dual_infeasibility.worst) <= GENEROUS**0.5

    @property
    def _has_signs(self) -> bool:
        assert self.evaluator.rows is not None
        return self.evaluator.rows.ranges.size > 0 or not self.evaluator.bounds.is_free

    def _with_best_multipliers(self, point: Point, test: BackwardError) -> BackwardError:
        best = test
        if float(test.worst) > self.goal and point.c.shape[0]:
            for other in self._with_other_multipliers(point, test):
                best = other if float(other.worst) < float(best.worst) else best
                if float(best.worst) <= self.goal:
                    break
        return best

    def _with_other_multipliers(self, point: Point, test: BackwardError) -> Iterator[BackwardError]:
        """Any multipliers that pass are a proof, however they were found."""
        y, curvatures = test.multipliers, (test.curvature, test.objective_curvature)
        feasibility, terms = test.feasibility, abs(point.gradient) + test.curvature
        terms = max_norm(terms * point.magnitudes)
        is_negligible = abs(y) * point.row_norms <= NEGLIGIBLE * terms
        yield BackwardError(feasibility, namespace(y).where(is_negligible, 0.0, y), *curvatures)
        if not point.gradient_size:
            yield BackwardError(feasibility, 0 * y, *curvatures)
        has_signs = self._has_signs
        is_explicit = isinstance(point.x, np.ndarray) and not isinstance(point.jacobian, Operator)
        needs_programme = self.is_thorough and has_signs and is_explicit
        for width in WIDTHS if self.is_thorough and has_signs else WIDTHS[:1]:
            active = sides(feasibility, width)
            for is_first, is_weighted in FITS if self.is_thorough else FITS[:2]:
                y = fitted_multipliers(
                    self.factorise, point, test, active if is_first else None, is_weighted
                )
                yield (test := BackwardError(feasibility, y, *curvatures))
            if needs_programme and (best := best_multipliers(point, test, active)) is not None:
                yield BackwardError(feasibility, best, *curvatures)

    def _has_no_gain(self, test: BackwardError) -> bool:
        return float(test.plain_gain.worst) <= self.goal

    def _gain(self, point: Point, test: BackwardError, curvature: LocalCurvature) -> Comparison:
        gain = test.first_order_gain(can_refine := self.evaluator.has_derivatives)
        if self._has_no_gain(test) or (not can_refine and float(gain.worst) <= self.goal):
            return gain
        assert self.evaluator.rows is not None
        rows, scales = self.evaluator.rows, test.feasibility.scales
        is_held = (test.multipliers != 0) | (rows.lower == rows.upper)
        project = tangent_projection(self.factorise, point, is_held, test.bound_multipliers != 0)
        if float(gain.worst) > self.goal:
            steps = CG_STEPS if can_refine else FEW_CG_STEPS
            gain = _newton_gain(
                point, test, project, curvature.product(scales, is_central=True), steps
            )
            is_plain = float(gain.errors[0]) <= self.goal * float(test.plain_gain.tolerances[0])
            if is_plain or not can_refine:
                return gain
        # Beside a pole, too, the Newton step is below the resolution of x. At a minimum the slope
        # turns within a short way.
        downhill = -project(test.residuals)
        downhill = downhill * (PROBES[0] / (max_norm(downhill / test.feasibility.sizes) or 1.0))
        return gain if curvature.slope_beside(downhill) >= 0 else test.plain_gain


def _newton_gain(
    point: Point, test: BackwardError, project: Map, times: Map, steps: int
) -> Comparison:
    """What a Newton step along the active constraints would gain, by conjugate gradients."""
    residual, gain = project(test.residuals), 0.0
    direction, first = -residual, dot(residual, residual)
    squared, allowed = first, largest(test.newton_gain(full(1, 0.0, point.x)).tolerances)
    for _ in range(min(steps, point.x.shape[0])):
        if not (squared > 1e-8 * first and gain <= allowed and max_norm(direction) > 0):
            break
        image = project(times(direction))
        # Where the curvature is slight or negative, the step ends at the size of x.
        longest = 1 / max_norm(direction / (abs(point.x) + test.feasibility.scales))
        along = dot(direction, image)
        length = squared / along if along * longest > squared else longest
        gain += length * squared / 2
        if length == longest:
            break
        residual = residual + length * image
        previous, squared = squared, dot(residual, residual)
        direction = (squared / previous) * direction - residual
    return test.newton_gain(full(1, gain, point.x))
