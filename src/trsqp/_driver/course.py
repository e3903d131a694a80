"""After each step: go on, change course, or end."""

import math

from trsqp._arrays import epsilon, max_norm
from trsqp._driver import phases
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method, Outcome
from trsqp._driver.saddle import lower_point
from trsqp._driver.status import Status
from trsqp._driver.tolerances import Tolerances
from trsqp._models.barrier import BarrierModel
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel

IDLE_LIMIT = 5
BLOCKED = 0.05  # a step that promises to remove less of the violation than this
BLOCKED_LIMIT = 10
POLISH_LIMIT = 3
SHARPEN = 1e3  # rough differences serve until the error is this many aims
DEGENERATE = 1e7  # multipliers this many times their natural size are on their way to infinity

Verdict = tuple[Iterate, Status | None]


class Course:
    def __init__(self, method: Method) -> None:
        self._method, self._eps = method, epsilon(method.setting.bounds.lower)
        self._tolerances = Tolerances.of(method.options, method.setting.bounds.lower)

    def after(self, before: Model, outcome: Outcome) -> Verdict:
        """Count the signs of trouble, then decide."""
        iterate, tried, accepted = outcome
        model, controls, progress = iterate.model, iterate.controls, tried.step.progress
        error = self._tolerances.error(iterate)
        is_slight = tried.is_lost_in_noise or (
            not model.has_objective and progress <= self._eps**0.75 * before.violation
        )
        idle, blocked = controls.idle + is_slight, controls.blocked
        if not controls.radius > self._eps**1.5 * model.point.size:
            idle = IDLE_LIMIT
        elif (accepted and not is_slight) or error < 0.9 * controls.best_error:
            idle = 0
        if accepted:
            is_free = progress >= BLOCKED * before.violation or self._tolerances.is_feasible(model)
            blocked = 0 if is_free else blocked + 1
        best = min(error, controls.best_error)
        return self._decide(iterate.adjusted(idle=idle, blocked=blocked, best_error=best), error)

    def decide(self, iterate: Iterate) -> Verdict:
        return self._decide(iterate, self._tolerances.error(iterate))

    def _decide(self, iterate: Iterate, error: float) -> Verdict:
        model, controls = iterate.model, iterate.controls
        passes, is_stalled = self._tolerances.passes(model), controls.idle >= IDLE_LIMIT
        if model.point.is_rough and (passes or is_stalled or error <= SHARPEN):
            return self.decide(phases.sharpen(self._method, iterate))
        if passes and not _has_run_off(iterate, is_stalled):
            if error <= 1 or is_stalled or model.setting.slack or controls.polished >= POLISH_LIMIT:
                return iterate, Status.SUCCESS
            if error * self._tolerances.polish <= 1:
                iterate = iterate.adjusted(polished=controls.polished + 1)
        if isinstance(model, RestorationModel):
            return self._restoring(iterate, model, is_stalled)
        return self._optimising(iterate, is_stalled)

    def _optimising(self, iterate: Iterate, is_stalled: bool) -> Verdict:
        method, tolerances = self._method, self._tolerances
        model, controls, point = iterate.model, iterate.controls, iterate.model.point
        is_blocked = controls.blocked >= BLOCKED_LIMIT and method.rules.is_adaptive
        has_run_off = _has_run_off(iterate, is_stalled or is_blocked)
        if has_run_off and tolerances.is_feasible_for_its_size(model):
            return iterate, Status.UNBOUNDED
        if has_run_off or is_blocked or (is_stalled and not tolerances.is_feasible(model)):
            return phases.restore(method, iterate), None
        if self._is_degenerate(iterate, is_stalled):
            return phases.relax(method, iterate, tolerances.feasibility / 2), None
        if isinstance(model, BarrierModel):
            least = 0.1 * tolerances.optimality_aim * tolerances.gradient_size(iterate)
            if (lowered := model.lowered(least, insist=is_stalled)) is not model:
                radius = max(controls.radius, 0.1 * point.size if is_stalled else 0.0)
                return iterate.on(lowered).adjusted(idle=0, radius=radius), None
        if not is_stalled:
            return iterate, None
        if controls.restart_fun - point.f > math.sqrt(self._eps) * abs(point.f):
            return phases.restart(method, iterate), None
        return iterate, Status.STALLED

    def _is_degenerate(self, iterate: Iterate, is_stalled: bool) -> bool:
        model, tolerances = iterate.model, self._tolerances
        if model.setting.slack or not tolerances.is_feasible(model) or tolerances.passes(model):
            return False
        limit = DEGENERATE * (1e-3 if is_stalled else 1.0)
        return (
            max_norm(model.kkt.multipliers) > limit * iterate.unit * iterate.controls.first_weight
        )

    def _restoring(self, iterate: Iterate, model: RestorationModel, is_stalled: bool) -> Verdict:
        method, controls = self._method, iterate.controls
        is_feasible = self._tolerances.is_feasible(model)
        goal = max(controls.goal, self._tolerances.feasibility_aim)
        is_restored = model.kkt.violation <= goal or (is_stalled and is_feasible)
        if is_restored and model.point.gradient_size > 0:
            resumed = phases.resume(method, iterate)
            return (iterate, Status.STALLED) if resumed is None else (resumed, None)
        if not controls.is_unweighted:
            if controls.idle or controls.blocked >= BLOCKED_LIMIT // 2:
                return phases.seek_least_violation(method, iterate, model.point), None
            return iterate, None
        flat = self._eps**0.25
        if not (is_stalled or (controls.idle and not is_feasible and model.cosine <= flat / 100)):
            return iterate, None
        if is_feasible or not min(model.cosine, 10 * model.sensitivity) <= flat:
            return iterate, Status.STALLED
        if (point := lower_point(method, iterate)) is not None:
            return phases.seek_least_violation(method, iterate, point), None
        return iterate, Status.INFEASIBLE


def _has_run_off(iterate: Iterate, is_stuck: bool) -> bool:
    point, controls = iterate.model.point, iterate.controls
    if point.f < controls.lowest_fun or point.size > controls.farthest_x:
        return True
    # Round-off may stop the steps well before the horizon, while the way still leads down.
    is_steep = iterate.model.kkt.optimality > 1e-2 * point.gradient_size
    return is_stuck and is_steep and point.size > 1e-3 * controls.farthest_x
