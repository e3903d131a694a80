"""The start of a solve: the point as given, and then the first iterate from it."""

import math
from dataclasses import replace
from typing import NamedTuple

from trsqp._arrays import Array, clip, convert, epsilon, max_norm, namespace
from trsqp._curvature import Curvature, DenseCurvature
from trsqp._differences.curvature import LocalCurvature
from trsqp._differences.noise import random_direction, with_first_noise
from trsqp._driver import recovery
from trsqp._driver.guess import Guess, checked, from_guess
from trsqp._driver.iterate import Iterate, Memory
from trsqp._driver.method import Method
from trsqp._driver.presolve import presolve
from trsqp._driver.progress import Progress
from trsqp._driver.recovery import first_radius
from trsqp._models.interior import MARGIN, inside
from trsqp._models.model import Model, Setting, StartModel
from trsqp._options import Options
from trsqp._problem.errors import BudgetSpent
from trsqp._problem.evaluator import Evaluator, tolerantly
from trsqp._problem.point import Accuracy, Point
from trsqp._problem.units import Units
from trsqp._scaling.units import (
    given_units,
    in_estimated_units,
    is_automatic,
    with_probed_curvature,
)
from trsqp._step.choice import is_eligible
from trsqp._step.subproblem import Region

NEAR = 1e-6  # a cold start this near a bound counts as on it
RETREATS = (1.0, 0.1, 1e-3, 1e-6)  # parts of the margin, if the functions are undefined there
NUDGE = 1e-3  # in magnitudes, off a point that has values but no derivatives


class Experience(NamedTuple):
    """What a warm start takes from an earlier solve."""

    shape: tuple[int, ...]
    units: Units
    curvature: Curvature | None
    objective_curvature: float
    guess: Guess

    @classmethod
    def of(cls, iterate: Iterate, guess: Guess) -> "Experience":
        model, point = iterate.model, iterate.model.point
        curvature = iterate.curvature if model.has_objective else None
        shape = tuple(point.jacobian.shape)
        return cls(shape, point.units, curvature, iterate.memory.objective_curvature, guess)


def start(
    evaluator: Evaluator, options: Options, x: Array, warmth: Experience | Guess | None
) -> Iterate:
    """The iterate at x itself, or at the nearest point within the bounds."""
    if options.hessian == "exact" and not evaluator.has_hessian:
        raise ValueError(
            "hessian='exact' needs a problem with a method hessian(x, multipliers); "
            "add one, or leave the option at 'auto'"
        )
    x = clip(x, evaluator.bounds.lower, evaluator.bounds.upper)
    experience = warmth if isinstance(warmth, Experience) else None
    units = given_units(options, x)
    if experience is not None and experience.shape[1] == x.shape[0]:
        units = experience.units.like(x)
    # With a Hessian, `with_curvature` finds the scales before anything needs them.
    has_hessian = evaluator.has_whole_hessian and options.hessian in ("auto", "exact")
    finds_units = experience is None and is_automatic(options)
    finds_units = finds_units and not (has_hessian and evaluator.has_derivatives)
    point = first_point(evaluator, x, units, finds_units)
    if found := options.rules != "paper" and presolve(evaluator, point):
        evaluator.tighten(found)
        given, x = x, clip(x, found.bounds.lower, found.bounds.upper)
        if max_norm(x - given) > 0 or not point.has_finite_derivatives:
            try:
                point = first_point(evaluator, x, units, finds_units)
            except BudgetSpent:
                evaluator.adopt(point.units)
                evaluator.has_run_out, point = True, evaluator.underived(point)
    if experience is not None and experience.shape != (shape := tuple(point.jacobian.shape)):
        raise ValueError(
            f"warm_start has (constraints, variables) = {experience.shape}, but this problem has "
            f"{shape}; leave it out, and pass only a start"
        )
    guess = None
    memory, curvature = Memory(x, point.f, _horizon(point)), None
    if isinstance(warmth, Guess):
        guess = checked(warmth, point)
    elif experience is not None:
        y, z = (convert(v, x) for v in experience.guess)
        guess = Guess(y, z) if math.isfinite(max_norm(y) + max_norm(z)) else None
        memory = memory._replace(objective_curvature=experience.objective_curvature)
        curvature = experience.curvature
    if found and guess:
        guess = Guess(*found.absorbed(*guess))
    estimate, bound_guess = guess or (None, None)
    model = StartModel(
        Setting.of(evaluator), point, 1 + 0 * point.c, estimate=estimate, bound_guess=bound_guess
    )
    return Iterate(model, curvature, None, Progress(), Region(first_radius(options, point)), memory)


def _horizon(point: Point) -> float:
    scale = point.units.scale
    return 10 / epsilon(scale) * max(1.0, max_norm(point.x * scale), max_norm(scale))


def first_point(
    evaluator: Evaluator, x: Array, units: Units, finds_units: bool, may_move: bool = True
) -> Point:
    """The point at x or, if it `may_move` and has no derivatives there, right beside it.

    Where none could be had, its derivatives are not numbers.
    """
    evaluator.adopt(units)
    u, bounds = x / units.scale, evaluator.bounds
    inner = inside(u, bounds, units, 0.0, 0.0)
    # A function may well be undefined on a bound, as a logarithm is at zero.
    is_on_bound = may_move and max_norm(inner - u) > 0
    values = tolerantly(evaluator.values, u) if is_on_bound else evaluator.values(u)
    point = None
    try:
        if values is not None and values.is_finite:
            point = _first_derivatives(
                evaluator, evaluator.underived(values), is_on_bound, finds_units
            )
        for retreat in RETREATS if is_on_bound else ():
            if point is None or not point.has_finite_derivatives:
                values = evaluator.values(inside(u, bounds, units, 0.0, retreat * MARGIN))
                point = _first_derivatives(
                    evaluator, evaluator.underived(values), False, finds_units
                )
        assert values is not None
        point = point or evaluator.underived(values)
        if (
            may_move and point.is_finite and not point.has_finite_derivatives
        ):  # as for a norm at zero
            nudged = point.x + random_direction(evaluator, point, NUDGE * point.magnitudes)
            point = evaluator.finite_point(nudged, point.accuracy) or point
        if finds_units and point.is_finite and point.has_finite_derivatives:
            known = LocalCurvature(evaluator, point, 0 * point.c).differenced_diagonal
            point = in_estimated_units(evaluator, point, known)
        if point.errors is not None and point.has_finite_derivatives:
            point = with_first_noise(evaluator, point)
    except BudgetSpent:
        if values is None:
            raise
        evaluator.has_run_out = True
        point = point or evaluator.underived(values)
        point = point.in_units(evaluator.units) if point.has_finite_derivatives else point
    return point


def _first_derivatives(
    evaluator: Evaluator, point: Point, is_tolerant: bool, is_guess: bool
) -> Point:
    """Differences are central: their step lengths are guesses, and only those can correct them."""
    if not point.is_finite:
        return point
    lengths = point.magnitudes
    if is_guess:
        lengths = namespace(lengths).where(point.x == 0, 1.0, abs(point.x))
    arguments = point, Accuracy(is_central=True), lengths
    if is_tolerant:
        return tolerantly(evaluator.linearise, *arguments) or point
    return evaluator.linearise(*arguments)


def with_curvature(method: Method, iterate: Iterate) -> tuple[Iterate, Array]:
    """A look at the objective's curvature improves the scales, and begins a quasi-Newton matrix."""
    model, evaluator = iterate.model, method.evaluator
    assert isinstance(model, StartModel)
    if model.curvatures is not None:
        return iterate, model.curvatures
    if (
        iterate.memory.objective_curvature or not method.rules.may_give_way
    ):  # a warm start has had it
        return iterate, iterate.memory.objective_curvature + 0 * model.point.x
    point, curvatures = with_probed_curvature(evaluator, model.point, is_automatic(method.options))
    method.setting = replace(method.setting, units=point.units, bounds=evaluator.bounds)
    model = replace(model, setting=method.setting, point=point, curvatures=curvatures)
    farthest_x = max(iterate.memory.farthest_x, _horizon(point))
    iterate = iterate.noting(farthest_x=farthest_x)
    return iterate.on(model).within(radius=first_radius(method.options, point)), curvatures


def first_iterate(method: Method, iterate: Iterate) -> Iterate | None:
    """An iterate inside the bounds, with a model to step on. None if undefined there."""
    given, evaluator = iterate.model, method.evaluator
    assert isinstance(given, StartModel)
    point: Point | None = given.point
    u, units, is_warm = given.point.x, given.point.units, given.estimate is not None
    near, margin = (0.0, epsilon(u) ** 0.75) if is_warm else (NEAR, MARGIN)
    for retreat in RETREATS:
        if max_norm((moved := inside(u, evaluator.bounds, units, near, retreat * margin)) - u) == 0:
            point = given.point
        else:
            point = evaluator.finite_point(moved, given.point.accuracy)
        if point is not None:
            break
    if point is None:
        return None
    cold = iterate.on(model := Model(method.setting, point, recovery.fresh_weights(method, point)))
    if point.gradient_size == 0 and model.violation > 0 and method.rules.may_give_way:
        equations = point.c.shape[0] - method.setting.rows.ranges.size
        is_fit = equations > point.x.shape[0]  # whose rows the user has weighed
        if is_fit or not method.has_sparse_rows(model):
            return recovery.begin_restoration(method, cold, is_weighted=not is_fit)
    first = recovery.optimise(method, cold, point)
    known, fresh = iterate.curvature, first.curvature
    if known and fresh and known.form == fresh.form:
        first = first._replace(curvature=known)
    elif (
        isinstance(fresh, DenseCurvature)
        and given.curvatures is not None
        and max_norm(given.curvatures)
    ):
        first = first._replace(curvature=fresh.with_diagonal(given.curvatures))
    if given.estimate is None or given.bound_guess is None:
        return first
    return from_guess(method, first, Guess(given.estimate, given.bound_guess))


def second_attempt(method: Method, iterate: Iterate) -> Iterate | None:
    """Begin again from the start, most cautiously: in the user's units, well inside the bounds,
    by Newton steps with a monotone μ. None if that has been tried, or there are no such steps."""
    evaluator, memory, x = method.evaluator, iterate.memory, iterate.memory.start
    is_possible = evaluator.has_whole_hessian and is_eligible(iterate.model)
    if memory.is_second_attempt or not (
        is_possible and method.rules.may_give_way and iterate.region.allows_newton
    ):
        return None
    before, units = evaluator.units, given_units(method.options, x)
    evaluator.adopt(units)
    u = inside(x / units.scale, evaluator.bounds, units, recovery.CAUTIOUS, recovery.CAUTIOUS)
    if (point := evaluator.finite_point(u, Accuracy())) is None:
        evaluator.adopt(before)
        return None
    method.setting = replace(method.setting, units=units, bounds=evaluator.bounds)
    memory = Memory(x, memory.first_fun, memory.farthest_x, accepted=1, is_second_attempt=True)
    fresh = iterate._replace(region=Region(is_monotone=True), memory=memory)
    return recovery.optimise(method, fresh, point)
