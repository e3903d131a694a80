"""Look for a better point where first derivatives show no way on.

A direction is only ever a proposal. The solve goes on from a point that has been evaluated and is
clearly better, so a wrong guess costs evaluations and never the answer.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from trsqp._arrays import Array, at_most, clip, dot, epsilon, max_norm, namespace, noise, norm
from trsqp._differences.curvature import LocalCurvature
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._linalg.inertia import negative_curvature
from trsqp._linalg.lanczos import lowest_mode
from trsqp._linalg.matrices import scaled
from trsqp._linalg.operator import Operator
from trsqp._models.restoration import RestorationModel
from trsqp._problem.point import Point
from trsqp._problem.residuals import Residuals
from trsqp._step.choice import is_eligible
from trsqp._termination.active_set import tangent_projection
from trsqp._termination.check import Check

KICKS = (0.1, -1.0)  # in magnitudes, off a saddle of the violation
STRIDES = (0.3, -0.3, 0.03, -0.03)  # and off one of the Lagrangian
DESCENT_STEPS = 8
# Products with the Hessian, in search of negative curvature.
MANY_PRODUCTS, PRODUCTS, FEW_PRODUCTS = 30, 8, 2
ALIKE = 1e-5
SWOLLEN = 1e2  # times the objective's whole gradient: such a multiplier holds up another, not f
CURVED = 1e-5  # of the objective's scale: less negative curvature may be the differences' error


def from_violation_saddle(method: Method, iterate: Iterate) -> Point | None:
    """A point of less violation, by a short descent from a displaced start."""
    stuck, bounds = iterate.model, method.setting.bounds
    x = stuck.point.x
    goal = (1 - 100 * math.sqrt(epsilon(x))) * stuck.violation
    direction = noise(x.shape[0], 0, x) * stuck.point.magnitudes
    for kick in KICKS:
        displaced = clip(x + kick * direction, bounds.lower, bounds.upper)
        for probe in _descent(method, iterate, displaced, abs(kick) * stuck.point.size):
            if probe.model.violation < goal:
                return probe.model.point
    return None


class Escape(NamedTuple):
    lower: Point | None = None
    has_negative_curvature: bool = False


def from_saddle(method: Method, iterate: Iterate, check: Check) -> Escape:
    """A lower point along negative curvature, within the constraints that hold the point."""
    point, rows, bounds = check.kkt.point, method.setting.rows, method.setting.bounds
    if not point.x.shape[0]:
        return Escape()
    test, scale = check.first_order, method.errors(iterate).objective_scale
    # A bound that is reached but does not push leaves the way inwards open.
    is_held = abs(test.multipliers) * point.row_norms * point.magnitude > ALIKE * scale
    is_fixed = abs(test.bound_multipliers) * point.magnitudes > ALIKE * scale
    is_held = is_held | (rows.lower == rows.upper)
    is_fixed = is_fixed | (bounds.lower == bounds.upper)
    may_touch = not method.evaluator.has_linear_rows
    if may_touch and (lower := _past_touching_bounds(method, iterate, check, is_held, is_fixed)):
        return Escape(lower)
    walk = partial(_walk, method, iterate, check)
    curvature = LocalCurvature(method.evaluator, point, test.multipliers)
    is_exact = iterate.curvature is None and method.evaluator.has_whole_hessian
    if is_exact and is_eligible(iterate.model):
        if iterate.region.is_convex:  # the inertia of the last step has shown it
            return Escape()
        if (hessian := curvature.hessian) is not None and not isinstance(hessian, Operator):
            least = CURVED * scale / point.magnitude**2
            held = scaled(point.jacobian, is_held.astype(point.x.dtype))
            eliminate = method.setting.factorise.eliminate
            if (mode := negative_curvature(hessian, held, is_fixed, least, eliminate)) is not None:
                return Escape(walk(mode.astype(point.x.dtype)), True)
            if iterate.memory.accepted:
                return Escape()
    count, is_suspect = _search(method, iterate, check.kkt, is_fixed)
    if not count:
        return Escape()
    project = tangent_projection(method.setting.factorise, point, is_held, is_fixed)
    draw = namespace(point.x).where(is_suspect, noise(n := point.x.shape[0], 3, point.x), 0.0)
    if not norm(start := project(draw)) > 1e-3 * norm(draw) / n:
        return Escape()
    lowest, mode = lowest_mode(curvature.product(), project, start, count)
    lowest *= point.magnitude**2
    if lowest < -CURVED * scale:
        return Escape(walk(mode), True)
    if not iterate.memory.accepted and not (lowest > CURVED * scale):
        # As for a product of three variables at zero, where only higher derivatives tell.
        return Escape(walk(start) or walk(project(abs(draw))))
    return Escape()


def _past_touching_bounds(
    method: Method, iterate: Iterate, check: Check, is_held: Array, is_fixed: Array
) -> Point | None:
    """Where two constraints touch, the barrier closes the way between them, and each one's
    multiplier grows to balance the other's. Without the inequalities the way may go on."""
    point, test, rows, bounds = (
        check.kkt.point,
        check.first_order,
        method.setting.rows,
        method.setting.bounds,
    )
    highest, xp = SWOLLEN * dot(abs(point.gradient), point.magnitudes), namespace(point.x)
    swollen_rows = (abs(test.multipliers) * point.row_norms > highest) & (rows.lower < rows.upper)
    swollen_bounds = (abs(test.bound_multipliers) > highest) & (bounds.lower < bounds.upper)
    if not (highest and (xp.any(swollen_rows) or xp.any(swollen_bounds))):
        return None
    is_held, is_fixed = is_held & ~swollen_rows, is_fixed & ~swollen_bounds
    project = tangent_projection(method.setting.factorise, point, is_held, is_fixed)
    return _walk(method, iterate, check, -project(point.gradient), is_first_order=True)


def _search(method: Method, iterate: Iterate, kkt: Residuals, is_fixed: Array) -> tuple[int, Array]:
    """How many products are worth their cost, and the variables in which to begin. Steps end at a
    saddle only if they began there, or if a symmetry has kept them from the way down."""
    point, evaluator, is_unmoved = kkt.point, method.evaluator, not iterate.memory.accepted
    if iterate.curvature is None and evaluator.has_whole_hessian:
        is_dear = isinstance(point.jacobian, Operator) and not is_unmoved
        return FEW_PRODUCTS if is_dear else MANY_PRODUCTS if is_unmoved else PRODUCTS, ~is_fixed
    xp, is_symmetric = namespace(point.x), _looks_symmetric(iterate, point, is_fixed)
    if count := int(xp.count_nonzero(is_symmetric)):
        most = MANY_PRODUCTS if is_unmoved and evaluator.has_derivatives else PRODUCTS
        return min(most, count + is_unmoved), is_symmetric
    if evaluator.has_only_differences and point.errors and (known := point.errors.curvatures):
        diagonal = known.gradient + known.jacobian.T @ kkt.multipliers  # which came for nothing
        return PRODUCTS if is_unmoved and xp.any((diagonal <= 0) & ~is_fixed) else 0, ~is_fixed
    return FEW_PRODUCTS if is_unmoved else 0, ~is_fixed


def _looks_symmetric(iterate: Iterate, point: Point, is_fixed: Array) -> Array:
    """Marks the free variables that are zero, equal another, or keep a round value as typed."""
    xp, x = namespace(point.x), point.x * point.units.scale
    is_still = abs(point.x - iterate.memory.start / point.units.scale) <= ALIKE * point.magnitudes
    is_round = abs(1e3 * x - xp.round(1e3 * x)) <= ALIKE * at_most(1e3 * abs(x), 1.0)
    sizes = xp.where(is_fixed, math.inf, abs(x))
    ordered = xp.sort(sizes)
    below, above = (xp.searchsorted(ordered, (1 + k * ALIKE) * sizes) for k in (-1, 1))
    return ~is_fixed & ((is_still & is_round) | (abs(point.x) <= ALIKE) | (above - below > 1))


def _walk(
    method: Method, iterate: Iterate, check: Check, direction: Array, is_first_order: bool = False
) -> Point | None:
    """A clearly better feasible point, a stride along `direction` and then back to the rows."""
    point, bounds, y = check.kkt.point, method.setting.bounds, check.kkt.multipliers
    travelled = abs(point.x - iterate.memory.start / point.units.scale)
    lengths = point.magnitudes + float(is_first_order) * travelled
    if not (length := max_norm(direction / lengths)) > 0:
        return None
    errors = 4 * (point.accuracy.noise.f + epsilon(point.x) * abs(point.f))
    goal = (
        point.f - errors - method.tolerances.optimality * dot(abs(point.gradient), point.magnitudes)
    )
    sign = math.copysign(1.0, -dot(point.gradient, direction))
    for stride in STRIDES:
        x = clip(point.x + (sign * stride / length) * direction, bounds.lower, bounds.upper)
        values = method.evaluator.finite_values(x)
        if values is None:
            continue
        if values.f == point.f and not max_norm(values.c - point.c) and max_norm(x - point.x):
            break  # nothing depends on these variables
        if not values.f + (not is_first_order) * dot(y, values.c - point.c) < goal:
            continue
        for probe in _descent(method, iterate, x, max(abs(stride) * point.size, norm(x - point.x))):
            found = probe.model.point
            if float(method.checker(iterate).feasibility(found).rows.worst) <= 1:
                if found.f + dot(abs(y), abs(probe.model.violations)) < goal:
                    return found
                if not found.f < goal:
                    break
    return None


def _descent(method: Method, iterate: Iterate, x: Array, radius: float) -> Iterator[Iterate]:
    """A few steps on the violation alone, from x."""
    old = iterate.model
    if (point := method.evaluator.finite_point(x, old.point.accuracy)) is None:
        return
    probe = iterate.on(RestorationModel(method.setting, point, old.weights)).within(radius=radius)
    probe = probe._replace(curvature=None) if old.has_objective else probe
    for _ in range(DESCENT_STEPS):
        yield probe
        probe, tried, _ = method.advance(probe)
        if tried.is_lost_in_noise:
            return
