"""The termination test for any point, whoever found it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trsqp._arrays import Array, Given, clip, dot, full, max_norm, namespace, to_host
from trsqp._differences.noise import centrally
from trsqp._driver.start import first_point
from trsqp._linalg.factorisation import Factoriser
from trsqp._options import Options
from trsqp._problem.checks import as_start, as_vector
from trsqp._problem.evaluator import Evaluator, require_methods
from trsqp._problem.names import Names
from trsqp._problem.point import Accuracy, Point
from trsqp._results.findings import findings
from trsqp._scaling.units import estimated_units, given_units
from trsqp._termination.active_set import projected_on_bounds
from trsqp._termination.backward_error import START, Tolerances
from trsqp._termination.check import Check, Checker

DEFAULTS = Options()
HAIR = 1e-6  # of the largest variable, or of 1


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """What `verify` found. It prints the worst variables and rows beside their tolerances.

    Attributes:
        ok: Whether the point passes.
        multipliers, bound_multipliers: The best that were found, with the signs of a `Result`.
    """

    ok: bool
    multipliers: Given
    bound_multipliers: Given
    _lines: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join([f"The point {'passes' if self.ok else 'fails'} the test.", *self._lines])


def verify(
    problem: Any,
    x: Given,
    *,
    start: Given = None,
    multipliers: Given = None,
    bound_multipliers: Given = None,
    options: Options = DEFAULTS,
    **arguments: Any,
) -> Verification:
    """Test whether x is a KKT point of `problem`, from evaluations at x and right beside it.

    It is the test that every success of trsqp has passed.

    Args:
        problem: A `Problem`, or an objective function as `minimize` takes it.
        x: The point.
        start: Where the solve began. A variable that has gone to zero is judged beside a hundredth
            of its start.
        multipliers, bound_multipliers: A guess. Better ones are sought if it does not pass, and
            those of the bounds always follow from those of the constraints.
        options: Its tolerances and `x_scale` count.
        arguments: With a function, `args`, `jac`, `hess`, `hessp`, `bounds` and `constraints` as in
            `minimize`.
    """
    x = as_start(x, "x")
    if callable(problem) and not hasattr(problem, "objective"):
        from trsqp._scipy.minimize import stated_problem  # which takes long to import

        problem, x = stated_problem(problem, x, **arguments)
    elif arguments:
        raise TypeError(f"{', '.join(arguments)} can be given only with a function, not a Problem")
    require_methods(problem)
    start = x if start is None else as_vector("start", start, x.shape[0], x)
    if bound_multipliers is not None:
        as_vector("bound_multipliers", bound_multipliers, x.shape[0], x)
    with np.errstate(all="ignore"):
        return _verify(Evaluator.of(problem, x), options, x, start, multipliers)


def _verify(
    evaluator: Evaluator, options: Options, x: Array, start: Array, multipliers: Given
) -> Verification:
    bounds, names = evaluator.bounds, Names.of(evaluator.problem)
    inner, start = (clip(v, bounds.lower, bounds.upper) for v in (x, start))
    finds_units, tolerances = options.x_scale is None, Tolerances.of(options, x)
    point = first_point(evaluator, inner, given_units(options, inner), finds_units, may_move=False)
    if point.is_finite and not point.has_finite_derivatives:
        point = evaluator.from_inside(point, Accuracy(is_central=True)) or point
    if not (point.is_finite and point.has_finite_derivatives):
        unknown = full(point.c.shape[0], math.nan, x), math.nan * x
        return Verification(False, *unknown, ("A function or a derivative is not finite there.",))
    if multipliers is not None:
        multipliers = as_vector("multipliers", multipliers, point.c.shape[0], x)

    checker = Checker(evaluator, tolerances, Factoriser(), start, is_thorough=True)
    check, lines = checker(point, multipliers), []
    if not check.ok:
        point = _measured_closely(evaluator, check, finds_units)
        check = checker(point, check.kkt.multipliers)
    if not check.ok and (landed := _on_bounds(checker, check)) is not None:
        check, lines = landed, ["It is judged on the bounds that it has all but reached."]
    # Some solvers relax the bounds a little.
    distances = to_host(abs(x - inner))
    sizes = to_host(abs(x) + START * (abs(start) + point.units.scale))
    if is_outside := bool((distances > tolerances.feasibility * sizes).any()):
        i = int(np.argmax(distances / sizes))
        lines = [f"{names.variable(i)} is {distances[i]:.3g} outside its bounds."]
    evaluator.visit(point.x)
    z = check.first_order.bound_multipliers / point.units.scale
    lines += findings(check, names)
    return Verification(check.ok and not is_outside, check.kkt.multipliers, z, tuple(lines))


def _measured_closely(evaluator: Evaluator, check: Check, finds_units: bool) -> Point:
    """The point with the scales and the noise that a solve would have found on its way there."""
    point, xp = check.kkt.point, namespace(check.kkt.point.x)
    if finds_units:
        # A variable that a barrier has left a hair off a bound shows nothing of its scale.
        gaps = abs(evaluator.bounds.nearest(point.x) - point.x) * point.units.scale
        is_hair = gaps <= HAIR * max(1.0, max_norm(point.x * point.units.scale))
        seen = replace(point, x=xp.where(is_hair, evaluator.bounds.nearest(point.x), point.x))
        curvatures = check.first_order.curvature / check.first_order.feasibility.sizes
        evaluator.adopt(units := estimated_units(evaluator, seen, curvatures))
        point = point.in_units(units)
    return point if point.errors is None else centrally(evaluator, point, point, is_stalled=True)


def _on_bounds(checker: Checker, check: Check) -> Check | None:
    """A passing test where the point would be had a barrier not kept it a hair inside."""
    evaluator, test, point = checker.evaluator, check.first_order, check.kkt.point
    tolerance, feasibility = checker.tolerances.optimality, test.feasibility
    negligible = tolerance * (abs(point.f) + START * dot(test.curvature, abs(point.x)))
    near = tolerance * feasibility.scales + negligible / abs(check.kkt.lagrangian_gradient)
    near = namespace(near).minimum(
        near, HAIR * max(1.0, max_norm(point.x * point.units.scale)) / point.units.scale
    )
    x = projected_on_bounds(
        evaluator, checker.factorise, point, feasibility, (near, tolerance * feasibility.lengths)
    )
    if x is None or max_norm((x - point.x) / (near + tolerance * abs(point.x))) > 1:
        return None
    there = evaluator.finite_point(x, point.accuracy._replace(is_central=True))
    if there is None or not (landed := checker(there, check.kkt.multipliers)).ok:
        return None
    negligible += tolerance * max_norm(landed.first_order.objective_scale)
    negligible += (
        tolerance
        * START
        * dot(abs(there.gradient), feasibility.scales * namespace(x).sign(abs(x - point.x)))
    )
    return landed if abs(there.f - point.f) <= negligible else None
