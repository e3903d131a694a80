"""The scalar rules of the method, shared by the main solver and the lockstep solver.

Each takes Python floats, or arrays with an entry for each member of a batch. So none branches, and
none divides by a number that may be zero.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from trsqp._arrays import namespace

Scalar: TypeAlias = Any  # a float or a bool, or an array of them

ACCEPTED = 1e-8  # η_low: the least ratio of actual to predicted reduction
FAIR = 0.25
GOOD = 0.75
ROUND_OFF = 10  # in units of the last place of the merit value
WORTHWHILE = 0.1  # the part of the predicted reduction that a correction must promise
NORMAL_SHARE = 0.8  # ν: the normal step leaves the rest of the radius to the tangential one
LEAST_NORMAL_SHARE = 0.1
PROGRESS_SHARE = 0.3  # of the predicted reduction, at least this comes from feasibility
CENTRED = 10.0  # μ falls once the error of its barrier problem is this many μ
FEW_BOUNDS = 200

_TRUTHS = (bool, np.bool_)


def choose(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if isinstance(condition, _TRUTHS):
        return yes if condition else no
    return namespace(condition).where(condition, yes, no)


def larger(a: Scalar, b: Scalar) -> Scalar:
    """Python's `max`, which keeps `a` if either is not a number."""
    return choose(b > a, b, a)


def smaller(a: Scalar, b: Scalar) -> Scalar:
    return choose(b < a, b, a)


def ratio_of(actual: Scalar, predicted: Scalar, noise: Scalar) -> Scalar:
    """Near 1 when round-off swamps both reductions, and −∞ when either is not a number."""
    is_defined = (abs(actual + predicted + noise) < math.inf) & (predicted + noise > 0)
    ratio = (actual + noise) / choose(is_defined, predicted + noise, 1.0)
    return choose(is_defined, ratio, -math.inf)


def next_radius(radius: Scalar, length: Scalar, ratio: Scalar) -> Scalar:
    """The radius after a step of this length."""
    grown = larger(radius, choose(ratio >= GOOD, 3 * length, 2 * length))
    # The minimiser of a parabola through the merit values at both ends of the step.
    part = larger(0.1, 0.5 / (1 - choose(ratio >= 0, 0.0, ratio)))
    return choose(ratio >= FAIR, grown, smaller(radius, length) * part)


def next_normal_share(share: Scalar, is_undefined: Scalar) -> Scalar:
    """The normal step is blind to the edge of the objective's domain, so there it gives way."""
    return choose(
        is_undefined, larger(LEAST_NORMAL_SHARE, share / 2), smaller(NORMAL_SHARE, 1.2 * share)
    )


def penalty_floor(multiplier_norm: Scalar, objective_scale: Scalar) -> Scalar:
    """The merit function is exact above ‖y‖. The gradient's size guards it while y is poor."""
    return 2 * multiplier_norm + objective_scale


def least_penalty(change: Scalar, progress: Scalar) -> Scalar:
    """Zero if the step makes no progress on the constraints, as at a feasible point."""
    owed = (1 - PROGRESS_SHARE) * choose(progress > 0, progress, 1.0)
    return choose(progress > 0, change / owed, 0.0)


def next_penalty(previous: Scalar, change: Scalar, progress: Scalar, floor: Scalar) -> Scalar:
    """The penalty sinks towards `floor`: too large a one holds steps to a curved surface."""
    return larger(larger(floor, (previous + floor) / 2), least_penalty(change, progress))


def is_centred(error: Scalar, complementarity: Scalar, barrier: Scalar, entries: int) -> Scalar:
    """Whether a point nearly solves the barrier problem, which has this many variables and slacks.

    With few bounds a point may stray further from the central path, since it cannot jam against
    one after another.
    """
    allowed = CENTRED * max(1.0, FEW_BOUNDS / entries)
    return larger(error, complementarity - barrier) <= allowed * barrier


def next_barrier(barrier: Scalar, objective_scale: Scalar, least: Scalar) -> Scalar:
    """The rule of Wächter and Biegler (2006), with μ relative to the gradient's size."""
    return larger(least, barrier * smaller(0.2, (barrier / objective_scale) ** 0.5))


def is_active(
    lower: Scalar, upper: Scalar, value: Scalar, multiplier: Scalar, curvature: Scalar
) -> Scalar:
    """Whether a multiplier is more than the force that it would take to move to its bound.

    A barrier method leaves neither multipliers nor distances at exactly zero. This comparison
    does not depend on the units of the objective or of the constraint.
    """
    gap = abs(choose(multiplier > 0, upper, lower) - value)
    pushes = abs(multiplier) > curvature * choose(gap < math.inf, gap, 0.0)
    return (lower == upper) | ((gap < math.inf) & pushes)
