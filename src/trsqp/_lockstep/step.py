"""The composite step: a normal and a tangential dogleg, fitted into the box."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, clip, namespace
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Curvature, Model, Rows
from trsqp._lockstep.newton import Newton
from trsqp._lockstep.state import Controls
from trsqp._lockstep.vectors import dot, max_norm, norm, placement, quotient, select
from trsqp._rules import choose, larger, smaller

NORMAL_BOX_SHARE = 0.9  # as with the radius, the normal step leaves a part to the tangential one
BACKTRACKS = (1.0, 0.5, 0.2)
SHORT = 1e-3  # a shifted step of fewer radii has missed the negative curvature
INVERSE_ITERATIONS = 8


class Step(NamedTuple):
    p: Array
    aim: Array  # p, had there been no box
    change: Array  # of the objective, as the quadratic model predicts it
    linearised: Array  # r + A p
    progress: Array  # ‖r‖ − ‖r + A p‖


def composite_step(
    members: Members, model: Model, newton: Newton, controls: Controls, penalty: Array
) -> Step:
    rows, residual, violation = model.rows, model.residual, norm(model.residual)
    radius = controls.radius
    free, v = _normal(members, model, controls.normal_share * radius)
    t = _tangential(members, model, newton, v, larger(radius * radius - dot(v, v), 0.0) ** 0.5)

    # The best, by the model of the merit function, of a few ways to fit v + t in the box.
    xp, (lower, upper) = namespace(v), model.box
    ends = [v + _longest_step(lower - v, upper - v, t)[:, None] * t]
    ends += [clip(v + length * t, lower, upper) for length in BACKTRACKS]
    ends += [_longest_step(lower, upper, free + t)[:, None] * (free + t)]
    p = xp.stack(ends, axis=1)
    linearised = residual[:, None, :] + _images(rows, p)
    left, changes = norm(linearised), _changes(model, p)
    # Leaving the null space may undo at most half of what the normal step achieved.
    is_allowed = left <= larger((violation[:, None] + left[:, :1]) / 2, left[:, :1])
    merits = xp.where(is_allowed, changes + penalty[:, None] * left, math.inf)
    p, change, linearised, left = _best(merits, p, changes, linearised, left)
    return Step(p, free + t, change, linearised, violation - left)


def _normal(members: Members, model: Model, radius: Array) -> tuple[Array, Array]:
    """The step towards ‖r + A v‖ = 0, before and after it is fitted into the box."""
    rows, residual = model.rows, model.residual
    xp, gradient = namespace(residual), rows.transposed_times(residual)
    image = rows.times(gradient)
    length = smaller(
        quotient(dot(gradient, gradient), dot(image, image)), quotient(radius, norm(gradient))
    )
    cauchy = -length[:, None] * gradient
    v = _dogleg(cauchy, rows.least_squares(members, residual), radius)
    lower, upper = (NORMAL_BOX_SHARE * side for side in model.box)
    ends = [clip(length * v, lower, upper) for length in BACKTRACKS]
    ends += [_longest_step(lower, upper, v)[:, None] * v, clip(cauchy, lower, upper)]
    p = xp.stack(ends, axis=1)
    return v, _best(norm(residual[:, None, :] + _images(rows, p)), p)[0]


def _tangential(members: Members, model: Model, newton: Newton, v: Array, radius: Array) -> Array:
    rows, curvature = model.rows, model.curvature
    # With the multipliers' part taken out first, the projection has less to cancel.
    gradient = model.gradient + rows.transposed_times(model.multipliers) + curvature.times(v)
    reduced = rows.project(members, gradient)
    direction = newton.solve(members, rows, -reduced)
    is_missed = ~newton.is_convex & (norm(direction) < SHORT * smaller(radius, 1.0))
    search = _Search(is_missed, _arbitrary(v), 0 * radius, 0 * radius)
    _, bent, bend, _ = members.repeat(_towards_least_curvature, (rows, curvature, newton), search)
    is_bent = bend < 0
    direction = select(is_bent, select(dot(bent, reduced) > 0, -bent, bent), direction)

    def line_minimum(direction: Array, longest: Array) -> Array:
        bend, fall = dot(direction, curvature.times(direction)), -dot(reduced, direction)
        most = quotient(longest, norm(direction))
        return choose(bend > 0, smaller(fall / bend, most), most)[:, None] * direction

    cauchy = line_minimum(-reduced, radius)
    far = line_minimum(direction, 1e3 * radius)
    ends = [_dogleg(cauchy, far, radius), cauchy]
    ends.append(smaller(quotient(radius, norm(far)), 1.0)[:, None] * far)
    t = namespace(v).stack(ends, axis=1)
    return _best(_changes(model._replace(gradient=reduced), t), t)[0]


class _Search(NamedTuple):
    goes_on: Array
    direction: Array
    bend: Array  # the curvature along it
    passes: Array


def _towards_least_curvature(
    members: Members, fixed: tuple[Rows, Curvature, Newton], search: _Search
) -> _Search:
    """A step of inverse iteration. It leaves a saddle, at which the gradient shows no way down."""
    rows, curvature, newton = fixed
    direction = newton.solve(members, rows, rows.project(members, search.direction))
    direction = direction / norm(direction)[:, None]
    bend, count = dot(direction, curvature.times(direction)), search.passes + 1
    return _Search((bend >= 0) & (count < INVERSE_ITERATIONS), direction, bend, count)


def _arbitrary(like: Array) -> Array:
    """A vector with no symmetry that a problem might share."""
    xp = namespace(like)
    return 0 * like + xp.sin(xp.arange(1, like.shape[1] + 1, **placement(like)) ** 2)


def _dogleg(corner: Array, end: Array, radius: Array) -> Array:
    """The last point within the radius on the way from the corner, which is within, to the end."""
    leg = end - corner
    along, spare = dot(corner, leg), larger(radius * radius - dot(corner, corner), 0.0)
    part = quotient(spare, along + (along * along + dot(leg, leg) * spare) ** 0.5)
    return select(norm(end) <= radius, end, corner + smaller(part, 1.0)[:, None] * leg)


def _longest_step(lower: Array, upper: Array, direction: Array) -> Array:
    """The largest α ≤ 1 with lower ≤ α · direction ≤ upper."""
    distances = namespace(direction).where(direction > 0, upper, -lower)
    return 1 / larger(max_norm(quotient(direction, distances)), 1.0)


def _images(rows: Rows, candidates: Array) -> Array:
    n = rows.block.shape[2]
    return candidates[..., :n] @ rows.block.mT - rows.slack[:, None, :] * candidates[..., n:]


def _changes(model: Model, candidates: Array) -> Array:
    block, diagonal, _ = model.curvature
    x = candidates[..., : block.shape[2]]
    bend = dot(x @ block, x) + dot(diagonal[:, None, :] * candidates, candidates)
    return dot(candidates, model.gradient[:, None, :]) + bend / 2


def _best(merits: Array, *candidates: Array) -> tuple[Array, ...]:
    """For each member, the first of its candidates with the least merit."""
    xp = namespace(merits)
    index = xp.argmin(xp.where(xp.isnan(merits), math.inf, merits), axis=1)
    places = [index[(..., *[None] * (c.ndim - 1))] for c in candidates]
    pairs = zip(candidates, places, strict=True)
    return tuple(xp.take_along_axis(c, place, axis=1)[:, 0, ...] for c, place in pairs)
