"""The signs in an iterate that call for a recovery. They steer, and decide no status."""

import math

from trsqp._arrays import Array, dot, epsilon, max_norm, namespace
from trsqp._curvature import LimitedCurvature
from trsqp._driver.answer import is_feasible
from trsqp._driver.errors import AIM, Errors
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._linalg.matrices import absolute_product
from trsqp._problem.point import Point
from trsqp._step.choice import is_eligible

SWOLLEN = 1e3  # times the gradient: such multipliers are a sign of degenerate constraints
DIVERGED = 1e10
NEAR_HORIZON = 1e-3  # round-off may stop the steps this far short of it


def needs_monotone(method: Method, iterate: Iterate, errors: Errors) -> bool:
    """An adaptive μ has no guarantee of progress (Nocedal, Wächter and Waltz 2009), and steps
    whose rows cannot give way have none where the constraints are degenerate."""
    model, progress, region = iterate.model, iterate.progress, iterate.region
    if region.is_monotone or not (progress.is_stalled or progress.is_fruitless):
        return False
    if not (region.allows_newton and method.rules.solves_exactly and is_eligible(model)):
        return False
    if model.barrier and iterate.curvature is None and method.has_sparse_rows(model):
        return True
    curvature = iterate.curvature
    has_no_factor = isinstance(curvature, LimitedCurvature) and curvature.update != "scaled"
    return is_degenerate(iterate, errors) and not has_no_factor


def is_degenerate(iterate: Iterate, errors: Errors) -> bool:
    """Whether the point is nearly feasible, with multipliers far above the gradient."""
    model = iterate.model
    forces = model.kkt.multipliers * model.point.row_norms
    largest = max(max_norm(model.multipliers), max_norm(forces))
    return errors.violation <= 1 / AIM and largest > SWOLLEN * iterate.gradient_scale


def has_run_off(method: Method, iterate: Iterate, is_stuck: bool = False) -> bool:
    """Whether x has gone as far as floating point allows, and the objective is still falling."""
    point, memory = iterate.model.point, iterate.memory
    x, xp = point.x * point.units.scale, namespace(point.x)
    horizon = memory.farthest_x * (NEAR_HORIZON if is_stuck else 1.0)
    lowest = -(float(xp.finfo(x.dtype).max) ** (0.3 if is_stuck else 0.45)) * max(
        1.0, abs(memory.first_fun)
    )
    if not (point.f < lowest or max_norm(x) > horizon):
        return False
    move, kkt = point.x - memory.start / point.units.scale, iterate.model.kkt
    stated = abs(move * point.units.scale)
    is_running = stated > AIM**3 * max_norm(stated)
    if _is_blocked_ahead(method, point, move, is_running):
        return False
    # More of the run must take a fair part off the objective, and no constraint may hold it up.
    run = xp.where(is_running, move, 0.0)
    fall = min(-dot(point.gradient, move), -dot(kkt.lagrangian_gradient, run))
    return fall > AIM * max(abs(point.f), abs(memory.first_fun))


def has_diverged(iterate: Iterate) -> bool:
    """The rows' weights follow their gradients, and can hide a violation that grows with them."""
    best = iterate.best or iterate.model.kkt
    terms = max(1.0, best.violation, max_norm(best.point.row_terms))
    return iterate.model.kkt.violation > DIVERGED * terms


def is_lost(method: Method, iterate: Iterate) -> bool:
    """Whether x has run off so far that round-off would excuse any violation."""
    point, farthest = iterate.model.point, iterate.memory.farthest_x
    is_beyond = max_norm(point.x * point.units.scale) > farthest
    return is_beyond and not is_feasible(method, iterate.model.kkt)


def _is_blocked_ahead(method: Method, point: Point, move: Array, is_running: Array) -> bool:
    """Whether more of this move would lead to a bound, of a variable or of an inactive row."""
    xp, bounds, rows = namespace(move), method.setting.bounds, method.setting.rows
    if xp.any(is_running & (bounds.distance(point.x, move) < math.inf)):
        return True
    change, terms = point.jacobian @ move, absolute_product(point.jacobian, move)
    distances = xp.where(rows.lower < rows.upper, rows.distance(point.c, change), math.inf)
    is_inactive = (distances > AIM**1.5 * terms) & (distances < math.inf)
    return bool(xp.any(is_inactive & (abs(change) > AIM**3 * terms)))


def has_gained(iterate: Iterate, errors: Errors) -> bool:
    """Whether the objective has fallen by more than luck since the last restart."""
    point = iterate.model.point
    eps, noise = epsilon(point.x), point.accuracy.noise.f
    luck = math.sqrt(eps) * min(abs(point.f), errors.objective_scale)
    return iterate.memory.restart_fun - point.f > luck + 10 * (noise + eps * abs(point.f))
