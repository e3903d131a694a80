"""Tell a least violation from a saddle of the violation, at which no gradient shows the way on."""

import math

from trsqp._arrays import at_least, clip, epsilon, noise
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._models.restoration import RestorationModel
from trsqp._problem.evaluator import Point
from trsqp._tune import T

KICKS = (T("kick", 0.1), -T("kick2", 1.0))  # relative to each variable
DESCENT_STEPS = int(T("ksteps", 8))


def lower_point(method: Method, iterate: Iterate) -> Point | None:
    """A point of clearly less violation, if a short descent from a displaced start finds one."""
    stuck, evaluator, bounds = iterate.model, method.evaluator, method.setting.bounds
    x = stuck.point.x
    goal = (1 - 100 * math.sqrt(epsilon(x))) * stuck.violation
    direction = noise(x.shape[0], 0, x) * at_least(abs(x), 1.0)
    for kick in KICKS:
        values = evaluator.values(clip(x + kick * direction, bounds.lower, bounds.upper))
        if not values.is_finite:
            continue
        point = evaluator.linearise(values, not stuck.point.is_rough)
        if not point.has_finite_derivatives:
            continue
        probe = iterate.on(RestorationModel(method.setting, point, stuck.weights))
        probe = probe.adjusted(radius=abs(kick) * stuck.point.size)
        for _ in range(DESCENT_STEPS):
            if probe.model.violation < goal:
                return probe.model.point
            probe, tried, _ = method.advance(probe)
            if tried.is_lost_in_noise:
                break
    return None
