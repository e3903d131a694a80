"""A barrier stops just short of the bounds. The answer is put on them."""

import math
from dataclasses import replace

from trsqp._arrays import Array, dot, epsilon, max_norm, namespace
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._driver.verdict import BLUR, ROUND_OFF
from trsqp._problem.optimality import Residuals

REACHES = (1e2, 1.0, 1e-2)  # in tolerances: all that is this near a bound lands, or else less
FARTHEST = 1e-2  # in magnitudes


def landed(method: Method, iterate: Iterate) -> Residuals:
    """The solution with its variables on the bounds that they are at, if it passes there too."""
    point, bounds = iterate.model.point, iterate.model.setting.bounds
    if bounds.is_free:
        return iterate.model.kkt
    xp, tried = namespace(point.x), 0
    nearest = xp.where(point.x - bounds.lower < bounds.upper - point.x, bounds.lower, bounds.upper)
    distances = abs(nearest - point.x) / point.magnitudes
    tolerance = max(method.tolerances.optimality, iterate.model.barrier / iterate.unit)
    for reach in REACHES:
        is_near = (distances > 0) & (distances <= min(FARTHEST, reach * tolerance))
        if not (count := int(xp.count_nonzero(is_near))):
            break
        if count != tried and (kkt := _on(method, iterate, is_near, nearest)) is not None:
            return kkt
        tried = count
    return iterate.model.kkt


def _on(method: Method, iterate: Iterate, is_near: Array, nearest: Array) -> Residuals | None:
    model, evaluator, xp = iterate.model, method.evaluator, namespace(nearest)
    old, y, rows = model.point, model.kkt.multipliers, model.setting.stated_rows
    values = evaluator.explore(xp.where(is_near, nearest, old.x))
    least = max(model.kkt.violation, method.tolerances.feasibility_aim)
    if values is not None and model.barrier and max_norm(rows.excess(values.c)) > least:
        x = model.correction_of(values)
        values = evaluator.explore(xp.where(is_near, nearest, x))
    if values is None:
        return None
    terms = abs(old.f) + dot(abs(y), abs(old.c) + old.row_norms)
    blur = ROUND_OFF * epsilon(old.x) * terms + BLUR * iterate.gauge.noise.f
    if values.f + dot(y, values.c - old.c) > old.f + blur + model.barrier:
        return None
    # Over so short a way, differences would only show their error. At a bound of √x the slope is
    # infinite, and the last finite one stands in. Where there is none, as for a norm at zero,
    # nobody could check the answer or go on from it.
    point, shift = None, max_norm((values.x - old.x) / old.magnitudes)
    if old.errors is None or shift > method.tolerances.optimality:
        point = evaluator.derivatives(values, True, iterate.gauge.grain(old))
    if point and old.errors is None and math.isnan(point.gradient_size + max_norm(point.row_norms)):
        return None
    if point is None or not point.has_finite_derivatives:
        point = replace(old, x=values.x, f=values.f, c=values.c)
    kkt = Residuals.at(point, y, model.setting.bounds, rows)
    return kkt if replace(method.verdict(iterate), kkt=kkt).passes else None
