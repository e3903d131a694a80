"""How the optimisation begins, and how it hands over to restoration and back."""

import math
from dataclasses import replace
from typing import NamedTuple

from trsqp._arrays import Array, clip, full, is_single, max_norm
from trsqp._curvature import Curvature, initial_curvature, remainder_curvature
from trsqp._driver.iterate import Controls, Iterate, Phase
from trsqp._driver.method import Method
from trsqp._linalg.matrices import is_dense
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS
from trsqp._models.barrier import BarrierModel
from trsqp._models.interior import inner_limits
from trsqp._models.model import Model, Setting
from trsqp._models.undefined import UndefinedModel
from trsqp._options import Options
from trsqp._models.restoration import RestorationModel
from trsqp._models.weights import row_weights
from trsqp._problem.evaluator import Evaluator, Point
from trsqp._problem.limits import Limits
from trsqp._tune import T

MARGIN = T("margin", 0.1)  # how far inside its limits a cold start begins
FIRST_BARRIER = T("mu0", 0.1)  # relative to the objective's gradient
RESTORED = 0.1  # restoration ends at this part of the violation


class Experience(NamedTuple):
    """What a warm start takes from an earlier solve."""

    shape: tuple[int, int]
    curvature: Curvature | None
    scale: float
    barrier: float
    slacks: Array = None
    duals: Array = None

    @classmethod
    def of(cls, iterate: Iterate) -> "Experience":
        model = iterate.model
        curvature = iterate.curvature if model.has_objective else None
        common = tuple(model.point.jacobian.shape), curvature, iterate.controls.scale
        if isinstance(model, BarrierModel):
            return cls(*common, model.barrier, model.slacks, model.duals)
        return cls(*common, math.inf)


def inside(x: Array, bounds: Limits, margin: float) -> Array:
    return x if bounds.is_free else clip(x, *inner_limits(bounds.lower, bounds.upper, margin))


def first_point(
    evaluator: Evaluator, options: Options, x: Array, experience: Experience | None
) -> tuple[Method, Point]:
    is_warm = experience is not None and experience.duals is not None
    values = evaluator.values(inside(x, evaluator.bounds, 0.0 if is_warm else MARGIN))
    point = evaluator.linearise(values, precise=False)
    if experience is not None and experience.shape != (shape := tuple(point.jacobian.shape)):
        raise ValueError(
            f"warm_start has (constraints, variables) = {experience.shape}, but this problem has "
            f"{shape}; leave it out, and pass only a start"
        )
    return Method(evaluator, options, Setting.of(evaluator)), point


def begin(method: Method, point: Point, experience: Experience | None) -> Iterate:
    horizon = 1e12 if is_single(point.x) else 1e20  # squares must not overflow
    weights = _weights(method, point)
    controls = Controls(
        radius=1.0,
        penalty=0.0,
        lowest_fun=-horizon * max(1.0, abs(point.f)),
        farthest_x=horizon * point.size,
        first_weight=max_norm(weights),
        scale=min(1.0, max(point.gradient_size, experience.scale if experience else 0.0)),
    )
    curvature = _first_curvature(method, point.x, experience)
    iterate = Iterate(Model(method.setting, point, weights), curvature, controls)
    if not (point.is_finite and point.has_finite_derivatives):
        return iterate.on(UndefinedModel(method.setting, point, weights))
    if point.gradient_size == 0 and iterate.model.violation > 0 and method.rules.is_adaptive:
        if point.c.shape[0] > point.x.shape[0] > NULL_SPACE_COLUMNS:
            # A large fit, whose rows the user has weighed. A second pass would cost too much.
            return seek_least_violation(method, iterate, point)
        return restore(method, iterate)
    iterate = _optimise(method, iterate, point, MARGIN)
    if experience and isinstance(iterate.model, BarrierModel):
        return iterate.on(_warmed(iterate.model, experience))
    return iterate


def _first_curvature(method: Method, x: Array, experience: Experience | None) -> Curvature | None:
    wanted = method.options.hessian
    if wanted == "exact" and not method.evaluator.has_hessian:
        raise ValueError(
            "hessian='exact' needs a problem with a method hessian(x, multipliers); "
            "add one, or leave the option at 'auto'"
        )
    if wanted in ("auto", "exact") and method.evaluator.has_hessian:
        return None
    fresh = initial_curvature(method.options, x)
    known = experience.curvature if experience else None
    return known if known is not None and known.form == fresh.form else fresh


def _warmed(cold: BarrierModel, experience: Experience) -> BarrierModel:
    """Back at the earlier μ if the point is still a solution, and otherwise as far as it is off."""
    if experience.duals is None or experience.duals.shape != cold.duals.shape:
        return cold
    kkt = cold.resumed(experience.slacks, experience.duals, experience.barrier).kkt
    error = max(kkt.optimality, cold.unit * kkt.violation)
    barrier = min(cold.barrier, max(experience.barrier, T("warm", 0.01) * error))
    return cold.resumed(experience.slacks, experience.duals, barrier)


def _weights(method: Method, point: Point) -> Array:
    if method.rules.is_adaptive:
        return row_weights(point, method.setting.rows, None)
    return full(point.c.shape[0], 1.0, point.x)


def _optimise(method: Method, iterate: Iterate, point: Point, margin: float) -> Iterate:
    model = Model(method.setting, point, _weights(method, point))
    if method.setting.has_inequalities:
        unit = method.unit(point, iterate.controls.scale)
        barrier = min(FIRST_BARRIER * unit, iterate.controls.barrier)
        model = BarrierModel.centred(method.setting, point, model.weights, barrier, unit, margin)
    return _enter(method, iterate.on(model), Phase.OPTIMISE)


def _enter(method: Method, iterate: Iterate, phase: Phase) -> Iterate:
    return iterate.adjusted(
        phase=phase,
        radius=method.options.initial_radius or T("r0", 1.0) * iterate.model.point.size ** T("r0p", 1.0),
        penalty=0.0 if method.rules.is_adaptive else 1.0,
        best_error=math.inf,
        idle=0,
        blocked=0,
        is_curved=False,
    )


def restart(method: Method, iterate: Iterate) -> Iterate:
    """Forget what was learned on the way: it may be what holds the steps back."""
    point = iterate.model.point
    curvature = None if iterate.curvature is None else initial_curvature(method.options, point.x)
    fresh = Iterate(iterate.model, curvature, iterate.controls._replace(restart_fun=point.f))
    return _enter(method, fresh, Phase.OPTIMISE)


def relax(method: Method, iterate: Iterate, slack: float) -> Iterate:
    """Widen each constraint by a part of the tolerance.

    Where the constraints' gradients become dependent at the minimum, no multipliers exist and
    their estimates grow without limit. The widened problem has them.
    """
    setting, point = method.setting.relaxed(slack), iterate.model.point
    curvature = _first_curvature(method, point.x, None)
    barrier = iterate.model.barrier if isinstance(iterate.model, BarrierModel) else math.inf
    controls = iterate.controls._replace(barrier=T("relmu", 1e-3) * method.unit(point, iterate.controls.scale))
    relaxed = Method(method.evaluator, method.options, setting)
    return _optimise(relaxed, Iterate(iterate.model, curvature, controls), point, MARGIN)


def sharpen(method: Method, iterate: Iterate) -> Iterate:
    """Go on with precise differences. Where they fail, the rough ones must do."""
    rough = iterate.model.point
    point = method.evaluator.linearise(rough, precise=True)
    if not point.has_finite_derivatives:
        point = replace(rough, is_rough=False)
    sharpened = iterate.on(replace(iterate.model, point=point))
    radius = max(iterate.controls.radius, 1e-3 * point.size)
    return sharpened.adjusted(radius=radius, best_error=math.inf, idle=0)


def restore(method: Method, iterate: Iterate) -> Iterate:
    old, controls = iterate.model, iterate.controls
    model = RestorationModel(method.setting, old.point, _weights(method, old.point))
    # Each restoration must beat the one before, so that the two phases cannot take turns for ever.
    goal = RESTORED * min(controls.goal, max_norm(method.setting.rows.excess(old.point.c)))
    barrier = old.barrier if isinstance(old, BarrierModel) else math.inf
    return _restoring(method, iterate, model, Phase.RESTORE).adjusted(goal=goal, barrier=barrier)


def _restoring(method: Method, iterate: Iterate, model: RestorationModel, phase: Phase) -> Iterate:
    x, curvature = model.point.x, None
    if is_dense(model.point.jacobian) and x.shape[0] <= NULL_SPACE_COLUMNS:
        curvature = remainder_curvature(x, has_objective=False)
    return _enter(method, Iterate(model, curvature, iterate.controls), phase)


def seek_least_violation(method: Method, iterate: Iterate, point: Point) -> Iterate:
    model = RestorationModel(method.setting, point, full(point.c.shape[0], 1.0, point.x))
    return _restoring(method, iterate, model, Phase.LEAST_VIOLATION)


def resume(method: Method, iterate: Iterate) -> Iterate:
    """Back to the objective. Restoration may end on a bound, where a barrier cannot begin."""
    point, evaluator = iterate.model.point, method.evaluator
    margin = min(MARGIN, max(1e-2 * iterate.model.violation, 1e-6))
    x = inside(point.x, method.setting.bounds, margin)
    if max_norm(x - point.x) > 0:
        point = evaluator.linearise(evaluator.values(x), not point.is_rough)
        if not (point.is_finite and point.has_finite_derivatives):
            return iterate
    iterate = iterate._replace(curvature=_first_curvature(method, x, None))
    return _optimise(method, iterate, point, MARGIN)
