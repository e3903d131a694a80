"""The changes of course. Each takes an iterate to the first one of a new stretch."""

import math
from dataclasses import replace
from typing import cast

from trsqp._arrays import Array, at_least, clip, epsilon, full, max_norm, noise
from trsqp._curvature import Curvature, initial_curvature, remainder_curvature
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.phases import Optimising, Phase, Progress, Restoring, SeekingLeastViolation
from trsqp._linalg.matrices import is_dense
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS
from trsqp._models.barrier import BarrierModel
from trsqp._models.interior import MARGIN, inside
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel
from trsqp._problem.evaluator import Point

FIRST_BARRIER = 0.1  # relative to the objective's gradient
RELAXED_BARRIER = 1e-3
RESTORED = 0.1  # the first restoration ends at this part of the violation
FIRST_STEP = 0.3  # in each variable, so that a finer mesh costs no more iterations


def fresh_weights(method: Method, point: Point) -> Array:
    return method.rules.weights(point, method.setting.rows, None)


def optimise(method: Method, iterate: Iterate, point: Point, barrier: float = math.inf) -> Iterate:
    """μ begins at `barrier`, if that is below its usual first value."""
    model = Model(method.setting, point, fresh_weights(method, point))
    if method.setting.has_inequalities:
        unit = point.unit(iterate.journal.scale)
        model = BarrierModel.centred(model, min(FIRST_BARRIER * unit, barrier), unit)
    return _enter(method, iterate, model, Optimising())


def lower_barrier(method: Method, iterate: Iterate, insist: bool) -> Iterate | None:
    model, tolerances = iterate.model, method.tolerances
    least = 0.1 * tolerances.optimality_aim * tolerances.gradient_size(model.point, iterate.unit)
    if (lowered := model.lowered(least, insist)) is model:
        return None
    radius = max(iterate.region.radius, 0.1 * model.point.size if insist else 0.0)
    progress = iterate.progress._replace(idle=0)
    return iterate.on(lowered).within(radius=radius)._replace(progress=progress)


def restart(method: Method, iterate: Iterate) -> Iterate:
    """Forget what was learned on the way, and allow for noise: either may hold the steps back."""
    point = iterate.model.point
    fresh = _enter(method, iterate, iterate.model, iterate.phase)
    return fresh.noting(restart_fun=point.f).within(noise=_objective_noise(method, point))


def _objective_noise(method: Method, point: Point) -> float:
    """Second differences over so short a distance hold nothing but noise (Moré and Wild 2011).

    It is far above the last place of f where large terms cancel, or an inner solve is inexact.
    """
    x, bounds, largest = point.x, method.setting.bounds, 0.0
    for seed in range(4):
        offset = epsilon(x) ** 0.75 * at_least(abs(x), 1.0) * noise(x.shape[0], seed, x)
        ends = (clip(end, bounds.lower, bounds.upper) for end in (x + offset, x - offset))
        difference = abs(sum(method.evaluator.values(end).f - point.f for end in ends))
        largest = max(largest, difference) if math.isfinite(difference) else largest
    return 2 * largest


def relax(method: Method, iterate: Iterate, slack: float) -> Iterate:
    """Widen each constraint by a part of the tolerance.

    Where the constraints' gradients become dependent at the minimum, no multipliers exist and
    their estimates grow without limit. The widened problem has them.
    """
    relaxed = Method(method.evaluator, method.options, method.setting.relaxed(slack))
    return optimise(relaxed, iterate, iterate.model.point, RELAXED_BARRIER * iterate.unit)


def sharpen(method: Method, iterate: Iterate) -> Iterate:
    """Go on with precise differences. Where they fail, the rough ones must do."""
    rough = iterate.model.point
    point = method.evaluator.linearise(rough, precise=True)
    if not point.has_finite_derivatives:
        point = replace(rough, is_rough=False)
    sharpened = iterate.on(replace(iterate.model, point=point))
    radius = max(iterate.region.radius, 1e-3 * point.size)
    return sharpened.within(radius=radius)._replace(
        progress=Progress(blocked=iterate.progress.blocked)
    )


def restore(method: Method, iterate: Iterate) -> Iterate:
    old = iterate.model
    model = RestorationModel(method.setting, old.point, fresh_weights(method, old.point))
    # If going part of the way was not enough, go all of it.
    goal = 0.0 if iterate.journal.has_restored else RESTORED * max_norm(old.excess)
    phase = Restoring(goal, old.barrier or math.inf)
    return _enter(method, iterate, model, phase).noting(has_restored=True)


def seek_least_violation(method: Method, iterate: Iterate, point: Point) -> Iterate:
    model = RestorationModel(method.setting, point, full(point.c.shape[0], 1.0, point.x))
    return _enter(method, iterate, model, SeekingLeastViolation(*cast(Restoring, iterate.phase)))


def resume(method: Method, iterate: Iterate) -> Iterate | None:
    """Back to the objective. Restoration may end on a bound, where a barrier cannot begin."""
    point, barrier = iterate.model.point, cast(Restoring, iterate.phase).barrier
    margin = min(MARGIN, max(1e-2 * iterate.model.violation, 1e-6))
    x = inside(point.x, method.setting.bounds, margin, margin)
    if max_norm(x - point.x) == 0:
        return optimise(method, iterate, point, barrier)
    moved = method.evaluator.finite_point(x, precise=not point.is_rough)
    return None if moved is None else optimise(method, iterate, moved, barrier)


def _enter(method: Method, iterate: Iterate, model: Model, phase: Phase) -> Iterate:
    point = model.point
    radius = max(point.size, FIRST_STEP * math.sqrt(point.x.shape[0]))
    region = iterate.region._replace(
        radius=method.options.initial_radius or radius,
        penalty=method.rules.first_penalty,
        is_curved=False,
    )
    return Iterate(
        model, _fresh_curvature(method, model), phase, Progress(), region, iterate.journal
    )


def _fresh_curvature(method: Method, model: Model) -> Curvature | None:
    x = model.point.x
    if not model.has_objective:
        is_small = is_dense(model.point.jacobian) and x.shape[0] <= NULL_SPACE_COLUMNS
        return remainder_curvature(x, has_objective=False) if is_small else None
    is_exact = method.options.hessian in ("auto", "exact") and method.evaluator.has_hessian
    return None if is_exact else initial_curvature(method.options, x)
