"""The signs of trouble, as predicates over scalars, each beside its threshold."""

import math

from trsqp._driver.phases import Progress

IDLE_LIMIT = 5  # a rejected step shrinks the radius by up to ten, so these span five decades
ERRATIC = 1 / 8  # of an idle step: with a few pairs for thousands of variables the error zigzags
BETTER = 0.9  # an error that falls by this factor is progress, whatever the merit function shows
BLOCKED = 0.05  # a step that promises to remove less of the violation needs dozens like it
BLOCKED_LIMIT = 10  # fewer are common while the radius is still growing
DEGENERATE = 1e7  # multipliers this many times their natural size are on their way to infinity
STALLED_DEGENERATE = 1e4  # and these are enough to explain a stall
STEEP = 1e-2  # with this part of the gradient unbalanced, the way still leads down
EXHAUSTED = 3  # idle steps after which what round-off forbids is no longer asked for
POLISH_LIMIT = 3  # iterations spent on the aims; superlinear steps need one or two
BOUGHT_LIMIT = 25  # it takes two or three, or else hundreds for each digit, as into a cusp
WITHIN_REACH = 1e3  # in aims: rough differences serve down to this error
STALE = 30.0  # noise often follows the objective's size, which has changed by this factor
CREEPING = 1e-4  # of the size of x: the radius with which steps zigzag along a kink
CREEPING_LIMIT = 8
NEAR_HORIZON = 1e-3  # round-off may stop the steps this far short of it


def idle_after(
    progress: Progress, is_slight: bool, accepted: bool, error: float, is_erratic: bool
) -> float:
    if (accepted and not is_slight) or error < BETTER * progress.best_error:
        return 0
    return progress.idle + is_slight * (ERRATIC if is_erratic else 1)


def blocked_after(progress: Progress, promised: float, violation: float, is_feasible: bool) -> int:
    """For an accepted step that `promised` to remove this much of the `violation`."""
    return 0 if is_feasible or promised >= BLOCKED * violation else progress.blocked + 1


def creeping_after(progress: Progress, radius: float, error: float) -> int:
    """`radius` is relative to the size of x."""
    if radius > CREEPING or error < progress.best_error / 2:
        return 0
    return progress.creeping + 1


def is_creeping(progress: Progress) -> bool:
    return progress.creeping >= CREEPING_LIMIT


def is_exhausted(progress: Progress) -> bool:
    return progress.idle >= EXHAUSTED


def has_polished(progress: Progress) -> bool:
    return progress.polished > POLISH_LIMIT


def is_crawling(progress: Progress) -> bool:
    return progress.bought >= BOUGHT_LIMIT


def is_within_reach(error: float) -> bool:
    return error <= WITHIN_REACH


def is_stale(then: float, now: float) -> bool:
    """Of the noise, measured when the objective was `then`."""
    return abs(then) > STALE * abs(now)


def least_radius(size: float, eps: float) -> float:
    """Too small to move even the entries of x that are far below its `size`."""
    return eps**1.5 * size


def is_imperceptible(step: float, change: float, eps: float) -> bool:
    """A step, relative to the size of x, that is tiny and left the objective exactly as it was."""
    return change == 0 and step <= math.sqrt(eps)


def is_negligible(promised: float, violation: float, eps: float) -> bool:
    """A reduction of the violation that changes only its last quarter of digits."""
    return promised <= eps**0.75 * violation


def is_stalled(progress: Progress) -> bool:
    return progress.idle >= IDLE_LIMIT


def is_blocked(progress: Progress) -> bool:
    return progress.blocked >= BLOCKED_LIMIT


def is_fleeing(progress: Progress, distance: float, eps: float) -> bool:
    """x grows while the violation stays, and will soon hide it in round-off.

    `distance` is a part of the way to the horizon.
    """
    return progress.blocked >= 2 and distance > eps**0.8


def is_slowing(progress: Progress) -> bool:
    """The first hint of either. Restoration then has little to lose by changing its measure."""
    return progress.idle > 0 or progress.blocked >= BLOCKED_LIMIT // 2


def has_run_off(distance: float, unbalanced: float, is_stuck: bool) -> bool:
    """`distance` is a part of the way to the horizon, and `unbalanced` a part of the gradient."""
    return distance > 1 or (is_stuck and unbalanced > STEEP and distance > NEAR_HORIZON)


def leverage(rows: int) -> float:
    """What a mesh may make of an error in each of its rows: second differences add up twice."""
    return max(1.0, rows / 100) ** 2


def is_degenerate(multipliers: float, is_stuck: bool) -> bool:
    """`multipliers` is the largest, in units of its natural size."""
    return multipliers > (STALLED_DEGENERATE if is_stuck else DEGENERATE)


def has_gained(earlier: float, fun: float, worth: float, noise: float, eps: float) -> bool:
    """The objective has fallen by more than luck: in the first half of its digits, or of those of
    a change that is `worth` much."""
    return earlier - fun > math.sqrt(eps) * min(abs(fun), worth) + 10 * (noise + eps * abs(fun))


def is_flat(cosine: float, eps: float) -> bool:
    """The violation's slope is so small that one idle step is a stall."""
    return cosine <= eps**0.25 / 100


def is_least_violation(cosine: float, sensitivity: float, eps: float) -> bool:
    """Steps stall at a slope of √eps. This leaves half of those digits to bad conditioning."""
    return min(cosine, 10 * sensitivity) <= eps**0.25
