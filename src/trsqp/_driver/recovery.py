"""What the controller does when the steps need help. Each takes an iterate to a new one."""

import math
from dataclasses import replace

from trsqp._arrays import Array, at_most, full, max_norm, namespace
from trsqp._curvature import (
    Curvature,
    DenseCurvature,
    initial_curvature,
    remainder_curvature,
    sparse_curvature,
)
from trsqp._differences.curvature import LocalCurvature
from trsqp._differences.noise import centrally
from trsqp._driver.errors import AIM, Errors
from trsqp._driver.iterate import OUTGROWN, Iterate, Restoration
from trsqp._driver.method import Method
from trsqp._driver.progress import Progress
from trsqp._linalg.matrices import is_dense
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS
from trsqp._models.barrier import BarrierModel
from trsqp._models.elastic import ElasticModel
from trsqp._models.interior import MARGIN, inside
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel
from trsqp._options import Options
from trsqp._problem.point import Point
from trsqp._problem.units import Units
from trsqp._scaling.units import differ, estimated_units, is_automatic
from trsqp._step.choice import has_many_inequalities, is_eligible, suits_sparse_curvature
from trsqp._step.elastic_newton import FIRST_DAMPING
from trsqp._termination.backward_error import START

FIRST_BARRIER = 0.1  # relative to the objective's gradient
RESTORED = 0.1  # the first restoration ends at this part of the violation
FIRST_STEP = 0.3  # in each variable, so that a finer mesh costs no more iterations
WIDE_MARGIN = 0.5
LEAST_MARGIN = 1e-6
CAUTIOUS = 1e-2  # the margin, and the first μ, of steps with a monotone μ
LEAST_MONOTONE = 1e-5  # the same μ where it takes over from an adaptive one


def fresh_weights(method: Method, point: Point) -> Array:
    return method.rules.weights(point, method.setting.rows, None)


def optimise(method: Method, iterate: Iterate, point: Point, barrier: float = math.inf) -> Iterate:
    """Begin the main phase. μ begins at `barrier`, if that is below its usual first value."""
    model = Model(method.setting, point, fresh_weights(method, point))
    if method.setting.has_inequalities or iterate.region.is_monotone:
        scale = point.gradient_scale(iterate.memory.objective_curvature)
        first, margin = FIRST_BARRIER * scale, MARGIN
        if iterate.region.is_monotone:
            first, margin = CAUTIOUS * scale, CAUTIOUS
        elif method.has_sparse_rows(model):
            # Newton steps lower μ fast, but jam if the objective prevails before the rows hold.
            first, margin = point.load(scale), WIDE_MARGIN
        model = BarrierModel.centred(model, min(first, barrier), scale, margin)
    is_tall = method.rules.solves_exactly and has_many_inequalities(model)
    if method.has_sparse_rows(model) or is_tall or iterate.region.is_monotone:
        model = model.unfitted()
    return _enter(method, iterate, model, None)


def optimise_inside(
    method: Method, iterate: Iterate, point: Point, margin: float, barrier: float
) -> Iterate | None:
    """Begin the main phase from a point that may be on a bound, where a barrier cannot begin."""
    moved = _inside(method, point, margin)
    return optimise(method, iterate, moved, barrier) if moved else None


def _inside(method: Method, point: Point, margin: float) -> Point | None:
    x = inside(point.x, method.setting.bounds, point.units, margin, margin)
    return point if max_norm(x - point.x) == 0 else method.evaluator.finite_point(x, point.accuracy)


def lower_barrier(iterate: Iterate, errors: Errors) -> Iterate | None:
    model, insist = iterate.model, iterate.progress.is_stalled
    if model.estimate is not None and not (insist or iterate.region.is_monotone):
        return None  # Newton steps choose their own
    if (lowered := model.lowered(errors.least_barrier, insist)) is model:
        return None
    radius = max(iterate.region.radius, 0.1 * model.point.size if insist else 0.0)
    return iterate.on(lowered).within(radius=radius).counting(idle=0)


def turn_monotone(method: Method, iterate: Iterate) -> Iterate:
    """Go on by Newton steps, with a μ that falls only once its barrier problem is solved."""
    model, scale = iterate.model, iterate.gradient_scale
    if isinstance(model, BarrierModel) and model.interior.count:
        mean = float(model.products.sum()) / model.interior.count
        barrier = min(max(mean, LEAST_MONOTONE * scale), FIRST_BARRIER * scale)
        model = model.at(barrier)
    else:
        model = BarrierModel.centred(model, AIM * FIRST_BARRIER * scale, scale, MARGIN)
    model = replace(model, estimate=model.weights * model.multipliers)
    return (
        iterate.on(model).within(is_monotone=True, ceiling=math.inf)._replace(progress=Progress())
    )


def back_to(method: Method, iterate: Iterate, point: Point) -> Iterate:
    """Restore feasibility from an earlier point."""
    iterate = rescaled(method, iterate, point.units).noting(has_restored=True, revision=OUTGROWN)
    return restore(method, iterate, point, Restoration(0.0, math.inf))


def without_barrier(method: Method, iterate: Iterate, phase: Restoration) -> Iterate:
    model = iterate.model
    return _enter(
        method, iterate, RestorationModel(method.setting, model.point, model.weights), phase
    )


def without_presolve(method: Method, iterate: Iterate, phase: Restoration) -> Iterate | None:
    """A least violation is shared with the rows that became bounds. None if none of them holds."""
    setting, point = method.setting, iterate.model.point
    if (presolve := setting.presolve) is None:
        return None
    bound = setting.bounds.nearest(point.x)
    is_reached = abs(point.x - bound) <= LEAST_MARGIN * point.magnitudes
    stated, rows = setting.stated
    if not (is_reached & ((stated.lower < bound) & (bound < stated.upper))).any():
        return None
    method.evaluator.limit(presolve.stated_bounds, rows)
    method.setting = replace(setting, bounds=stated, rows=rows, presolve=None)
    return restore(method, iterate, point, phase._replace(is_weighted=False, is_infeasible=True))


def restart(method: Method, iterate: Iterate) -> Iterate:
    """Forget what was learned on the way, and allow for noise: either may hold the steps back."""
    iterate = _differenced_anew(method, revise_scales(method, iterate) or iterate, is_stalled=True)
    fresh = _enter(method, iterate, iterate.model, iterate.restoration)
    return fresh.noting(restart_fun=iterate.model.point.f)


def switch_to_central(method: Method, iterate: Iterate) -> Iterate:
    radius = max(iterate.region.radius, 1e-3 * iterate.model.point.size)
    iterate = _differenced_anew(method, iterate, iterate.progress.is_stalled).within(radius=radius)
    return iterate._replace(progress=Progress(blocked=iterate.progress.blocked))


def _differenced_anew(method: Method, iterate: Iterate, is_stalled: bool) -> Iterate:
    old = iterate.model.point
    # A simulation that begins from its last run may not give the same values twice.
    values = (method.evaluator.finite_values(old.x) if is_stalled else None) or old
    return iterate.on(
        replace(iterate.model, point=centrally(method.evaluator, values, old, is_stalled))
    )


def probed_curvatures(method: Method, iterate: Iterate) -> Array:
    """About the size of the diagonal of the Lagrangian's Hessian. Zero stands for unknown."""
    model = iterate.model
    if not model.has_objective:
        return 0 * model.point.x
    return LocalCurvature(method.evaluator, model.point, model.kkt.multipliers).diagonal()


def revise_scales(
    method: Method, iterate: Iterate, curvatures: Array | None = None
) -> Iterate | None:
    """The iterate in the scales that its derivatives suggest. None if those have hardly changed.

    A quasi-Newton matrix learns one direction at a time. If the curvature has since fallen in all
    of them, it begins again.
    """
    if not is_automatic(method.options) or iterate.memory.is_second_attempt:
        return None
    point, curvature = iterate.model.point, iterate.curvature
    is_stale = False
    curvatures = probed_curvatures(method, iterate) if curvatures is None else curvatures
    if isinstance(curvature, DenseCurvature) and iterate.restoration is None:
        is_stale = curvature.overstates(curvatures)
    if isinstance(curvature, DenseCurvature) and is_stale:
        iterate = iterate._replace(curvature=curvature.with_diagonal(curvatures))
    units = _revised_units(method, iterate, curvatures)
    if differ(units, point.units):
        return rescaled(method, iterate, units)
    return iterate.on(iterate.model) if is_stale else None


def _revised_units(method: Method, iterate: Iterate, curvatures: Array) -> Units:
    kkt, point, start = iterate.model.kkt, iterate.model.point, iterate.memory.start
    xp, old = namespace(start), point.units.scale
    x, scales = point.x * old, estimated_units(method.evaluator, point, curvatures).scale
    # The termination test asks nothing of a variable that is far below its start.
    least = START * at_most(START * abs(start), max(1.0, max_norm(x)))
    scales = xp.maximum(scales, xp.minimum(old, least))
    # One that has grown has shown how far it can move.
    travelled = xp.minimum(abs(x), abs(x - start))
    scales = xp.where(point.magnitudes > OUTGROWN, xp.maximum(scales, travelled), scales)
    if kkt.distance is not None:  # and one on its way to a bound shows nothing of its scale
        is_pressed = abs(kkt.lagrangian_gradient) > curvatures * kkt.distance
        is_near = kkt.distance <= point.magnitudes
        scales = xp.where(is_pressed & is_near, xp.maximum(scales, old), scales)
    return Units.near(scales, x)


def rescaled(method: Method, iterate: Iterate, units: Units) -> Iterate:
    old, curvature = iterate.model, iterate.curvature
    ratio = units.scale / old.point.units.scale
    method.evaluator.adopt(units)
    method.setting = replace(method.setting, units=units, bounds=method.evaluator.bounds)
    point = old.point.in_units(units)
    is_unweighted = iterate.restoration is not None and not iterate.restoration.is_weighted
    weights = old.weights if is_unweighted else fresh_weights(method, point)
    model = old.rescaled(method.setting, point, weights, point.gradient_scale(0.0))
    iterate = iterate.on(model)._replace(curvature=curvature and curvature.stretched(ratio))
    radius = max(iterate.region.radius * point.size / old.point.size, 1e-2 * point.size)
    iterate = iterate.within(radius=radius, penalty=0.0, damping=0.0, ceiling=math.inf)
    revision = OUTGROWN * point.magnitude
    return iterate.noting(revision=revision, objective_curvature=0.0)._replace(progress=Progress())


def with_room(iterate: Iterate) -> Iterate:
    """A μ that suited a small x is far too weak once x has grown."""
    model, least = iterate.model, AIM * FIRST_BARRIER * iterate.gradient_scale
    if not (isinstance(model, BarrierModel) and model.barrier < least):
        return iterate
    duals = namespace(model.duals).maximum(model.duals, least / model.gaps)
    return iterate.on(replace(model, barrier=least, duals=duals))


def from_better_point(method: Method, iterate: Iterate, point: Point) -> Iterate | None:
    """Go on from `point`, with a barrier too weak to push the steps back to where they were."""
    gain = iterate.model.point.f - point.f
    iterate = iterate.noting(escape_fun=point.f + gain / 2, tightening=1.0)
    return optimise_inside(method, iterate, point, LEAST_MARGIN, FIRST_BARRIER * gain)


def begin_restoration(method: Method, iterate: Iterate, is_weighted: bool = True) -> Iterate:
    old = iterate.model
    # If going part of the way was not enough, go all of it.
    goal = 0.0 if iterate.memory.has_restored else RESTORED * max_norm(old.violations)
    phase = Restoration(goal, old.barrier or math.inf, is_weighted)
    return restore(method, iterate, old.point, phase).noting(has_restored=True)


def restore(method: Method, iterate: Iterate, point: Point, phase: Restoration) -> Iterate:
    weights = full(point.c.shape[0], 1.0, point.x)
    weights = fresh_weights(method, point) if phase.is_weighted else weights
    model: Model = RestorationModel(method.setting, point, weights)
    if not (method.setting.has_inequalities and method.rules.solves_exactly and is_eligible(model)):
        return _enter(method, iterate, model, phase)
    # A point that has jammed against the bounds must move off them.
    distances = fresh_weights(method, point) * model.violations
    margin = min(AIM, max(AIM * max_norm(distances), LEAST_MARGIN))
    point = _inside(method, point, margin) or point
    if max_norm(inside(point.x, method.setting.bounds, point.units, 0.0, 0.0) - point.x) == 0:
        model = RestorationModel(method.setting, point, weights)
        barrier = FIRST_BARRIER * model.violation**2 / max(1, point.x.shape[0])
        model = ElasticModel.centred(model, barrier, model.violation, margin) if barrier else model
    return _enter(method, iterate, model, phase).within(damping=FIRST_DAMPING, shift=0.0)


def end_restoration(method: Method, iterate: Iterate, phase: Restoration) -> Iterate | None:
    model = iterate.model
    distance = max_norm(fresh_weights(method, model.point) * model.violations)
    margin = min(MARGIN, max(1e-2 * distance, LEAST_MARGIN))
    return optimise_inside(method, iterate, model.point, margin, phase.barrier)


def first_radius(options: Options, point: Point) -> float:
    if options.initial_radius is not None:
        return options.initial_radius / point.units.length
    return max(point.size, FIRST_STEP * math.sqrt(point.x.shape[0]))


def _enter(method: Method, iterate: Iterate, model: Model, phase: Restoration | None) -> Iterate:
    point = model.point
    radius = first_radius(method.options, point)
    region = iterate.region._replace(
        radius=radius, penalty=method.rules.first_penalty, is_curved=False, ceiling=math.inf
    )
    scale = point.gradient_scale(iterate.memory.objective_curvature)
    curvature = _fresh_curvature(method, model, scale)
    return Iterate(model, curvature, phase, Progress(), region, iterate.memory, iterate.best)


def _fresh_curvature(method: Method, model: Model, gradient_scale: float) -> Curvature | None:
    x, options = model.point.x, method.options
    if not model.has_objective:
        is_small = is_dense(model.point.jacobian) and x.shape[0] <= NULL_SPACE_COLUMNS
        return remainder_curvature(x, has_objective=False) if is_small else None
    if options.hessian in ("auto", "exact") and method.evaluator.has_hessian:
        return None
    is_sparse = options.hessian == "auto" and method.rules.solves_exactly
    build = sparse_curvature if is_sparse and suits_sparse_curvature(model) else initial_curvature
    return build(options, x, gradient_scale / model.point.size)
