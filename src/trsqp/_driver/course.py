"""After each step: go on, change course, or end. `TRANSITIONS` has all that can happen."""

import math
from collections.abc import Callable
from typing import TypeAlias, cast

from trsqp._arrays import epsilon, max_norm
from trsqp._driver import changes, escape, scaling, signs
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method, Outcome
from trsqp._driver.phases import Optimising, Progress, Restoring, SeekingLeastViolation
from trsqp._driver.roughness import has_kink
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel
from trsqp._status import Status

Decision: TypeAlias = tuple[Iterate, Status | None]


class Situation:
    """An iterate, and what the transitions ask about it."""

    def __init__(self, method: Method, iterate: Iterate) -> None:
        self.method, self.iterate, self.verdict = method, iterate, method.verdict(iterate)
        self.model, self.point = iterate.model, iterate.model.point
        self.eps = epsilon(self.point.x)
        self.is_stalled = signs.is_stalled(iterate.progress)
        self.is_blocked = signs.is_blocked(iterate.progress) and method.rules.may_give_way

    def _has_run_off(self, is_stuck: bool) -> bool:
        point, journal = self.point, self.iterate.journal
        distance = math.inf if point.f < journal.lowest_fun else point.size / journal.farthest_x
        return signs.has_run_off(distance, self.model.kkt.error / self.verdict.worth, is_stuck)

    def is_too_rough(self) -> bool:
        if not self.point.is_rough:
            return False
        verdict = self.verdict
        is_near = verdict.imbalance <= 1 and verdict.is_feasible
        return self.is_stalled or is_near or signs.is_within_reach(verdict.error)

    def has_stale_noise(self) -> bool:
        gauge = self.iterate.gauge
        return signs.is_stale(gauge.noise.fun, self.point.f) and gauge.is_noisy(self.point)

    def may_be_on_a_tread(self) -> bool:
        """Of a rounded objective, where every difference is exactly zero."""
        point = self.point
        is_flat = point.errors is not None and not point.gradient_size
        return (
            is_flat
            and point.f not in (0, self.iterate.gauge.noise.fun)
            and self.verdict.is_feasible
        )

    def lacks_a_stiffness(self) -> bool:
        """The test may be failing only for want of one."""
        verdict, gauge = self.verdict, self.iterate.gauge
        if gauge.is_probed or self.method.tolerances.is_optimality_given:
            return False
        is_unmoved = gauge.travelled < escape.UNMOVED
        is_near = verdict.imbalance <= 1 or (is_unmoved and verdict.meets_stated_tolerance)
        return (is_near or verdict.is_exhausted) and verdict.is_feasible and not verdict.passes

    def is_solved(self) -> bool:
        verdict, progress = self.verdict, self.iterate.progress
        if not verdict.passes or self._has_run_off(self.is_stalled):
            return False
        is_over = verdict.is_exhausted or verdict.is_relaxed or signs.has_polished(progress)
        return is_over or verdict.is_polished

    def _may_escape(self) -> bool:
        return self.method.rules.may_give_way and self.point.f < self.iterate.journal.escape_fun

    def may_be_a_saddle(self) -> bool:
        return self._may_escape() and self.is_solved()

    def may_be_a_tangency(self) -> bool:
        return self._may_escape() and (self.is_solved() or self.is_degenerate())

    def has_outgrown_its_units(self) -> bool:
        is_due = self.point.magnitude > self.iterate.journal.outgrown
        return is_due and scaling.is_automatic(self.method.options)

    def _may_revise_units(self) -> bool:
        is_automatic = scaling.is_automatic(self.method.options)
        return is_automatic and self.iterate.journal.revisions < scaling.REVISIONS

    def has_unnoticed_variables(self) -> bool:
        verdict = self.verdict
        if not (verdict.imbalance <= 1 or self.is_stalled or self.is_blocked):
            return False
        may_grow = self._may_revise_units() and self.iterate.gauge.is_probed
        return may_grow and max_norm(verdict.understatement) > 1

    def is_lost_in_its_noise(self) -> bool:
        """Over the variables' scales, the objective changes by no more than it is rounded."""
        noise = self.iterate.gauge.noise.f
        is_faint = noise > 0 and not self.point.gradient_size and not self.verdict.is_resolved
        return is_faint and self._may_revise_units()

    def is_blurred_by_its_units(self) -> bool:
        """Noise that was measured over too large a scale would excuse too much."""
        if not (self.iterate.gauge.noise.f and self.is_solved() and self._may_revise_units()):
            return False
        return max_norm(self.verdict.overstatement) > 1

    def is_unbounded(self) -> bool:
        has_run_off = self._has_run_off(self.is_stalled or self.is_blocked)
        return has_run_off and self.verdict.is_feasible_for_its_size

    def is_held_by_the_violation(self) -> bool:
        is_stuck = self.is_blocked or (self.is_stalled and not self.verdict.is_feasible)
        return is_stuck or self._has_run_off(self.is_stalled) or self._is_fleeing()

    def _is_fleeing(self) -> bool:
        journal = self.iterate.journal
        may_restore = self.method.rules.may_give_way and not journal.has_restored
        distance = self.point.size / journal.farthest_x
        is_fleeing = may_restore and signs.is_fleeing(self.iterate.progress, distance, self.eps)
        return is_fleeing and self.verdict.is_plainly_infeasible

    def is_degenerate(self) -> bool:
        verdict = self.verdict
        if verdict.is_relaxed or not verdict.is_feasible or verdict.passes:
            return False
        pull = max_norm(self.model.kkt.multipliers * verdict.row_sizes)
        pull /= 1.0 if self.is_stalled else signs.leverage(self.point.c.shape[0])
        is_stuck = self.is_stalled or signs.is_crawling(self.iterate.progress)
        return signs.is_degenerate(pull / verdict.worth, is_stuck)

    def has_bought_too_much(self) -> bool:
        verdict = self.verdict
        is_settled = verdict.imbalance <= 1 or self.is_stalled
        can_tighten = self.model.setting.relaxation > self.eps**0.5
        may_tighten = can_tighten and not self.iterate.journal.is_in_a_cusp
        return may_tighten and is_settled and verdict.bought > 1

    def is_crawling_into_a_cusp(self) -> bool:
        is_tightened = 0 < self.model.setting.relaxation < changes.first_relaxation(self.point)
        is_new = not self.iterate.journal.is_in_a_cusp
        return is_tightened and is_new and signs.is_crawling(self.iterate.progress)

    def has_settled_in_a_cusp(self) -> bool:
        verdict = self.verdict
        if not (self.iterate.journal.is_in_a_cusp and verdict.is_feasible):
            return False
        return verdict.imbalance <= 1 and verdict.meets_stated_tolerance and verdict.bought > 1

    def has_barrier(self) -> bool:
        return self.model.barrier > 0

    def is_creeping(self) -> bool:
        return signs.is_creeping(self.iterate.progress)

    def _has_gained(self) -> bool:
        earlier, noise = self.iterate.journal.restart_fun, self.iterate.gauge.noise.f
        return signs.has_gained(earlier, self.point.f, self.verdict.worth, noise, self.eps)

    def has_stalled_after_a_gain(self) -> bool:
        return self.is_stalled and self._has_gained()

    def may_have_given_up_early(self) -> bool:
        """Learned curvature and differences may be to blame, and not the arithmetic."""
        if self.iterate.curvature is None or not self.verdict.is_exhausted:
            return False
        return self.is_solved() and not self.verdict.is_as_asked and self._has_gained()

    def has_stalled(self) -> bool:
        return self.is_stalled

    def is_restored(self) -> bool:
        verdict, goal = self.verdict, cast(Restoring, self.iterate.phase).goal
        is_there = self.model.kkt.violation <= goal or verdict.is_well_feasible
        is_there = is_there or (self.is_stalled and verdict.is_feasible)
        return is_there and (self.point.gradient_size > 0 or self.iterate.gauge.stiffness > 0)

    def is_slowing(self) -> bool:
        return signs.is_slowing(self.iterate.progress)

    def is_at_a_least_violation(self) -> bool:
        if self.verdict.is_feasible or not self.iterate.progress.idle:
            return False
        model = cast(RestorationModel, self.model)
        is_over = self.is_stalled or signs.is_flat(model.cosine, self.eps)
        return is_over and signs.is_least_violation(model.cosine, model.sensitivity, self.eps)


def _again(change: Callable[[Method, Iterate], Iterate]) -> Callable[[Situation], Decision]:
    """A change that only learns more of the same point, which is then judged anew."""
    return lambda s: decide(s.method, change(s.method, s.iterate))


def _onward(change: Callable[[Method, Iterate], Iterate | None]) -> Callable:
    """A change after which the steps go on. It declines by returning None."""
    return lambda s: None if (changed := change(s.method, s.iterate)) is None else (changed, None)


def _resume(s: Situation) -> Decision:
    resumed = changes.resume(s.method, s.iterate)
    return (s.iterate, Status.STALLED) if resumed is None else (resumed, None)


def _stall_at_a_kink(s: Situation) -> Decision:
    is_kinked = has_kink(s.method.evaluator, s.point)
    idle = signs.IDLE_LIMIT if is_kinked else s.iterate.progress.idle
    progress = s.iterate.progress._replace(idle=idle, creeping=0)
    return decide(s.method, s.iterate._replace(progress=progress))


def _give_up(s: Situation) -> Decision:
    return s.iterate.noting(is_kinked=has_kink(s.method.evaluator, s.point)), Status.STALLED


Sign: TypeAlias = Callable[[Situation], bool]
Response: TypeAlias = Callable[[Situation], Decision | None] | Status

_MEASUREMENTS: tuple[tuple[Sign, Response], ...] = (
    (Situation.is_too_rough, _again(changes.sharpen)),
    (Situation.has_stale_noise, _again(changes.measure_anew)),
    (Situation.may_be_on_a_tread, _again(changes.measure_anew)),
    (Situation.lacks_a_stiffness, _again(changes.probe)),
)

# The first row whose sign shows decides, unless its response declines.
TRANSITIONS: dict[type, tuple[tuple[Sign, Response], ...]] = {
    Optimising: (
        *_MEASUREMENTS,
        (Situation.is_blurred_by_its_units, _onward(changes.reduce)),
        (Situation.may_have_given_up_early, _onward(changes.restart)),
        (Situation.may_be_a_tangency, _onward(changes.pass_a_tangency)),
        (Situation.may_be_a_saddle, _onward(changes.leave_a_saddle)),
        (Situation.is_solved, Status.SUCCESS),
        (Situation.has_unnoticed_variables, _onward(changes.magnify)),
        (Situation.is_lost_in_its_noise, _onward(changes.magnify_all)),
        (Situation.is_unbounded, Status.UNBOUNDED),
        (Situation.is_held_by_the_violation, _onward(changes.restore)),
        (Situation.has_outgrown_its_units, _again(changes.rescale)),
        (Situation.is_degenerate, _onward(changes.relax)),
        (Situation.has_bought_too_much, _onward(changes.relax)),
        (Situation.is_crawling_into_a_cusp, _onward(changes.settle)),
        (Situation.has_settled_in_a_cusp, Status.STALLED),
        (Situation.has_barrier, _onward(changes.lower_barrier)),
        (Situation.is_creeping, _stall_at_a_kink),
        (Situation.has_stalled_after_a_gain, _onward(changes.restart)),
        (Situation.has_stalled, _give_up),
    ),
    Restoring: (
        *_MEASUREMENTS,
        (Situation.may_be_a_saddle, _onward(changes.leave_a_saddle)),
        (Situation.is_solved, Status.SUCCESS),
        (Situation.is_restored, _resume),
        (Situation.is_slowing, _onward(changes.drop_the_weights)),
    ),
    SeekingLeastViolation: (
        *_MEASUREMENTS,
        (Situation.may_be_a_saddle, _onward(changes.leave_a_saddle)),
        (Situation.is_solved, Status.SUCCESS),
        (Situation.is_restored, _resume),
        (Situation.is_at_a_least_violation, _onward(changes.leave_a_saddle_of_the_violation)),
        (Situation.is_at_a_least_violation, Status.INFEASIBLE),
        (Situation.has_stalled, _give_up),
    ),
}


def decide(method: Method, iterate: Iterate) -> Decision:
    situation = Situation(method.under(iterate.model.setting), iterate)
    for sign, response in TRANSITIONS[type(iterate.phase)]:
        if sign(situation):
            if isinstance(response, Status):
                return iterate, response
            if (decision := response(situation)) is not None:
                return decision
    return iterate, None


def after(method: Method, before: Model, outcome: Outcome) -> Decision:
    """Count the signs of trouble in a step from `before`, then decide."""
    iterate, tried, accepted = outcome
    model, progress, promised = iterate.model, iterate.progress, tried.step.progress
    eps, verdict = epsilon(model.point.x), method.verdict(iterate)
    is_slight = tried.is_lost_in_noise or (
        not model.has_objective and signs.is_negligible(promised, before.violation, eps)
    )
    step, change = tried.step.length / model.point.size, model.point.f - before.point.f
    if accepted and model.kkt.violation >= before.kkt.violation:
        is_slight = is_slight or signs.is_imperceptible(step, change, eps)
    is_quasi_newton = accepted and model.estimate is not None and iterate.curvature is not None
    idle = signs.idle_after(progress, is_slight, accepted, verdict.error, is_quasi_newton)
    blocked = progress.blocked
    if not iterate.region.radius > (least := signs.least_radius(model.point.size, eps)):
        idle, iterate = signs.IDLE_LIMIT, iterate.within(radius=least)
    if accepted:
        blocked = signs.blocked_after(progress, promised, before.violation, verdict.is_feasible)
    progress = Progress(
        min(verdict.error, progress.best_error),
        idle,
        blocked,
        signs.creeping_after(progress, iterate.region.radius / model.point.size, verdict.error),
        progress.bought + (accepted and verdict.is_feasible and verdict.bought > 1),
        progress.polished + 1 if verdict.passes else 0,
    )
    return decide(method, iterate._replace(progress=progress))
