"""Try a step on the real problem: the merit function, the ratio and second-order corrections."""

import math
from functools import partial
from typing import NamedTuple

from trsqp._arrays import Array, clip, namespace
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Curvature, Model
from trsqp._lockstep.state import Point
from trsqp._lockstep.step import Step
from trsqp._lockstep.vectors import dot, norm, select
from trsqp._models.barrier import SNAP
from trsqp._rules import GOOD, WORTHWHILE, ratio_of


class Merit(NamedTuple):
    """f − μ Σ log(gap) + penalty · ‖r‖, as a function of the step from a point."""

    interior: Interior
    point: Point
    gaps: Array
    stretch: Array  # D
    weights: Array
    barrier: Array
    penalty: Array
    noise: Array


class Attempt(NamedTuple):
    goes_on: Array
    following: Array  # the step to evaluate next
    evaluations: Array
    point: Point  # the best so far
    reduction: Array  # of the merit function there


def attempt(
    members: Members, merit: Merit, model: Model, step: Step, is_wanted: Array, corrections: int
) -> Attempt:
    xp, zero = namespace(step.p), namespace(step.p).zeros_like(step.change)
    evaluations = xp.zeros_like(zero, dtype=xp.int32)
    first = Attempt(is_wanted, step.p, evaluations, merit.point, zero - math.inf)
    fixed = merit, model._replace(curvature=Curvature(zero, zero, zero)), step  # it is large
    return members.repeat(partial(_evaluate, corrections), fixed, first)


def _evaluate(
    corrections: int, members: Members, fixed: tuple[Merit, Model, Step], tried: Attempt
) -> Attempt:
    (merit, model, step), p = fixed, tried.following
    point, fall, residual = _measure(members, merit, p)
    violation = norm(model.residual)
    reduction = fall + merit.penalty * (violation - norm(residual))
    is_better = (reduction > tried.reduction) & (reduction < math.inf)
    point, reduction = select(is_better, (point, reduction), (tried.point, tried.reduction))

    # What the constraints' curvature added. Undoing it moves the objective by y · error.
    error, predicted = residual - step.linearised, merit.penalty * step.progress - step.change
    hoped = fall + merit.penalty * step.progress - dot(model.multipliers, error)
    correction = model.rows.least_squares(members, error)
    goes_on = (
        is_better
        & (tried.evaluations < corrections)
        & (ratio_of(reduction, predicted, merit.noise) < GOOD)
        & (hoped > -merit.noise)
        & (hoped > reduction + WORTHWHILE * predicted)
        & (norm(correction) <= norm(step.p))
    )
    following = clip(p + correction, *model.box)
    return Attempt(goes_on, following, tried.evaluations + 1, point, reduction)


def _measure(members: Members, merit: Merit, p: Array) -> tuple[Point, Array, Array]:
    """The end of the step, the fall of the barrier function, and the weighted residual."""
    xp, interior, origin = namespace(p), merit.interior, merit.point
    w = interior.confine(origin.w + merit.stretch * p)
    x = origin._replace(w=w).x
    f, c = members.values(x)
    snapped = xp.concat([x, c], axis=1)
    here, there = interior.growth(merit.gaps, w), interior.growth(merit.gaps, snapped)
    snaps = interior.is_movable & (there > here - SNAP)
    point = Point(xp.where(snaps, snapped, w), f, c)
    fall = origin.f - f + merit.barrier * xp.sum(xp.where(snaps, there, here), axis=1)
    return point, fall, merit.weights * (c - point.slacks)
