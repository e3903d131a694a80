"""Counters of how the steps fare, and the triggers that they set off."""

import math
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from trsqp._driver.errors import Errors

IDLE_LIMIT = 5  # a rejected step shrinks the radius by up to ten, so these span five decades
ERRATIC = 1 / 8  # of an idle step: with a few pairs for thousands of variables the error zigzags
BETTER = 0.9  # an error that falls by this factor is progress, whatever the merit function shows
BLOCKED = 0.05  # a step that promises to remove less of the violation needs dozens like it
BLOCKED_LIMIT = 10  # fewer are common while the radius is still growing
POLISH_LIMIT = 3  # iterations within the tolerance; superlinear steps reach the aim in one or two
CREEPING = 1e-4  # of the size of x: the radius with which steps zigzag along a kink
CREEPING_LIMIT = 8
LONG, VERY_LONG, HOPELESS = 20, 50, 150  # iterations with nothing to show


class Progress(NamedTuple):
    """How the steps have fared since the phase began."""

    best_error: float = math.inf
    best_violation: float = math.inf  # when it was last halved
    idle: float = 0  # iterations since the last measurable progress
    blocked: int = 0  # successive steps that hardly lowered the linearised violation
    creeping: int = 0  # successive iterations in a tiny region, with little to show
    polished: int = 0  # slow iterations since the error came within the tolerance
    fruitless: int = 0  # iterations since the error was last the least so far, or that halving

    @property
    def is_stalled(self) -> bool:
        return self.idle >= IDLE_LIMIT

    @property
    def is_blocked(self) -> bool:
        return self.blocked >= BLOCKED_LIMIT

    @property
    def is_creeping(self) -> bool:
        return self.creeping >= CREEPING_LIMIT

    @property
    def is_crawling(self) -> bool:
        return self.blocked >= VERY_LONG

    @property
    def is_fruitless(self) -> bool:
        return self.fruitless >= LONG

    @property
    def is_very_fruitless(self) -> bool:
        return self.fruitless >= VERY_LONG

    @property
    def is_hopeless(self) -> bool:
        return self.fruitless >= HOPELESS

    @property
    def has_polished(self) -> bool:
        return self.polished > POLISH_LIMIT

    def idle_after(self, is_slight: bool, accepted: bool, error: float, is_erratic: bool) -> float:
        if (accepted and not is_slight) or error < BETTER * self.best_error:
            return 0
        return self.idle + is_slight * (ERRATIC if is_erratic else 1)

    def blocked_after(self, promised: float, violation: float, is_feasible: bool) -> int:
        """The count after an accepted step that `promised` to remove this much of `violation`."""
        return 0 if is_feasible or promised >= BLOCKED * violation else self.blocked + 1

    def after(self, errors: "Errors", radius: float) -> "Progress":
        """The counters that follow from the new `errors`. `radius` is relative to x."""
        error, is_within_tolerance = errors.plain_error, errors.error <= 1
        is_creeping = radius <= CREEPING and not error < self.best_error / 2
        # For what the user has asked, any steady progress is worth further steps.
        is_fast = error < self.best_error / 10 or (
            error < BETTER * self.best_error
            and is_within_tolerance
            and not errors.meets_stated_aims
        )
        violation = errors.violation
        is_closer = 1 < violation < self.best_violation / 2
        return self._replace(
            best_error=min(error, self.best_error),
            creeping=self.creeping + 1 if is_creeping else 0,
            polished=self.polished + (not is_fast) if is_within_tolerance else 0,
            best_violation=violation if is_closer else self.best_violation,
            fruitless=0 if is_closer or error < BETTER * self.best_error else self.fruitless + 1,
        )
