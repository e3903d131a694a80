"""The first state of each member."""

import math
from functools import partial
from typing import NamedTuple

from trsqp._arrays import Array, clip, namespace
from trsqp._driver.start import NEAR
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.scaling import Scaling, estimated_scales, objective_scale, row_weights
from trsqp._lockstep.state import RUNNING, Answer, Controls, Counts, Memory, Point, State
from trsqp._lockstep.vectors import diagonal, is_finite, max_norm, norm, placement
from trsqp._models.interior import MARGIN
from trsqp._options import Options
from trsqp._problem.units import OFFSET
from trsqp._rules import NORMAL_SHARE, choose
from trsqp._scaling.estimate import Observations
from trsqp._status import Status

FIRST_BARRIER = 0.1


class _Look(NamedTuple):
    goes_on: Array
    passes: Array
    x: Array  # where the next look is taken, or else the last was
    f: Array
    c: Array
    gradient: Array
    curvatures: Array  # of the objective
    row_lengths: Array
    scales: Array


def start(
    members: Members, options: Options, interior: Interior, x0: Array
) -> tuple[Scaling, State]:
    xp, n = namespace(x0), x0.shape[1]
    bounds, rows = interior.split(n)
    given, zero, per_row = clip(x0, bounds.lower, bounds.upper), x0[:, 0] * 0, rows.lower
    lower, upper, none = interior.lower, interior.upper, xp.zeros_like(zero, dtype=xp.int32)
    is_consistent = xp.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf), axis=1)
    is_stated = is_finite(x0) & ~xp.any(xp.isnan(lower) | xp.isnan(upper), axis=1)
    unknown = zero + math.nan, per_row * math.nan, x0 * math.nan
    first = _Look(is_consistent & is_stated, none, given, *unknown, x0, per_row, xp.ones_like(x0))
    look = members.repeat(partial(_look, options), (interior, given), first)

    scaling = Scaling(look.scales, xp.where(abs(look.x) > OFFSET * look.scales, look.x, 0.0))
    curvature = max_norm(look.curvatures * look.scales * look.scales)
    memory = Memory(scaling.magnitudes(look.x), choose(curvature < math.inf, curvature, 0.0), zero)
    weights = row_weights(look.row_lengths, rows.violations(look.c), None)
    w = xp.concat([look.x, rows.inside(look.c, MARGIN / weights)], axis=1)
    barrier = FIRST_BARRIER * objective_scale(look.gradient, memory)
    radius = zero + math.sqrt(n)
    if options.initial_radius is not None:
        radius = options.initial_radius / xp.exp(xp.mean(xp.log(look.scales), axis=1))
    is_defined = is_finite(look.gradient) & is_finite(look.row_lengths + look.c + look.f[:, None])
    status = xp.where(is_defined & xp.isfinite(look.f), none + RUNNING, int(Status.NON_FINITE))
    return scaling, State(
        xp.where(is_consistent | ~is_stated, status, int(Status.INFEASIBLE)),
        none != 0,
        Point(w, look.f, look.c),
        barrier[:, None, None] / interior.gaps(w),
        weights,
        Answer(
            look.x,
            look.f,
            look.gradient,
            look.c,
            xp.zeros_like(look.c),
            xp.zeros_like(x0),
            *2 * unknown[:1],
        ),
        memory,
        Controls(radius, zero + NORMAL_SHARE, zero, barrier, zero, zero + 1, zero, zero + math.inf),
        Counts(none, look.passes, look.passes, none, none, none, none),
    )


def _look(options: Options, members: Members, fixed: tuple[Interior, Array], look: _Look) -> _Look:
    """Finds the scales. A start on a bound is then moved inside by them, and has a second look."""
    (interior, given), x = fixed, look.x
    xp, (bounds, rows) = namespace(x), interior.split(x.shape[1])
    f, c = members.values(x)
    gradient, jacobian = members.derivatives(x)
    curvatures = diagonal(members.hessian(x, xp.zeros_like(c)))
    if options.x_scale is None:
        heights = abs(c) + abs(rows.violations(c))
        scales = estimated_scales(
            Observations(given, f[:, None], gradient, abs(curvatures), heights, jacobian)
        )
    else:
        scales = xp.zeros_like(x) + xp.asarray(options.x_scale, **placement(x))
    is_near = bounds.inside(x, NEAR * scales, NEAR) != x
    goes_on = (look.passes == 0) & xp.any(is_near, axis=1)
    x = xp.where(is_near & goes_on[:, None], bounds.inside(x, MARGIN * scales), x)
    lengths = norm(jacobian * scales[:, None, :])
    return _Look(goes_on, look.passes + 1, x, f, c, gradient, curvatures, lengths, scales)
