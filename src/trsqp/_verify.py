"""The termination test for any point, whoever found it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trsqp._arrays import Array, Given, clip, dot, full, max_norm, namespace, to_host
from trsqp._driver.start import first_point
from trsqp._linalg.factorisation import Factoriser
from trsqp._options import Options
from trsqp._problem.checks import as_start, as_vector
from trsqp._problem.evaluator import Evaluator, require_methods
from trsqp._problem.names import Names
from trsqp._problem.point import Accuracy, Point
from trsqp._results.findings import findings
from trsqp._scaling.units import given_units
from trsqp._scipy.minimize import stated_problem
from trsqp._termination.active_set import projected_on_bounds
from trsqp._termination.backward_error import START, Tolerances
from trsqp._termination.check import Check, Checker

DEFAULTS = Options()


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
    bounds, names, tolerances = (
        evaluator.bounds,
        Names.of(evaluator.problem),
        Tolerances.of(options, x),
    )
    inner, start = (clip(v, bounds.lower, bounds.upper) for v in (x, start))
    units = given_units(options, inner)
    point = first_point(evaluator, inner, units, options.x_scale is None, may_move=False)
    if point.is_finite and not point.has_finite_derivatives:
        point = evaluator.from_inside(point, Accuracy(is_central=True)) or point
    unknown = full(point.c.shape[0], math.nan, x), math.nan * x
    if not (point.is_finite and point.has_finite_derivatives):
        return Verification(False, *unknown, ("A function or a derivative is not finite there.",))
    if multipliers is not None:
        multipliers = as_vector("multipliers", multipliers, point.c.shape[0], x)

    # Some solvers relax the bounds a little.
    sizes = abs(x) + START * abs(start) + START * point.units.scale
    outside = to_host(abs(x - inner) / (tolerances.feasibility * sizes))
    checker = Checker(evaluator, tolerances, Factoriser(), start, is_thorough=True)
    check, lines = checker(point, multipliers), []
    if not check.ok and (landed := _on_bounds(checker, point, check)) is not None:
        check, lines = landed, ["It is judged on the bounds that it has all but reached."]
    if is_outside := bool((outside > 1).any()):
        i = int(np.argmax(outside))
        lines = [f"{names.variable(i)} is {to_host(abs(x - inner))[i]:.3g} outside its bounds."]
    evaluator.visit(point.x)
    z = check.first_order.bound_multipliers / point.units.scale
    lines += findings(check, names)
    return Verification(check.ok and not is_outside, check.kkt.multipliers, z, tuple(lines))


def _on_bounds(checker: Checker, point: Point, check: Check) -> Check | None:
    """A passing test where the point would be had a barrier not kept it a hair inside."""
    evaluator, feasibility = checker.evaluator, check.first_order.feasibility
    tolerance, xp = checker.tolerances.optimality, namespace(point.x)
    near = tolerance * point.magnitudes, tolerance * point.row_norms * point.magnitude
    x = projected_on_bounds(evaluator, checker.factorise, point, feasibility, near)
    if x is None or float(feasibility.rows.worst) > 1:
        return None
    there = evaluator.finite_point(x, point.accuracy._replace(is_central=True))
    if there is None or not (landed := checker(there, None)).ok:
        return None
    # With the objective at zero, the change is held against that over a hundredth of the scales.
    scale = max_norm(landed.first_order.objective_scale)
    scale += START * dot(abs(there.gradient), xp.where(x != point.x, point.magnitudes, 0.0))
    return landed if abs(there.f - point.f) <= tolerance * scale else None
