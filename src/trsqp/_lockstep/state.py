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
    """The point that was linearised last, or that has passed the test, under a result's names."""

    x: Array
    fun: Array
    gradient: Array
    constraints: Array
    multipliers: Array
    bound_multipliers: Array
    optimality: Array
    constr_violation: Array


class Memory(NamedTuple):
    """The scale estimates that follow the path."""

    magnitudes: Array  # the change in each variable that counts as large
    objective_curvature: Array  # the change in the scaled gradient over one magnitude
    travelled: Array  # in magnitudes


class Controls(NamedTuple):
    """The scalars of the method."""

    radius: Array
    normal_share: Array
    penalty: Array
    barrier: Array  # μ
    shift: Array  # the last that made the Hessian positive definite on the null space
    tightening: Array  # of the aims and of the least μ, by the termination tests that failed
    error: Array  # the latest, in units of the tolerances
    best_error: Array


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array  # and Hessians
    idle: Array  # iterations since the last measurable progress
    blocked: Array  # successive steps that hardly lowered the linearised violation
    polished: Array  # successive iterations with an error within the tolerance; −1 after a test
    tests: Array  # each evaluates one value, two derivatives and one Hessian more


class State(NamedTuple):
    status: Array
    is_due: Array  # it waits for the termination test
    point: Point
    duals: Array
    weights: Array  # of the rows
    answer: Answer
    memory: Memory
    controls: Controls
    counts: Counts

    @property
    def goes_on(self) -> Array:
        return (self.status == RUNNING) & ~self.is_due
