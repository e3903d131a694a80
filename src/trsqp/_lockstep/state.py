"""What is fixed for a member, and what one iteration hands to the next."""

from typing import NamedTuple

from trsqp._arrays import Array
from trsqp._lockstep.interior import Interior

RUNNING = -1  # in the place of a status


class Point(NamedTuple):
    """The variables and slacks, with the functions' values there."""

    w: Array
    f: Array
    c: Array

    @property
    def x(self) -> Array:
        return self.w[:, : self.w.shape[1] - self.c.shape[1]]

    @property
    def slacks(self) -> Array:
        return self.w[:, self.w.shape[1] - self.c.shape[1] :]


class Controls(NamedTuple):
    """The scalars of the method."""

    radius: Array
    normal_share: Array
    penalty: Array
    barrier: Array  # μ
    shift: Array  # the last that made the Hessian positive definite on the null space
    curvature: Array  # of the Lagrangian over one scale of x


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    idle: Array  # iterations since the last measurable progress
    blocked: Array  # successive steps that hardly lowered the linearised violation
    polished: Array  # iterations at which the success test passed


class State(NamedTuple):
    status: Array
    point: Point
    duals: Array
    multipliers: Array
    scales: Array  # of the variables
    weights: Array  # of the rows
    controls: Controls
    counts: Counts

    @property
    def goes_on(self) -> Array:
        return self.status == RUNNING


Member = tuple[Interior, State]
