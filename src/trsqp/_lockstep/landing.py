"""A barrier stops just short of the bounds. Each answer is put on them, if it passes there too."""

from functools import partial
from typing import NamedTuple

from trsqp._arrays import Array, clip, epsilon, namespace
from trsqp._driver import signs
from trsqp._driver.landing import FARTHEST, REACHES
from trsqp._driver.verdict import ROUND_OFF, Tolerances
from trsqp._lockstep.gauge import objective_unit
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Rows
from trsqp._lockstep.state import Answer, Point, State
from trsqp._lockstep.vectors import dot, is_finite, select, times
from trsqp._lockstep.verdict import Residuals, Verdict
from trsqp._options import Options
from trsqp._rules import choose, larger, smaller
from trsqp._status import Status


class _Landing(NamedTuple):
    goes_on: Array
    reach: Array  # in magnitudes: all that is this near a bound lands
    answer: Answer


def landed(members: Members, options: Options, interior: Interior, state: State) -> Answer:
    answer, tolerances = state.answer, Tolerances.of(options, state.answer.x)
    shortfall = state.controls.barrier / objective_unit(answer.gradient, state.gauge)
    tolerance = larger(shortfall, tolerances.optimality)
    reach = smaller(REACHES[0] * tolerance, FARTHEST)
    is_near = _nearest_bounds(interior, state, reach)[1]
    goes_on = (state.status == Status.SUCCESS) & namespace(reach).any(is_near, axis=1)
    fixed, first = (interior, state, REACHES[-1] * tolerance), _Landing(goes_on, reach, answer)
    return members.repeat(partial(_land, tolerances), fixed, first).answer


def _nearest_bounds(interior: Interior, state: State, reach: Array) -> tuple[Array, Array]:
    """With whether each is within reach."""
    x = state.answer.x
    bounds = interior.split(x.shape[1])[0]
    nearest = choose(x - bounds.lower < bounds.upper - x, bounds.lower, bounds.upper)
    return nearest, (x != nearest) & (abs(nearest - x) <= reach[:, None] * state.gauge.magnitudes)


def _land(
    tolerances: Tolerances, members: Members, fixed: tuple[Interior, State, Array], last: _Landing
) -> _Landing:
    (interior, state, shortest), old = fixed, last.answer
    xp, gauge, y = namespace(old.x), state.gauge, old.multipliers
    bounds, rows = interior.split(old.x.shape[1])
    nearest, is_near = _nearest_bounds(interior, state, last.reach)

    # The other variables make up for what that does to the rows at their limits.
    jacobian = members.derivatives(old.x)[1]
    free = xp.where(is_near | ~bounds.is_movable, 0.0, gauge.magnitudes)
    room = xp.minimum(abs(old.constraints - rows.lower), abs(old.constraints - rows.upper))
    weights = xp.where(state.weights * room <= last.reach[:, None], state.weights, 0.0)
    held = Rows.of(members, weights[..., None] * jacobian * free[:, None, :], 0 * weights)
    shift = weights * times(jacobian, xp.where(is_near, nearest - old.x, 0.0))
    x = old.x + free * held.least_squares(members, shift)[:, : old.x.shape[1]]
    x = xp.where(is_near, nearest, clip(x, bounds.lower, bounds.upper))

    f, c = members.values(x)
    gradient, new = members.derivatives(x)
    # At a bound of √x there is no derivative to be had.
    is_smooth = is_finite(gradient) & is_finite(xp.sum(new, axis=1))
    gradient, jacobian = select(is_smooth, (gradient, new), (old.gradient, jacobian))
    kkt = Residuals.at(interior, Point(xp.concat([x, c], axis=1), f, c), gradient, jacobian, y)
    verdict = Verdict(tolerances, kkt, gauge)
    blur = ROUND_OFF * epsilon(x) * (abs(old.fun) + dot(abs(y), verdict.terms))
    is_as_good = f + dot(y, c - old.constraints) <= old.fun + blur + state.controls.barrier
    holds = is_as_good & verdict.passes(state.counts.idle >= signs.EXHAUSTED)
    reach = last.reach * (REACHES[1] / REACHES[0])
    goes_on = ~holds & xp.any(is_near, axis=1) & (reach > shortest / 2)
    return _Landing(goes_on, reach, select(holds, verdict.answer, old))
