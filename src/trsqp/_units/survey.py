"""A scale for each variable of a small problem, from its start, its box and its effects.

The start is the first witness. It is overruled where it says nothing (zero), where the functions
turn within a small part of it (an offset), and where no function notices it (a stand-in for zero).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trsqp._units.probes import Prober, Response, Vector

MANY_VARIABLES = 100  # beyond this two evaluations for each cost too much, and scales are shared
OVERRULED = 16.0  # the functions must contradict the start by this factor
REPROBED = 64.0  # a scale this far above its guess rests on too long an extrapolation
NO_BOX = 1e15  # wider boxes are spellings of infinity
OWN_VALUE = 1e-2  # of the objective's value: a change that counts, even at a minimum


class Survey(NamedTuple):
    scale: Vector
    bend: Vector  # of the objective in each variable: half its second derivative


def survey(
    look: Callable[[Vector], Vector],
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
    x, values = _base(look, x, bounds, guess, eps)
    if not np.isfinite(values).all():
        return Survey(guess, 0 * guess)
    low, high = rows()
    distance = np.minimum(abs(values[1:] - low), abs(values[1:] - high))
    distance = np.append(abs(values[0]), np.where(distance < np.inf, distance, 0.0))
    prober = Prober(look, x, values, lower, upper, eps)
    slope, bend = np.zeros((2, x.size, values.size))
    extent = width.copy()
    for _ in range(2):
        for i in movable:
            slope[i], bend[i], found = prober.response(i, guess[i])
            extent[i] = min(width[i], found)
        scale = _scales(Response(slope, bend, extent), size, distance)
        scale = np.where((scale > 0) & (scale < np.inf), scale, guess)
        movable = movable[(scale > REPROBED * guess)[movable]]
        if not movable.size:
            break
        guess = np.maximum(guess, scale)
    return Survey(np.maximum(scale, eps**0.6 * abs(x)), bend[:, 0])


def _base(
    look: Callable[[Vector], Vector],
    x: Vector,
    bounds: tuple[Vector, Vector],
    guess: Vector,
    eps: float,
) -> tuple[Vector, Vector]:
    """The start, just off any bound that it is on, or well off if a function has a pole there."""
    inwards = (x == bounds[0]) * 1.0 - (x == bounds[1])
    if not inwards.any():
        return x, look(x)
    nudge = inwards * np.maximum(eps * eps * guess, 16 * eps * abs(x))
    values, further = (look(np.clip(x + k * nudge, *bounds)) for k in (1, 2))
    if (abs(values) <= 1.001 * abs(further)).all():
        return np.clip(x + nudge, *bounds), values
    x = x + inwards * guess / (10 + np.count_nonzero(inwards))
    return x, look(x)


def _scales(response: Response, size: Vector, distance: Vector) -> Vector:
    """Each variable is a row here, and each function a column. Infinite where nothing speaks."""
    slope, bend, extent = response
    size = np.minimum(size, extent)
    length = size[:, None]

    # An offset: within its size, a variable bends a function by far more than there is to gain.
    fall = np.where(bend > 0, slope * slope / (4 * bend), np.inf)
    gain = np.minimum(fall, np.where(length > 0, slope * length, np.inf))
    gain = np.where(gain < np.inf, gain, 0.0).max(axis=0)
    stake = np.maximum(gain, distance)
    stake[0] = max(gain[0], OWN_VALUE * distance[0])
    turn = _least(np.sqrt(stake / bend))
    size = np.where(OVERRULED**2 * turn < size, OVERRULED * turn, size)

    # The rest are held against the terms of each function. Each pass reaches one link further.
    known = size
    for _ in range(3):
        length = known[:, None]
        terms = np.maximum(((slope + bend * length) * length).max(axis=0), gain)
        terms[1:] = np.maximum(terms[1:], distance[1:])
        terms[0] = terms[0] or distance[0]
        reach = _least(2 * terms / (slope + np.sqrt(slope * slope + 4 * bend * terms)))
        known = np.where((known == 0) & (reach < np.inf), np.minimum(reach, extent), known)
        if known.all():
            break

    # A stand-in for zero rises until some function notices it, but not past where they all bend.
    terms[0] = max(terms[0], np.where(fall[:, 0] < np.inf, fall[:, 0], 0.0).max())
    reach = _least(2 * terms / (slope + np.sqrt(slope * slope + 4 * bend * terms)))
    straight = np.where(slope > 0, slope / bend, 0.0).max(axis=1)
    raised = np.minimum(np.minimum(reach, straight), extent)
    is_stand_in = (size > 0) & (raised > OVERRULED**2 * size) & (raised < np.inf)
    return np.where(is_stand_in, raised / OVERRULED, known)


def _least(witnesses: Vector) -> Vector:
    return np.where(witnesses > 0, witnesses, np.inf).min(axis=1)
