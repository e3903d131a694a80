"""Look for a better point where first derivatives show no way on.

A direction is only ever a proposal. The solve goes on from a point that has been evaluated and is
clearly better, so a wrong guess costs evaluations and never the answer.
"""

import math
from collections.abc import Callable, Iterator

from trsqp._arrays import Array, clip, dot, epsilon, max_norm, namespace, noise, norm
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.verdict import BLUR
from trsqp._linalg.lanczos import lowest_mode
from trsqp._linalg.matrices import scaled
from trsqp._linalg.operator import Operator
from trsqp._models.restoration import RestorationModel
from trsqp._problem.point import Point
from trsqp._units.survey import MANY_VARIABLES

KICKS = (0.1, -1.0)  # in magnitudes, off a saddle of the violation
STRIDES = (0.3, -0.3, 0.03, -0.03)  # and off one of the Lagrangian
DESCENT_STEPS = 8
PRODUCTS = 8  # with the Hessian, in search of negative curvature
PRODUCTS_AT_THE_START = 30  # where no step has yet had the chance to meet it
FEWEST_PRODUCTS = 2  # where each costs a gradient, and nothing hints at a saddle
ALIKE = 1e-5
UNMOVED = 1e-3  # magnitudes travelled
CURVED = 1e-5  # of the objective's worth: less negative curvature may be the differences' error
SWOLLEN = 1e2  # a multiplier this many times its natural size holds up another limit, not f


def less_violation(method: Method, iterate: Iterate) -> Point | None:
    """Off a saddle of the violation: a short descent from a displaced start."""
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


def off_a_saddle(method: Method, iterate: Iterate) -> Point | None:
    """Along negative curvature of the Lagrangian, within the limits that hold the point."""
    point, is_unmoved = iterate.model.point, iterate.gauge.travelled < UNMOVED
    n = point.x.shape[0]
    is_dear = n > MANY_VARIABLES and (
        point.errors is not None or isinstance(point.jacobian, Operator)
    )
    if is_dear and not is_unmoved:
        return None
    if (
        iterate.region.is_convex
        and iterate.curvature is None
        and method.evaluator.has_whole_hessian
    ):
        return None  # the inertia has shown it
    project, worth = _tangents(iterate, math.inf), method.verdict(iterate).worth
    draw = noise(n, 3, point.x)
    if not norm(start := project(draw)) > 1e-3 * norm(draw) / n:
        return None
    times = _hessian_product(method, iterate)
    count = PRODUCTS_AT_THE_START if is_unmoved else PRODUCTS
    if not (is_unmoved or iterate.curvature is None or _looks_symmetric(iterate)):
        count = FEWEST_PRODUCTS
    curvature, mode = lowest_mode(times, project, start, count)
    curvature *= point.magnitude**2
    if curvature < -CURVED * worth:
        return _walk(method, iterate, mode, iterate.model.kkt.multipliers)
    if is_unmoved and (curvature < CURVED * worth or not point.gradient_size):
        # As for a product of three variables at zero, where only higher derivatives tell.
        for direction in (start, project(abs(draw))):
            if found := _walk(method, iterate, direction, iterate.model.kkt.multipliers):
                return found
    return None


def past_a_tangency(method: Method, iterate: Iterate) -> Point | None:
    """Where two limits touch, the barrier closes the way between them, and each one's multiplier
    grows to balance the other's. The way may well go on beyond."""
    point = iterate.model.point
    ceiling = SWOLLEN * method.verdict(iterate).worth
    if point.x.shape[0] > MANY_VARIABLES:  # along second differences, multipliers add up twice
        ceiling *= point.x.shape[0] ** 2
    if iterate.model.barrier == 0 or _largest_pull(iterate) <= ceiling:
        return None
    direction = -_tangents(iterate, ceiling)(point.gradient)
    return _walk(method, iterate, direction, 0 * point.c)


def _largest_pull(iterate: Iterate) -> float:
    """The largest multiplier of a limit, as the change in the objective that it stands for."""
    kkt, point, rows = iterate.model.kkt, iterate.model.point, iterate.model.setting.rows
    pulls = namespace(point.x).where(rows.lower < rows.upper, kkt.multipliers, 0.0)
    return max(max_norm(pulls * point.row_norms), max_norm(kkt.slope)) * point.magnitude


def _looks_symmetric(iterate: Iterate) -> bool:
    """Steps end at a saddle only if a symmetry has kept them from its way down. That shows in
    free variables that are equal, or that nothing pulls."""
    kkt, point = iterate.model.kkt, iterate.model.point
    pull = abs(point.gradient) + abs(kkt.slope - point.gradient)
    xp, is_free = namespace(pull), pull >= 0 if kkt.room is None else kkt.room > ALIKE
    x = xp.sort(xp.where(is_free, abs(point.x * point.units.scale), math.nan))
    is_unpulled = is_free & (pull <= ALIKE * iterate.unit)
    return bool(xp.any(x[1:] - x[:-1] <= ALIKE * x[1:]) or xp.any(is_unpulled))


def _tangents(iterate: Iterate, ceiling: float) -> Callable[[Array], Array]:
    """The projection that keeps the equalities, and the limits that push by less than `ceiling`."""
    model, kkt, point = iterate.model, iterate.model.kkt, iterate.model.point
    if not model.barrier:
        return model.factor.project
    xp, unit, rows = namespace(point.x), iterate.unit, model.setting.rows

    def holds(push: Array, room: Array) -> Array:
        return (push * point.magnitude >= unit * room) & (push * point.magnitude < ceiling)

    weights, free = model.weights, 1 + 0 * point.x
    if kkt.row_room is not None:
        is_held = holds(abs(kkt.multipliers) / weights, kkt.row_room * weights)
        is_held = (is_held & (kkt.multipliers != 0)) | (rows.lower == rows.upper)
        weights = xp.where(is_held, weights, 0.0)
    if kkt.room is not None:
        bounds = model.setting.bounds
        is_held = holds(abs(kkt.slope), kkt.room) | (bounds.lower == bounds.upper)
        free = xp.where(is_held, 0.0, free)
    factor = model.setting.factorise(scaled(point.jacobian, weights, free), point.jacobian_error)
    return lambda v: free * factor.project(free * v)


def _hessian_product(method: Method, iterate: Iterate) -> Callable[[Array], Array]:
    """Exact where the problem's Hessian is, and else a difference of gradients."""
    kkt, point, bounds = iterate.model.kkt, iterate.model.point, method.setting.bounds
    if iterate.curvature is None and method.evaluator.has_whole_hessian:
        return method.evaluator.hessian(point.x, kkt.multipliers).__matmul__
    error = max(math.sqrt(epsilon(point.x)), kkt.blur / method.verdict(iterate).worth)
    is_noisy, grain = error > math.sqrt(epsilon(point.x)), iterate.gauge.grain(point)

    def times(v: Array) -> Array:
        length = math.sqrt(error) / max_norm(v / point.magnitudes)
        x = point.x + length * v
        x = x if bounds.is_free else clip(x, bounds.lower, bounds.upper)
        if (there := method.evaluator.finite_point(x, is_noisy, grain)) is None:
            return 0 * v
        return (there.lagrangian_gradient(kkt.multipliers) - kkt.slope) / length

    return times


def _walk(method: Method, iterate: Iterate, direction: Array, multipliers: Array) -> Point | None:
    """A clearly better feasible point, a stride along `direction` and then back to the rows."""
    point, bounds, verdict = iterate.model.point, method.setting.bounds, method.verdict(iterate)
    if not (length := max_norm(direction / point.magnitudes)) > 0:
        return None
    blur = BLUR * (iterate.gauge.noise.f + epsilon(point.x) * abs(point.f))
    goal = point.f - blur - method.tolerances.optimality * verdict.total
    sign = math.copysign(1.0, -dot(point.gradient, direction))
    for stride in STRIDES:
        x = clip(point.x + (sign * stride / length) * direction, bounds.lower, bounds.upper)
        values = method.evaluator.explore(x)
        if values is None or not values.f + dot(multipliers, values.c - point.c) < goal:
            continue
        for probe in _descent(method, iterate, x, abs(stride) * point.size):
            if method.verdict(probe).is_feasible:
                found = probe.model.point
                price = dot(abs(iterate.model.kkt.multipliers), abs(probe.model.excess))
                if found.f + price < goal:
                    return found
                if not found.f < goal:
                    break
    return None


def _descent(method: Method, iterate: Iterate, x: Array, radius: float) -> Iterator[Iterate]:
    """A few steps on the violation alone, from x."""
    old = iterate.model
    point = method.evaluator.finite_point(x, not old.point.is_rough, iterate.gauge.grain(old.point))
    if point is None:
        return
    probe = iterate.on(RestorationModel(method.setting, point, old.weights)).within(radius=radius)
    probe = probe._replace(curvature=None) if old.has_objective else probe
    for _ in range(DESCENT_STEPS):
        yield probe
        probe, tried, _ = method.advance(probe)
        if tried.is_lost_in_noise:
            return
