"""After each step: go on, change course, or end."""

import math

from trsqp._arrays import epsilon, max_norm
from trsqp._driver import phases
from trsqp._driver.iterate import Controls, Iterate, Phase
from trsqp._driver.method import Method, Outcome
from trsqp._driver.saddle import lower_point
from trsqp._driver.status import Status
from trsqp._driver.tolerances import Tolerances
from trsqp._models.barrier import BarrierModel
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel
from trsqp._tune import T

IDLE_LIMIT = int(T("idle", 5))
BLOCKED_LIMIT = int(T("blim", 10))
BLOCKED = T("blk", 0.05)  # a step that promises to remove less of the violation than this
POLISH_LIMIT = int(T("plim", 3))
SHARPEN = 1e3  # rough differences serve until the error is this many aims
CENTRED = T("kappa", 100)  # μ falls once the barrier problem's error is this many μ

Verdict = tuple[Iterate, Status | None]


class Course:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._tolerances = Tolerances.of(method.options, method.setting.bounds.lower)

    def after(self, before: Model, outcome: Outcome) -> Verdict:
        """Count the signs of trouble, then decide."""
        iterate, tried, accepted = outcome
        controls, model = iterate.controls, iterate.model
        error = self._tolerances.error(model, controls.scale)
        eps, step = epsilon(model.weights), tried.step
        is_slight = tried.is_lost_in_noise
        if not model.has_objective:
            is_slight = is_slight or step.progress <= eps**0.75 * before.violation
        idle = controls.idle + is_slight
        if (accepted and not is_slight) or error < 0.9 * controls.best_error:
            idle = 0
        if not controls.radius > eps**1.5 * model.point.size:
            idle = IDLE_LIMIT
        blocked = controls.blocked
        if accepted:
            is_blocked = step.progress < BLOCKED * before.violation and not self._tolerances.is_feasible(model)
            blocked = blocked + 1 if is_blocked else 0
        best_error = min(error, controls.best_error)
        return self.decide(iterate.adjusted(idle=idle, blocked=blocked, best_error=best_error), error)

    def decide(self, iterate: Iterate, error: float | None = None) -> Verdict:
        model, controls, tolerances = iterate.model, iterate.controls, self._tolerances
        error = tolerances.error(model, controls.scale) if error is None else error
        is_stalled = controls.idle >= IDLE_LIMIT
        if model.point.is_rough and (is_stalled or error <= SHARPEN or tolerances.passes(model)):
            return self.decide(phases.sharpen(self._method, iterate))
        if tolerances.passes(model):
            if error <= 1 or is_stalled or model.setting.slack or controls.polished >= POLISH_LIMIT:
                return iterate, Status.SUCCESS
            if error * tolerances.polish <= 1:
                iterate = iterate.adjusted(polished=controls.polished + 1)
        if model.has_objective:
            return self._optimising(iterate, is_stalled)
        return self._restoring(iterate, is_stalled)

    def _optimising(self, iterate: Iterate, is_stalled: bool) -> Verdict:
        model, controls, point = iterate.model, iterate.controls, iterate.model.point
        is_blocked = controls.blocked >= BLOCKED_LIMIT and self._method.rules.is_adaptive
        # Round-off may stop the steps well before the horizon.
        farthest = controls.farthest_x * (1e-7 if is_stalled or is_blocked else 1.0)
        if point.f < controls.lowest_fun or point.size > farthest:
            if self._tolerances.is_feasible_for_its_size(model):
                return iterate, Status.UNBOUNDED
            return phases.restore(self._method, iterate), None
        if is_blocked or (is_stalled and not self._tolerances.is_feasible(model)):
            return phases.restore(self._method, iterate), None
        if not model.setting.slack and self._is_degenerate(model, controls, is_stalled):
            return phases.relax(self._method, iterate, T("slack", 0.5) * self._tolerances.feasibility), None
        if isinstance(model, BarrierModel):
            barrier = self._next_barrier(model, is_stalled)
            if barrier < model.barrier:
                radius = max(controls.radius, T("rmu", 0.1) * point.size if is_stalled else T("rmu2", 0.0))
                return iterate.on(model.with_barrier(barrier)).adjusted(idle=0, radius=radius), None
        if not is_stalled:
            return iterate, None
        if controls.restart_fun - point.f > math.sqrt(epsilon(point.x)) * abs(point.f):
            return phases.restart(self._method, iterate), None
        return iterate, Status.STALLED

    def _is_degenerate(self, model: Model, controls: Controls, is_stalled: bool) -> bool:
        if not self._tolerances.is_feasible(model) or self._tolerances.passes(model):
            return False
        limit = (1e4 if is_stalled else T("deg", 1e7)) * self._method.unit(model.point, controls.scale)
        return max_norm(model.kkt.multipliers) > limit * controls.first_weight

    def _next_barrier(self, model: BarrierModel, is_stalled: bool) -> float:
        """Superlinear decrease, as in Wächter and Biegler (2006), equation 7."""
        size = model.unit
        if self._method.options.optimality_tol is not None:
            size = min(size, max(1.0, model.point.gradient_size))
        least = T("mumin", 0.1) * self._tolerances.optimality_aim * size
        barrier = model.barrier
        while barrier > 1.5 * least and (is_stalled or model.error(barrier) <= CENTRED * barrier):
            barrier = max(least, barrier * min(T("mufac", 0.2), (barrier / model.unit) ** T("mupow", 0.5)))
            is_stalled = False
        return barrier

    def _restoring(self, iterate: Iterate, is_stalled: bool) -> Verdict:
        method, model, controls = self._method, iterate.model, iterate.controls
        assert isinstance(model, RestorationModel)
        goal = max(controls.goal, self._tolerances.feasibility_aim)
        is_restored = model.kkt.violation <= goal or (is_stalled and self._tolerances.is_feasible(model))
        if is_restored and model.point.gradient_size > 0:
            resumed = phases.resume(method, iterate)
            return resumed, Status.STALLED if resumed is iterate else None
        if controls.phase == Phase.RESTORE:
            if is_stalled or controls.idle or controls.blocked >= T("rblim", 10):
                return phases.seek_least_violation(method, iterate, model.point), None
            return iterate, None
        flat = epsilon(model.weights) ** 0.25
        if not (is_stalled or (controls.idle and model.cosine <= 1e-2 * flat)):
            return iterate, None
        if not min(model.cosine, 10 * model.sensitivity) <= flat:
            return iterate, Status.STALLED
        if (point := lower_point(method, iterate)) is not None:
            return phases.seek_least_violation(method, iterate, point), None
        return iterate, Status.INFEASIBLE
