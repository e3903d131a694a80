"""The whole solve, in rounds: members step until their termination test is due, then take it.

So the test is compiled once, and costs nothing in the iterations before it. Most members need one
round.
"""

from functools import partial

from trsqp._arrays import Array, clip
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.iteration import advance
from trsqp._lockstep.members import Members
from trsqp._lockstep.start import start
from trsqp._lockstep.state import State
from trsqp._lockstep.termination import tested
from trsqp._options import Options
from trsqp._termination.backward_error import Tolerances


def solve(members: Members, options: Options, interior: Interior, x0: Array) -> State:
    bounds, tolerances = interior.split(x0.shape[1])[0], Tolerances.of(options, x0)
    scaling, first = start(members, options, interior, x0)
    given = clip(x0, bounds.lower, bounds.upper)

    def one_round(state: State) -> State:
        state = members.repeat(partial(advance, options), (interior, scaling), state)
        return tested(members, tolerances, interior, given, state)

    return members.until_done(one_round, first)
