"""The first iterate, from a cold start or a warm one."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, convert, epsilon, max_norm
from trsqp._curvature import Curvature
from trsqp._driver import changes, scaling
from trsqp._driver.gauge import Gauge
from trsqp._driver.guess import Guess, from_guess
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.phases import Journal, Optimising, Progress
from trsqp._driver.roughness import FEWEST, measure_noise
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS
from trsqp._models.interior import MARGIN, inside
from trsqp._models.model import Model, Setting
from trsqp._models.undefined import UndefinedModel
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point, Values
from trsqp._problem.units import Units
from trsqp._step.subproblem import Region

NEAR = 1e-6  # a cold start this near a bound counts as on it
RETREATS = (1.0, 0.1, 1e-3, 1e-6)  # parts of the margin, if the functions are undefined there


class Experience(NamedTuple):
    """What a warm start takes from an earlier solve."""

    shape: tuple[int, ...]
    units: Units
    curvature: Curvature | None
    gauge: Gauge
    guess: Guess

    @classmethod
    def of(cls, iterate: Iterate) -> "Experience":
        model, point = iterate.model, iterate.model.point
        curvature = iterate.curvature if model.has_objective else None
        guess = Guess(model.kkt.multipliers, model.kkt.bound_multipliers)
        return cls(tuple(point.jacobian.shape), point.units, curvature, iterate.gauge, guess)


def start(
    evaluator: Evaluator, options: Options, x: Array, warmth: Experience | Guess | None
) -> tuple[Method, Iterate]:
    experience = warmth if isinstance(warmth, Experience) else None
    if options.hessian == "exact" and not evaluator.has_hessian:
        raise ValueError(
            "hessian='exact' needs a problem with a method hessian(x, multipliers); "
            "add one, or leave the option at 'auto'"
        )
    if experience is not None and experience.shape[1] == x.shape[0]:
        units, stiffness = experience.units.like(x), experience.gauge.stiffness
    else:
        units, stiffness = scaling.first_units(evaluator, options, x)
    evaluator.adopt(units)
    near, margin = (NEAR, MARGIN) if warmth is None else (0.0, epsilon(x) ** 0.75)
    point = evaluator.linearise(_inside(evaluator, x / units.scale, near, margin), precise=False)
    if experience is not None and experience.shape != (shape := tuple(point.jacobian.shape)):
        raise ValueError(
            f"warm_start has (constraints, variables) = {experience.shape}, but this problem has "
            f"{shape}; leave it out, and pass only a start"
        )
    gauge = Gauge.at(point, stiffness)
    if point.errors is not None and point.is_finite:
        point, gauge = _with_noise(evaluator, point, gauge)
    method = Method(evaluator, options, Setting.of(evaluator))
    iterate = _first_iterate(method, point, gauge)
    if isinstance(warmth, Guess):
        return method, from_guess(method, iterate, warmth)
    return method, iterate if experience is None else _warmed(method, iterate, experience)


def _inside(evaluator: Evaluator, u: Array, near: float, margin: float) -> Values:
    for retreat in RETREATS:
        moved = inside(u, evaluator.bounds, evaluator.units, near, retreat * margin)
        values = evaluator.values(moved)
        if values.is_finite or max_norm(moved - u) == 0:
            break
    return values


def _with_noise(evaluator: Evaluator, point: Point, gauge: Gauge) -> tuple[Point, Gauge]:
    """The first differences took the functions for clean. If they are not, take them again."""
    noise = measure_noise(evaluator, point, FEWEST)
    if gauge._replace(noise=noise).is_noisy(point):
        gauge = gauge._replace(noise=noise)
        # The slopes that noise faked say nothing of the functions' sizes.
        for _ in range(2):
            point = evaluator.linearise(point, False, gauge.grain(point))
            gauge = Gauge.at(point, gauge.stiffness)._replace(noise=noise)
    return point, gauge


def _first_iterate(method: Method, point: Point, gauge: Gauge) -> Iterate:
    eps = epsilon(point.x)
    model = Model(method.setting, point, changes.fresh_weights(method, point))
    journal = Journal(
        lowest_fun=-(eps**-1.5) * max(gauge.unit(point), abs(point.f)),
        farthest_x=10 / eps * point.size,
    )
    iterate = Iterate(model, None, Optimising(), Progress(), Region(), gauge, journal)
    if not (point.is_finite and point.has_finite_derivatives):
        return iterate.on(UndefinedModel(method.setting, point, model.weights))
    if point.gradient_size == 0 and model.violation > 0 and method.rules.may_give_way:
        if (
            method.has_sparse_rows(model)
            and point.c.shape[0] - method.setting.rows.ranges.size <= point.x.shape[0]
        ):
            iterate = changes.probe(method, iterate.on(model.unfitted()))  # for want of a slope
            return changes.optimise(method, iterate, point)
        restoring = changes.restore(method, iterate)
        if point.c.shape[0] > point.x.shape[0] > NULL_SPACE_COLUMNS:
            # A large fit, whose rows the user has weighed. A second pass would cost too much.
            return changes.seek_least_violation(method, restoring, point)
        return restoring
    return changes.optimise(method, iterate, point)


def _warmed(method: Method, cold: Iterate, experience: Experience) -> Iterate:
    model, fresh, known = cold.model, cold.curvature, experience.curvature
    if not model.has_objective:
        return cold
    curvature = known if fresh and known and known.form == fresh.form else fresh
    y, z = (convert(v, model.point.x) for v in experience.guess)
    if math.isfinite(max_norm(y) + max_norm(z)):
        cold = from_guess(method, cold, Guess(y, z))
    # The earlier solve has looked for saddles, and seen how far the objective ranges.
    earlier, gauge = experience.gauge, cold.gauge
    highest = gauge.lowest + earlier.highest - earlier.lowest
    gauge = gauge._replace(highest=highest, travelled=earlier.travelled)
    return cold._replace(curvature=curvature, gauge=gauge)
