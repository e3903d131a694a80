"""A scale for each variable of a small problem, from its start, its box and its effects.

The start is the first witness. It is overruled where it says nothing (zero), where the functions
turn within a small part of it (an offset), and where no function notices it (a stand-in for zero).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trsqp._units.probes import Prober, Vector
from trsqp._units.shared import ORDINARY, is_ordinary

MANY_VARIABLES = 100  # beyond this two evaluations for each cost too much, and scales are shared
SEVERAL = 40  # beyond this they cost more than a whole solve that needs no differences
OVERRULED = 16.0  # the functions must contradict the start by this factor
REPROBED = 64.0  # a scale this far above its guess rests on too long an extrapolation
NO_BOX = 1e15  # wider boxes are spellings of infinity
NUDGE = {True: 1e-30, False: 1e-94}  # off a bound at zero, in single and in double precision
STAND_IN = 256.0  # and by this one to raise it
OWN_VALUE = 1e-2  # of the objective's value: a change that counts, even at a minimum


Look = Callable[[Vector], Vector]


class Survey(NamedTuple):
    scale: Vector
    bend: Vector  # of the objective in each variable: half its second derivative


def survey(
    look: Look,
    x: Vector,
    bounds: tuple[Vector, Vector],
    rows: Callable[[], tuple[Vector, Vector]],
    eps: float,
) -> Survey:
    """`look` gives (f, c), and `rows` the limits of c once that has been called."""
    lower, upper = bounds
    x = np.clip(x, lower, upper)
    width, movable = upper - lower, np.flatnonzero(upper - lower > 1e3 * eps * abs(x))
    size = np.minimum(abs(x), width)
    guess = np.where(size > 0, size, np.where((width > 0) & (width < NO_BOX), width, 1.0))
    x, values, look = _base(look, x, bounds, guess, eps)
    if not np.isfinite(values).all():
        return Survey(guess, 0 * guess)
    low, high = rows()
    distance = np.minimum(abs(values[1:] - low), abs(values[1:] - high))
    distance = np.append(abs(values[0]), np.where(distance < np.inf, distance, 0.0))
    prober = Prober(look, x, values, distance, lower, upper, eps)
    slope, bend = np.zeros((2, x.size, values.size))
    extent = width.copy()
    for _ in range(2):
        slope[movable], bend[movable], found = prober.response(movable, guess[movable])
        extent[movable] = np.minimum(width[movable], found)
        scale, reach = _scales(slope, bend, extent, size, distance, prober.borne_out)
        scale = np.where((scale > 0) & (scale < np.inf), scale, guess)
        movable = movable[((reach > REPROBED * guess) & (reach < np.inf))[movable]]
        if not movable.size:
            break
        guess[movable] = reach[movable]
    # In a problem that is written in natural units, those say more than one start does.
    is_natural = is_ordinary(scale) & (abs(x) <= ORDINARY)
    if 2 * np.count_nonzero(is_natural) > x.size:
        is_natural |= (size > 0) & (scale < 1) & is_ordinary(OVERRULED * reach)
        scale = np.where(is_natural, 1.0, scale)
    return Survey(np.maximum(scale, eps**0.6 * abs(x)), bend[:, 0])


def _base(
    look: Look, x: Vector, bounds: tuple[Vector, Vector], guess: Vector, eps: float
) -> tuple[Vector, Vector, Look]:
    """The start, just off any bound that it is on, or well off if a function has a pole there.

    With the values there, and a `look` that is blind to what only that nudge keeps from zero.
    """
    inwards = (x == bounds[0]) * 1.0 - (x == bounds[1])
    if not inwards.any():
        return x, look(x), look
    part = NUDGE[eps > 1e-10]

    def flushed(z: Vector) -> Vector:
        values = look(z)
        return np.where(abs(values) < part**0.45, 0.0, values)

    nudge = inwards * np.maximum(part * guess, 16 * eps * abs(x))
    values, further = (flushed(np.clip(x + k * nudge, *bounds)) for k in (1, 2))
    if (abs(values) <= 1.001 * abs(further)).all():
        return np.clip(x + nudge, *bounds), values, flushed
    x = x + inwards * guess / (10 + np.count_nonzero(inwards))
    return x, look(x), look


def _scales(
    slope: np.ndarray,
    bend: np.ndarray,
    extent: Vector,
    size: Vector,
    distance: Vector,
    borne_out: Callable[[Vector, np.ndarray, Vector], Vector],
) -> tuple[Vector, Vector]:
    """With the distance at which some function notices each variable; infinite if none does."""
    size = np.minimum(size, extent)
    length = size[:, None]

    # An offset: within its size, a variable bends the functions by far more than there is to gain.
    fall = np.where(bend > 0, slope * slope / (4 * bend), np.inf)
    gain = np.minimum(fall, np.where(length > 0, slope * length, np.inf))
    gain = np.where(gain < np.inf, gain, 0.0).max(axis=0)
    stake = np.maximum(gain, distance)
    stake[0] = max(gain[0], OWN_VALUE * distance[0])
    change = (slope + bend * length) * length
    is_loud = (change > change.max(axis=0) / OVERRULED**2).any(axis=1)
    turn = np.where(bend > 0, np.sqrt(stake / bend), np.where(slope > 0, np.inf, 0.0)).max(axis=1)
    size = np.where(is_loud & (turn > 0) & (OVERRULED**2 * turn < size), OVERRULED * turn, size)

    # The rest are held against the terms of each function. Each pass reaches one link further.
    known = size
    for _ in range(3):
        length = known[:, None]
        terms = np.maximum(((slope + bend * length) * length).max(axis=0), gain)
        terms[1:] = np.maximum(terms[1:], distance[1:])
        terms[0] = terms[0] or distance[0]
        if known.all():
            break
        typical = _median(_reaches(slope, bend, terms))
        found = np.where((known == 0) & (typical < np.inf), np.minimum(typical, extent), 0.0)
        # At a flat point or an inflection, a parabola reaches far too far.
        foreseen = (slope + bend * found[:, None]) * found[:, None]
        known = known + borne_out(found, foreseen, terms)

    # A stand-in for zero rises until some function notices it, but not past where they all bend.
    terms[0] = max(terms[0], np.where(fall[:, 0] < np.inf, fall[:, 0], 0.0).max())
    reach = np.minimum(_reaches(slope, bend, terms).min(axis=1), extent)
    raised = np.minimum(reach, np.where(slope > 0, slope / bend, 0.0).max(axis=1))
    is_stand_in = (size > 0) & (raised > STAND_IN * size) & (raised < np.inf)
    scale = np.where(is_stand_in, raised / OVERRULED, known)
    return scale, np.where(size > 0, reach / OVERRULED, np.where(known > 0, known, np.inf))


def _reaches(slope: np.ndarray, bend: np.ndarray, terms: Vector) -> np.ndarray:
    """How far each variable must go to change each function by its `terms`."""
    reaches = 2 * terms / (slope + np.sqrt(slope * slope + 4 * bend * terms))
    return np.where(reaches > 0, reaches, np.inf)


def _median(witnesses: np.ndarray) -> Vector:
    """Of the finite entries in each row. One function may be tiny, or blind, by accident."""
    ordered, rows = np.sort(witnesses), np.arange(len(witnesses))
    count = np.maximum((ordered < np.inf).sum(axis=1), 1)
    return np.sqrt(ordered[rows, (count - 1) // 2]) * np.sqrt(ordered[rows, count // 2])
