"""What the method is after. Each phase holds its own counters; `course` has the transitions."""

import math
from typing import NamedTuple, TypeAlias


class Optimising(NamedTuple):
    """Lower the objective and the violation together."""


class Restoring(NamedTuple):
    """Lower the violation of the weighted rows, whatever becomes of the objective."""

    goal: float  # the violation at which it ends
    barrier: float  # μ when it began


class SeekingLeastViolation(NamedTuple):
    """The same in the problem's own units, in which infeasibility is judged."""

    goal: float
    barrier: float


Phase: TypeAlias = Optimising | Restoring | SeekingLeastViolation


class Progress(NamedTuple):
    """How the steps have fared since the last change of course."""

    best_error: float = math.inf
    idle: float = 0  # iterations since the last measurable progress
    blocked: int = 0  # successive steps that hardly lowered the linearised violation
    creeping: int = 0  # successive iterations in a tiny region, with little to show
    bought: int = 0  # steps to feasible points whose violation still buys much of the objective
    polished: int = 0  # successive iterations at which the test for success has passed


class Journal(NamedTuple):
    """What outlasts a phase."""

    lowest_fun: float  # at a feasible point below this the problem counts as unbounded
    farthest_x: float  # and likewise beyond this
    outgrown: float = 32.0  # the magnitude at which the units are next revised
    revisions: int = 0  # of scales that had proved wrong
    restart_fun: float = math.inf  # the objective when the method last started afresh
    escape_fun: float = math.inf  # an escape that does not end below this was in vain
    has_restored: bool = False
    is_in_a_cusp: bool = False  # tighter rows were tried, and the steps only crawled
    is_kinked: bool = False  # the solve stalled where a function is not smooth
    cg_iterations: int = 0
