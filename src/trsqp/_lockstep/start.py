"""The first state of each member."""

import math

from trsqp._arrays import Array, clip, namespace
from trsqp._status import Status
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.scales import P, variable_scales
from trsqp._lockstep.state import RUNNING, Controls, Counts, Point, State
from trsqp._lockstep.vectors import diagonal, is_finite, max_norm, norm, select
from trsqp._options import Options
from trsqp._rules import NORMAL_SHARE, choose, larger, smaller

MARGIN = 0.1
FIRST_BARRIER = P("MU", 0.1)
FARTHEST = 10.0
LAG = 100.0


def row_weights(jacobian, scales, excess, previous):
    xp = namespace(scales)
    sizes = larger(norm(jacobian * scales[:, None, :]), abs(excess) / FARTHEST)
    is_scalable = sizes > xp.finfo(sizes.dtype).smallest_normal ** 0.4
    weights = 1 / xp.where(is_scalable, sizes, 1.0)
    if previous is None:
        return weights
    return xp.where(is_scalable, clip(previous, weights / LAG, weights), previous)


def gradient_unit(gradient, scales, curvature):
    unit = larger(max_norm(gradient * scales), P("CU", 1e-2) * curvature)
    return choose(unit > 0, unit, 1.0)


def start(members: Members, options: Options, interior: Interior, x0: Array) -> State:
    xp, n = namespace(x0), x0.shape[1]
    box = Interior.of(interior.lower[:, :n], interior.upper[:, :n])
    lower, upper = interior.lower[:, n:], interior.upper[:, n:]
    given = clip(x0, box.lower, box.upper)
    is_on = (given <= box.innermost[0]) | (given >= box.innermost[1])
    x = xp.where(is_on, box.inside(given, MARGIN * larger(abs(given), 1.0)), given)
    f, c = members.values(x)
    gradient, jacobian = members.derivatives(x)
    curvatures = diagonal(members.hessian(x, None))
    slopes = xp.concat([gradient[:, None, :], jacobian], axis=1)
    distance = xp.minimum(abs(c - lower), abs(c - upper))
    heights = xp.concat([f[:, None], distance], axis=1)
    scales = variable_scales(members, given, box.upper - box.lower, slopes, curvatures, heights)
    scales = P("SC", 1) * scales
    if P("NOSCALE", 0):
        scales = xp.ones_like(scales)
    weights = row_weights(jacobian, scales, c - clip(c, lower, upper), None)
    w = xp.concat([x, c], axis=1)
    w = interior.inside(clip(w, interior.lower, interior.upper), xp.concat([0 * x, P("SM", MARGIN) / weights], axis=1))
    curvature = max_norm(curvatures * scales * scales)
    curvature = choose(curvature < math.inf, curvature, 0.0)
    barrier = FIRST_BARRIER * gradient_unit(gradient, scales, curvature)
    zero, none = xp.zeros_like(f), xp.zeros_like(f, dtype=xp.int32)
    radius = options.initial_radius or P("R0", 1) * math.sqrt(n)
    is_defined = is_finite(heights[:, :1]) & is_finite(c) & is_finite(max_norm(slopes)) & is_finite(x)
    has_room = xp.all((interior.lower <= interior.upper) & (interior.lower < math.inf) & (interior.upper > -math.inf), axis=1)
    status = xp.where(is_defined, none + RUNNING, int(Status.NON_FINITE))
    return State(
        xp.where(has_room, status, int(Status.INFEASIBLE)),
        Point(w, f, c),
        barrier[:, None, None] / interior.gaps(w),
        xp.zeros_like(c),
        scales,
        weights,
        Controls(zero + radius, zero + NORMAL_SHARE, zero, barrier, zero, curvature),
        Counts(none, none + 1, none, none, none),
    )
