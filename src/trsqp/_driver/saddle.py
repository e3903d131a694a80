"""Tell a least violation from a saddle of the violation, at which no gradient shows the way on."""

import math

from trsqp._arrays import at_least, clip, epsilon, noise
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._models.restoration import RestorationModel
from trsqp._problem.evaluator import Point

KICKS = (0.1, -1.0)  # relative to each variable
DESCENT_STEPS = 8


def lower_point(method: Method, iterate: Iterate) -> Point | None:
    """A point of clearly less violation, if a short descent from a displaced start finds one."""
    stuck, evaluator, bounds = iterate.model, method.evaluator, method.setting.bounds
    x = stuck.point.x
    goal = (1 - 100 * math.sqrt(epsilon(x))) * stuck.violation
    direction = noise(x.shape[0], 0, x) * at_least(abs(x), 1.0)
    for kick in KICKS:
        displaced = clip(x + kick * direction, bounds.lower, bounds.upper)
        if (point := evaluator.finite_point(displaced, precise=not stuck.point.is_rough)) is None:
            continue
        probe = iterate.on(RestorationModel(method.setting, point, stuck.weights))
        probe = probe.within(radius=abs(kick) * stuck.point.size)
        for _ in range(DESCENT_STEPS):
            if probe.model.violation < goal:
                return probe.model.point
            probe, tried, _ = method.advance(probe)
            if tried.is_lost_in_noise:
                break
    return None
