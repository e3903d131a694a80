"""What one iteration hands to the next."""

from typing import NamedTuple

from trsqp._arrays import Array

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


class Answer(NamedTuple):
    """The point that was judged last, under the names of a result."""

    x: Array
    fun: Array
    gradient: Array
    constraints: Array
    multipliers: Array
    bound_multipliers: Array
    optimality: Array
    constr_violation: Array


class Gauge(NamedTuple):
    """The sizes that a solve has measured. They stand wherever a tolerance would need a unit."""

    magnitudes: Array  # the change in each variable that counts as large
    stiffness: Array  # the change, over one magnitude, in what a slope promises over another
    local: Array  # the same for each variable, from the Hessian's diagonal
    rows: Array  # the least size that each row is held to have
    highest: Array  # of the objective's values
    lowest: Array
    travelled: Array  # in magnitudes
    terms: Array  # the largest in any row at the start


class Controls(NamedTuple):
    """The scalars of the method."""

    radius: Array
    normal_share: Array
    penalty: Array
    barrier: Array  # μ
    shift: Array  # the last that made the Hessian positive definite on the null space


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array  # and Hessians
    idle: Array  # iterations since the last measurable progress
    blocked: Array  # successive steps that hardly lowered the linearised violation
    polished: Array  # iterations at which the success test passed


class State(NamedTuple):
    status: Array
    point: Point
    duals: Array
    weights: Array  # of the rows
    answer: Answer
    gauge: Gauge
    controls: Controls
    counts: Counts

    @property
    def goes_on(self) -> Array:
        return self.status == RUNNING
