"""The changes of course. Each takes an iterate to the first one of a new stretch."""

import math
from dataclasses import replace
from typing import cast

from trsqp._arrays import Array, full, max_norm, namespace
from trsqp._curvature import Curvature, initial_curvature, remainder_curvature, sparse_curvature
from trsqp._driver import escape, scaling, signs
from trsqp._driver.gauge import Gauge, is_parabolic
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.phases import (
    Journal,
    Optimising,
    Phase,
    Progress,
    Restoring,
    SeekingLeastViolation,
)
from trsqp._driver.roughness import has_kink, measure_noise, probe_point
from trsqp._linalg.matrices import is_dense
from trsqp._linalg.spectral import NULL_SPACE_COLUMNS
from trsqp._models.barrier import BarrierModel
from trsqp._models.interior import MARGIN, inside
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel
from trsqp._problem.point import Point
from trsqp._step.choice import suits_sparse_curvature
from trsqp._units.shared import ORDINARY

FIRST_BARRIER = 0.1  # relative to the objective's gradient
RELAXED_BARRIER = 1e-3
FIRST_RELAXATION = 0.5  # of each row's tolerance
TIGHTER = 1e-2
RESTORED = 0.1  # the first restoration ends at this part of the violation
FIRST_STEP = 0.3  # in each variable, so that a finer mesh costs no more iterations
WIDE_MARGIN = 0.5
LEAST_MARGIN = 1e-6
PROBE_LENGTHS = (1e-2, 1e-3, 1e-4)  # in magnitudes
NOISE_SAMPLES = 6
STALL_SAMPLES = 8


def fresh_weights(method: Method, point: Point) -> Array:
    return method.rules.weights(point, method.setting.rows, None)


def optimise(method: Method, iterate: Iterate, point: Point, barrier: float = math.inf) -> Iterate:
    """μ begins at `barrier`, if that is below its usual first value."""
    model = Model(method.setting, point, fresh_weights(method, point))
    if method.setting.has_inequalities:
        unit = iterate.gauge.unit(point)
        first, margin = FIRST_BARRIER * unit, MARGIN
        if method.has_sparse_rows(model):
            # Newton steps lower μ fast, but jam if the objective prevails before the rows hold.
            first, margin = max(unit, float(abs(point.gradient).sum())), WIDE_MARGIN
        model = BarrierModel.centred(model, min(first, barrier), unit, margin)
    if method.has_sparse_rows(model):
        model = model.unfitted()
    return _enter(method, iterate, model, Optimising())


def lower_barrier(method: Method, iterate: Iterate) -> Iterate | None:
    model, insist = iterate.model, signs.is_stalled(iterate.progress)
    least = method.verdict(iterate).least_barrier
    if model.estimate is not None and not insist:
        return None  # Newton steps choose their own
    if (lowered := model.lowered(least, insist)) is model:
        return None
    radius = max(iterate.region.radius, 0.1 * model.point.size if insist else 0.0)
    progress = iterate.progress._replace(idle=0)
    return iterate.on(lowered).within(radius=radius)._replace(progress=progress)


def restart(method: Method, iterate: Iterate) -> Iterate:
    """Forget what was learned on the way, and allow for noise: either may hold the steps back."""
    iterate = _with_noise(method, iterate, STALL_SAMPLES, widenings=2)
    if iterate.model.point.errors is not None:
        iterate = _differenced_anew(method, iterate, precise=True)
    fresh = _enter(method, iterate, iterate.model, iterate.phase)
    return fresh.noting(restart_fun=iterate.model.point.f)


def relax(method: Method, iterate: Iterate) -> Iterate:
    """Widen each constraint by a part of its tolerance, or by less than before.

    Where the constraints' gradients become dependent at the minimum, no multipliers exist and
    their estimates grow without limit. The widened problem has them.
    """
    first = first_relaxation(iterate.model.point)
    return _relaxed(method, iterate, TIGHTER * method.setting.relaxation or first)


def first_relaxation(point: Point) -> float:
    return FIRST_RELAXATION / signs.leverage(point.c.shape[0])


def settle(method: Method, iterate: Iterate) -> Iterate:
    """Widen them for good, by the violation that the steps have come down to."""
    reached = min(method.verdict(iterate).infeasibility, first_relaxation(iterate.model.point))
    relaxation = max(reached, method.setting.relaxation)
    return _relaxed(method, iterate, relaxation).noting(is_in_a_cusp=True)


def _relaxed(method: Method, iterate: Iterate, relaxation: float) -> Iterate:
    slack = relaxation * method.verdict(iterate).row_tolerances
    relaxed = method.under(replace(method.setting, slack=slack, relaxation=relaxation))
    return optimise(relaxed, iterate, iterate.model.point, RELAXED_BARRIER * iterate.unit)


def sharpen(method: Method, iterate: Iterate) -> Iterate:
    """Go on with precise differences."""
    if iterate.gauge.is_noisy(iterate.model.point) or signs.is_stalled(iterate.progress):
        sharpened = measure_anew(method, iterate, precise=True)
    else:
        sharpened = _differenced_anew(method, iterate, precise=True)
    radius = max(iterate.region.radius, 1e-3 * iterate.model.point.size)
    progress = Progress(blocked=iterate.progress.blocked)
    return sharpened.within(radius=radius)._replace(progress=progress)


def measure_anew(method: Method, iterate: Iterate, precise: bool = False) -> Iterate:
    """The noise, and then any differences, whose steps depend on it."""
    point, iterate = iterate.model.point, _with_noise(method, iterate, NOISE_SAMPLES)
    if point.errors is None:
        return iterate
    return _differenced_anew(method, iterate, precise or not point.is_rough)


def _with_noise(method: Method, iterate: Iterate, samples: int, widenings: int = 0) -> Iterate:
    """A kink on the way looks like noise, and would excuse steps uphill."""
    point, old = iterate.model.point, iterate.gauge
    gauge = old._replace(noise=measure_noise(method.evaluator, point, samples, widenings))
    if gauge.is_noisy(point) and not old.is_noisy(point) and has_kink(method.evaluator, point):
        gauge = old._replace(noise=old.noise._replace(fun=point.f))
    return iterate._replace(gauge=gauge)


def _differenced_anew(method: Method, iterate: Iterate, precise: bool) -> Iterate:
    """Where the new differences fail, the old ones must do."""
    old = iterate.model.point
    point = method.evaluator.finite_derivatives(old, precise, iterate.gauge.grain(old))
    if point is None:
        point = replace(old, errors=old.errors and old.errors._replace(is_rough=not precise))
    return iterate.on(replace(iterate.model, point=point))


def probe(method: Method, iterate: Iterate) -> Iterate:
    """Learn from the gradient a short way off how stiff the objective is in each variable."""
    point, gauge, evaluator = iterate.model.point, iterate.gauge, method.evaluator
    there = None
    if point.gradient_size or gauge.stiffness or gauge.travelled < escape.UNMOVED:
        is_noisy = gauge.is_noisy(point)
        for length in PROBE_LENGTHS:  # up an exponential, the first would overstate it
            x = probe_point(evaluator, point, length)
            there = evaluator.finite_point(x, is_noisy, gauge.grain(point))
            if there is None or is_noisy or is_parabolic(point, there):
                break
    trusted = gauge.travelled < PROBE_LENGTHS[0] or signs.is_exhausted(iterate.progress)
    return iterate._replace(gauge=gauge.probed(iterate.model.kkt, there, trusted))


def magnify(method: Method, iterate: Iterate) -> Iterate | None:
    """Start afresh, with larger scales for the variables that the steps could not move."""
    return _revised(method, iterate, method.verdict(iterate).understatement, iterate.gauge)


def magnify_all(method: Method, iterate: Iterate) -> Iterate:
    return _revised(method, iterate, ORDINARY, iterate.gauge)


def reduce(method: Method, iterate: Iterate) -> Iterate:
    """Start afresh, with smaller scales for the variables that have all but vanished."""
    excess = method.verdict(iterate).overstatement
    local = namespace(excess).where(excess > 1, 0.0, iterate.gauge.local)
    gauge = iterate.gauge._replace(stiffness=max_norm(local), local=local)
    return _revised(method, iterate, 1 / excess, gauge)


def _revised(method: Method, iterate: Iterate, factors: Array | float, gauge: Gauge) -> Iterate:
    iterate = iterate._replace(gauge=gauge._replace(is_probed=False))
    iterate = rescale(method, iterate, factors * iterate.model.point.magnitudes)
    iterate = iterate.noting(revisions=iterate.journal.revisions + 1)
    method = method.under(iterate.model.setting)
    if gauge.noise.f:
        iterate = measure_anew(method, iterate)
    return _optimise_inside(method, iterate, iterate.model.point, 1e-2, math.inf) or iterate


def rescale(method: Method, iterate: Iterate, growth: Array | None = None) -> Iterate:
    old, journal, curvature = iterate.model, iterate.journal, iterate.curvature
    units = scaling.revised_units(old.point, old.point.magnitudes if growth is None else growth)
    ratio = units.scale / old.point.units.scale
    method.evaluator.adopt(units)
    method = method.under(replace(method.setting, units=units, bounds=method.evaluator.bounds))
    point = old.point.in_units(units)
    shrinkage = point.size / old.point.size
    model = old.rescaled(
        method.setting, point, fresh_weights(method, point), iterate.gauge.unit(point)
    )
    iterate = iterate.on(model)._replace(curvature=curvature and curvature.stretched(ratio))
    iterate = iterate.within(radius=iterate.region.radius * shrinkage, penalty=0.0, damping=0.0)
    outgrown = Journal._field_defaults["outgrown"] * point.magnitude
    return iterate.noting(farthest_x=journal.farthest_x * shrinkage, outgrown=outgrown)


def leave_a_saddle(method: Method, iterate: Iterate) -> Iterate | None:
    return _from_better(method, iterate, escape.off_a_saddle(method, iterate))


def pass_a_tangency(method: Method, iterate: Iterate) -> Iterate | None:
    return _from_better(method, iterate, escape.past_a_tangency(method, iterate))


def _from_better(method: Method, iterate: Iterate, point: Point | None) -> Iterate | None:
    """With a barrier too weak to push the steps back to where they were."""
    if point is None:
        return None
    gain = iterate.model.point.f - point.f
    iterate = iterate.noting(escape_fun=iterate.model.point.f - gain / 2)
    iterate = iterate._replace(gauge=iterate.gauge.after(iterate.model.point, point))
    method = method.under(replace(method.setting, slack=None, relaxation=0.0))
    return _optimise_inside(method, iterate, point, LEAST_MARGIN, FIRST_BARRIER * gain)


def restore(method: Method, iterate: Iterate) -> Iterate:
    old = iterate.model
    model = RestorationModel(method.setting, old.point, fresh_weights(method, old.point))
    # If going part of the way was not enough, go all of it.
    goal = 0.0 if iterate.journal.has_restored else RESTORED * max_norm(old.excess)
    phase = Restoring(goal, old.barrier or math.inf)
    return _enter(method, iterate, model, phase).noting(has_restored=True)


def drop_the_weights(method: Method, iterate: Iterate) -> Iterate:
    return seek_least_violation(method, iterate, iterate.model.point)


def leave_a_saddle_of_the_violation(method: Method, iterate: Iterate) -> Iterate | None:
    point = escape.less_violation(method, iterate)
    return None if point is None else seek_least_violation(method, iterate, point)


def seek_least_violation(method: Method, iterate: Iterate, point: Point) -> Iterate:
    model = RestorationModel(method.setting, point, full(point.c.shape[0], 1.0, point.x))
    return _enter(method, iterate, model, SeekingLeastViolation(*cast(Restoring, iterate.phase)))


def resume(method: Method, iterate: Iterate) -> Iterate | None:
    """Back to the objective."""
    model, barrier = iterate.model, cast(Restoring, iterate.phase).barrier
    distance = max_norm(fresh_weights(method, model.point) * model.excess)
    margin = min(MARGIN, max(1e-2 * distance, LEAST_MARGIN))
    return _optimise_inside(method, iterate, model.point, margin, barrier)


def _optimise_inside(
    method: Method, iterate: Iterate, point: Point, margin: float, barrier: float
) -> Iterate | None:
    """The point may be on a bound, where a barrier cannot begin."""
    x = inside(point.x, method.setting.bounds, point.units, margin, margin)
    if max_norm(x - point.x) == 0:
        return optimise(method, iterate, point, barrier)
    moved = method.evaluator.finite_point(x, not point.is_rough, iterate.gauge.grain(point))
    return None if moved is None else optimise(method, iterate, moved, barrier)


def _enter(method: Method, iterate: Iterate, model: Model, phase: Phase) -> Iterate:
    point = model.point
    radius = max(point.size, FIRST_STEP * math.sqrt(point.x.shape[0]))
    if (given := method.options.initial_radius) is not None:
        radius = given / point.units.length
    region = iterate.region._replace(
        radius=radius,
        penalty=method.rules.first_penalty,
        is_curved=False,
        ceiling=math.inf,
    )
    curvature = _fresh_curvature(method, model, iterate.gauge.unit(point))
    return Iterate(model, curvature, phase, Progress(), region, iterate.gauge, iterate.journal)


def _fresh_curvature(method: Method, model: Model, unit: float) -> Curvature | None:
    x = model.point.x
    if not model.has_objective:
        is_small = is_dense(model.point.jacobian) and x.shape[0] <= NULL_SPACE_COLUMNS
        return remainder_curvature(x, has_objective=False) if is_small else None
    is_exact = method.options.hessian in ("auto", "exact") and method.evaluator.has_hessian
    if is_exact:
        return None
    is_scaled = (
        method.options.hessian == "auto"
        and method.rules.solves_exactly
        and suits_sparse_curvature(model)
    )
    return (sparse_curvature if is_scaled else initial_curvature)(
        method.options, x, unit / model.point.size
    )
