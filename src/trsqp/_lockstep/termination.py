"""The termination test of `_termination.backward_error`, which alone makes a member a success."""

import math
from functools import partial
from typing import NamedTuple

from trsqp._arrays import Array, clip, epsilon, namespace
from trsqp._driver.answer import FARTHEST
from trsqp._driver.ending import MARGIN
from trsqp._driver.errors import AIM
from trsqp._driver.progress import POLISH_LIMIT
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.newton import active_set_step
from trsqp._lockstep.projection import Projection
from trsqp._lockstep.residuals import Residuals
from trsqp._lockstep.scaling import objective_scale
from trsqp._lockstep.state import RUNNING, Answer, Memory, Point, State
from trsqp._lockstep.vectors import dot, max_norm, select, times, transposed_times
from trsqp._rules import choose, larger, smaller
from trsqp._status import Status
from trsqp._termination.backward_error import BackwardError, Evidence, Feasibility, Tolerances

PROJECTED, ITERATE = 0, 2  # the first and the last of the points that are tested


class _Candidate(NamedTuple):
    interior: Interior
    start: Array
    memory: Memory
    goal: Array  # the part of the tolerances that the errors may take


class _Check(NamedTuple):
    goes_on: Array
    tests: Array
    worst: Array  # the largest error over its tolerance, at the best of the points tested
    refined: Array  # a Newton step on from the point tested last
    answer: Answer  # the iterate, until a point passes


class _Curvature(NamedTuple):
    goes_on: Array
    terms: Array  # |H| s


def tested(
    members: Members, tolerances: Tolerances, interior: Interior, start: Array, state: State
) -> State:
    """Each member that is due succeeds, or else goes on with tighter aims if it still can."""
    xp, controls, counts, is_due = namespace(start), state.controls, state.counts, state.is_due
    is_last_chance = (state.status != RUNNING) | (counts.polished > POLISH_LIMIT)
    goal = xp.where(is_last_chance, xp.ones_like(controls.error), MARGIN)
    first = _Check(is_due, xp.zeros_like(counts.tests), math.inf * goal, start, state.answer)
    candidate = _Candidate(interior, start, state.memory, goal)
    check = members.repeat(partial(_check, tolerances), candidate, first)

    # The next test is due when the error has fallen by as much as this one missed. μ follows.
    factor = smaller(larger(4 * check.worst, 10.0), 1e3)
    reached = larger(AIM * controls.tightening, smaller(controls.tightening, controls.error / AIM))
    tightening = choose(is_due, larger(reached / factor, epsilon(start)), controls.tightening)
    return state._replace(
        status=xp.where(check.worst <= goal, int(Status.SUCCESS), state.status),
        is_due=xp.zeros_like(is_due),
        answer=check.answer,
        controls=controls._replace(tightening=tightening),
        counts=counts._replace(
            tests=counts.tests + check.tests, polished=-xp.ones_like(counts.nit)
        ),
    )


def _check(tolerances: Tolerances, members: Members, candidate: _Candidate, last: _Check) -> _Check:
    """The test on the active bounds, then a Newton step along them, and last at the iterate."""
    (interior, start, memory, goal), iterate = candidate, last.answer
    xp, magnitudes, is_last = namespace(start), memory.magnitudes, last.tests == ITERATE
    scale = objective_scale(iterate.gradient, memory)
    projection = Projection.of(members, tolerances, interior, iterate, magnitudes, scale)
    x = select(is_last, iterate.x, select(last.tests == PROJECTED, projection.x, last.refined))
    (f, c), (gradient, jacobian) = members.values(x), members.derivatives(x)
    y = projection.multipliers(members, gradient, jacobian, iterate.multipliers)
    y = select(is_last, iterate.multipliers, y)

    (bounds, rows), entries = interior.split(x.shape[1]), abs(jacobian)
    evidence = Evidence(
        x,
        start,
        magnitudes,
        1.0,
        f[:, None],
        gradient,
        c,
        (bounds.lower, bounds.upper),
        (rows.lower, rows.upper),
        partial(transposed_times, jacobian),
        lambda v: times(entries, abs(v)),
        lambda v: transposed_times(entries, abs(v)),
    )
    feasibility = Feasibility(tolerances, evidence)
    admitted = BackwardError(feasibility, y, xp.zeros_like(x)).multipliers
    hessian = _finite_hessian(members, x, admitted)
    test = BackwardError(feasibility, y, times(abs(hessian), feasibility.sizes))
    is_needed = test.needs_objective_curvature[:, 0] & xp.any(admitted != 0, axis=1)
    fixed, own = (x, xp.zeros_like(y), feasibility.sizes), _Curvature(is_needed, test.curvature)
    own = members.repeat(_curvature, fixed, own)
    test = BackwardError(feasibility, y, test.curvature, own.terms)

    columns = xp.where((test.bound_multipliers == 0) & bounds.is_movable, magnitudes, 0.0)
    held = xp.where(((test.multipliers != 0) | ~rows.is_movable)[..., None], jacobian, 0.0)
    step, gain = active_set_step(members, hessian, held, test.residuals, columns)
    gains = test.first_order_gain(can_refine=True).worst, test.newton_gain(gain[:, None]).worst
    worst = xp.maximum(test.worst, xp.minimum(*gains))
    is_short = max_norm(step / magnitudes) <= FARTHEST
    refined = select(is_short, clip(x + step, bounds.lower, bounds.upper), x)

    # Beyond a rise, or in a pit of the constraints, the move would lead to another solution.
    rise = f - iterate.fun + dot(iterate.multipliers, c - iterate.constraints)
    allowed = tolerances.optimality * scale + 4 * epsilon(x) * abs(iterate.fun)
    worst = xp.where(rise <= allowed, worst, math.inf)
    point = Point(xp.concat([x, c], axis=1), f, c)
    answer = Residuals.at(interior, point, gradient, jacobian, test.multipliers).answer(magnitudes)
    answer, passes = answer._replace(bound_multipliers=test.bound_multipliers), worst <= goal
    worst, answer = xp.minimum(worst, last.worst), select(passes, answer, iterate)
    return _Check(~(passes | is_last), last.tests + 1, worst, refined, answer)


def _curvature(members: Members, fixed: tuple[Array, Array, Array], last: _Curvature) -> _Curvature:
    """A loop of one pass, which only the members that need it pay for."""
    x, multipliers, sizes = fixed
    terms = times(abs(_finite_hessian(members, x, multipliers)), sizes)
    return _Curvature(namespace(x).zeros_like(last.goes_on), terms)


def _finite_hessian(members: Members, x: Array, multipliers: Array) -> Array:
    """On a bound a power of x may have none, and less curvature only makes the test stricter."""
    xp, hessian = namespace(x), members.hessian(x, multipliers)
    return xp.where(xp.isfinite(hessian), hessian, 0.0)
