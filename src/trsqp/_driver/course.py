"""After each step: go on, change course, or end. `TRANSITIONS` has all that can happen."""

import math
from collections.abc import Callable
from typing import TypeAlias, cast

from trsqp._arrays import epsilon, max_norm
from trsqp._driver import changes, signs
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method, Outcome
from trsqp._driver.phases import Optimising, Progress, Restoring, SeekingLeastViolation
from trsqp._driver.saddle import lower_point
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel
from trsqp._status import Status

POLISH_LIMIT = 3
SHARPEN = 1e3  # rough differences serve until the error is this many aims

Decision: TypeAlias = tuple[Iterate, Status | None]


class Situation:
    """An iterate, and what the transitions ask about it."""

    def __init__(self, method: Method, iterate: Iterate, error: float) -> None:
        self.method, self.iterate, self.error = method, iterate, error
        self.model, self.eps = iterate.model, epsilon(iterate.model.point.x)
        self.is_stalled = signs.is_stalled(iterate.progress)
        self.is_blocked = signs.is_blocked(iterate.progress) and method.rules.may_give_way
        self.is_feasible = method.tolerances.is_feasible(self.model)
        self.passes = method.tolerances.passes(self.model)

    def has_run_off(self, is_stuck: bool) -> bool:
        point, journal = self.model.point, self.iterate.journal
        unbalanced = self.model.kkt.optimality / (point.gradient_size or math.inf)
        distance = math.inf if point.f < journal.lowest_fun else point.size / journal.farthest_x
        return signs.has_run_off(distance, unbalanced, is_stuck)

    def is_too_rough(self) -> bool:
        is_near = self.passes or self.is_stalled or self.error <= SHARPEN
        return self.model.point.is_rough and is_near

    def is_solved(self) -> bool:
        polished = self.iterate.journal.polished
        is_done = self.is_stalled or self.model.setting.slack > 0 or polished >= POLISH_LIMIT
        return (
            self.passes and not self.has_run_off(self.is_stalled) and (self.error <= 1 or is_done)
        )

    def is_unbounded(self) -> bool:
        has_run_off = self.has_run_off(self.is_stalled or self.is_blocked)
        return has_run_off and self.method.tolerances.is_feasible_for_its_size(self.model)

    def is_held_by_the_violation(self) -> bool:
        is_stuck = self.is_blocked or (self.is_stalled and not self.is_feasible)
        return is_stuck or self.has_run_off(self.is_stalled)

    def is_degenerate(self) -> bool:
        if self.model.setting.slack or not self.is_feasible or self.passes:
            return False
        natural = self.iterate.unit * self.iterate.journal.first_weight
        size = max_norm(self.model.kkt.multipliers) / (natural or math.inf)
        return signs.is_degenerate(size, self.is_stalled)

    def has_barrier(self) -> bool:
        return self.model.barrier > 0

    def has_stalled_after_a_gain(self) -> bool:
        earlier = self.iterate.journal.restart_fun
        return self.is_stalled and signs.has_gained(earlier, self.model.point.f, self.eps)

    def has_stalled(self) -> bool:
        return self.is_stalled

    def is_restored(self) -> bool:
        goal = max(cast(Restoring, self.iterate.phase).goal, self.method.tolerances.feasibility_aim)
        is_there = self.model.kkt.violation <= goal or (self.is_stalled and self.is_feasible)
        return is_there and self.model.point.gradient_size > 0

    def is_slowing(self) -> bool:
        return signs.is_slowing(self.iterate.progress)

    def is_at_a_least_violation(self) -> bool:
        if self.is_feasible or not self.iterate.progress.idle:
            return False
        model = cast(RestorationModel, self.model)
        is_over = self.is_stalled or signs.is_flat(model.cosine, self.eps)
        return is_over and signs.is_least_violation(model.cosine, model.sensitivity, self.eps)


def _sharpen(s: Situation) -> Decision:
    return decide(s.method, changes.sharpen(s.method, s.iterate))


def _restore(s: Situation) -> Decision:
    return changes.restore(s.method, s.iterate), None


def _relax(s: Situation) -> Decision:
    return changes.relax(s.method, s.iterate, s.method.tolerances.feasibility / 2), None


def _lower_barrier(s: Situation) -> Decision | None:
    lowered = changes.lower_barrier(s.method, s.iterate, insist=s.is_stalled)
    return None if lowered is None else (lowered, None)


def _restart(s: Situation) -> Decision:
    return changes.restart(s.method, s.iterate), None


def _resume(s: Situation) -> Decision:
    resumed = changes.resume(s.method, s.iterate)
    return (s.iterate, Status.STALLED) if resumed is None else (resumed, None)


def _drop_the_weights(s: Situation) -> Decision:
    return changes.seek_least_violation(s.method, s.iterate, s.model.point), None


def _leave_a_saddle_of_the_violation(s: Situation) -> Decision | None:
    point = lower_point(s.method, s.iterate)
    return (
        None if point is None else (changes.seek_least_violation(s.method, s.iterate, point), None)
    )


Sign: TypeAlias = Callable[[Situation], bool]
Response: TypeAlias = Callable[[Situation], Decision | None] | Status

# The first row whose sign shows decides, unless its response declines by returning None.
TRANSITIONS: dict[type, tuple[tuple[Sign, Response], ...]] = {
    Optimising: (
        (Situation.is_too_rough, _sharpen),
        (Situation.is_solved, Status.SUCCESS),
        (Situation.is_unbounded, Status.UNBOUNDED),
        (Situation.is_held_by_the_violation, _restore),
        (Situation.is_degenerate, _relax),
        (Situation.has_barrier, _lower_barrier),
        (Situation.has_stalled_after_a_gain, _restart),
        (Situation.has_stalled, Status.STALLED),
    ),
    Restoring: (
        (Situation.is_too_rough, _sharpen),
        (Situation.is_solved, Status.SUCCESS),
        (Situation.is_restored, _resume),
        (Situation.is_slowing, _drop_the_weights),
    ),
    SeekingLeastViolation: (
        (Situation.is_too_rough, _sharpen),
        (Situation.is_solved, Status.SUCCESS),
        (Situation.is_restored, _resume),
        (Situation.is_at_a_least_violation, _leave_a_saddle_of_the_violation),
        (Situation.is_at_a_least_violation, Status.INFEASIBLE),
        (Situation.has_stalled, Status.STALLED),
    ),
}


def decide(method: Method, iterate: Iterate, error: float | None = None) -> Decision:
    tolerances = method.tolerances
    error = tolerances.error(iterate.model, iterate.unit) if error is None else error
    situation = Situation(method, iterate, error)
    if situation.passes and not situation.has_run_off(situation.is_stalled):
        is_polishing = error * tolerances.polish <= 1 and not situation.is_too_rough()
        if is_polishing and not situation.is_solved():
            iterate = iterate.noting(polished=iterate.journal.polished + 1)
            situation.iterate, situation.passes = iterate, iterate.journal.polished < POLISH_LIMIT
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
    eps, error = epsilon(model.point.x), method.tolerances.error(model, iterate.unit)
    is_slight = tried.is_lost_in_noise or (
        not model.has_objective and signs.is_negligible(promised, before.violation, eps)
    )
    idle, blocked = signs.idle_after(progress, is_slight, accepted, error), progress.blocked
    if signs.has_collapsed(iterate.region.radius, model.point.size, eps):
        idle = signs.IDLE_LIMIT
    if accepted:
        is_feasible = method.tolerances.is_feasible(model)
        blocked = signs.blocked_after(progress, promised, before.violation, is_feasible)
    progress = Progress(min(error, progress.best_error), idle, blocked)
    return decide(method, iterate._replace(progress=progress), error)
