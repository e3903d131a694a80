"""BFGS from a diagonal that the pairs themselves suggest.

In a large sparse problem each variable meets few others, and many enter linearly. A multiple of
the identity then gives most of them far too much curvature, and the steps crawl.
"""

import numpy as np

from trsqp._arrays import dot
from trsqp._curvature.secant import is_safe_divisor
from trsqp._linalg.low_rank import LowRank

FADING = 0.7  # of a pair's say in the diagonal, with each newer one
STILL = 1e-4  # of the mean square step: a variable that moved less gets the mean curvature
LEAST_PART = 0.1  # of ‖y‖ / ‖s‖, which overstates curvature that lies off the diagonal


def scaled_bfgs(pairs: np.ndarray, first: float) -> LowRank:
    """`pairs` has the rows s₁, y₁, s₂, y₂, … as they were measured. Without any, B = `first` I."""
    n, steps, changes = pairs.shape[1], pairs[::2].astype(float), pairs[1::2].astype(float)
    diagonal = _diagonal(steps, changes, first)
    rows, signs = np.empty(pairs.shape), np.resize([-1.0, 1.0], len(pairs))
    count = 0
    for s, y in zip(steps, changes, strict=True):
        bs = diagonal * s + (signs[:count] * (rows[:count] @ s)) @ rows[:count]
        if is_safe_divisor(s, bs) and is_safe_divisor(s, y) and dot(s, y) > 0:
            rows[count], rows[count + 1] = bs / dot(s, bs) ** 0.5, y / dot(s, y) ** 0.5
            count += 2
    rows, signs = rows[:count], signs[:count]

    def times(v: np.ndarray) -> np.ndarray:
        return (diagonal * v + (signs * (rows @ v)) @ rows).astype(v.dtype, copy=False)

    return LowRank((n, n), times, scale=diagonal, rows=rows, middle=np.diag(signs))


def _diagonal(steps: np.ndarray, changes: np.ndarray, first: float) -> np.ndarray:
    say = FADING ** np.arange(len(steps))[::-1]
    moved, changed = say @ steps**2, say @ changes**2
    if not changed.any():  # the functions are linear so far
        return np.full(moved.size, first * 0.1 ** len(steps))
    diagonal = np.sqrt((changed + STILL * changed.mean()) / (moved + STILL * moved.mean()))
    along = float(say @ abs(np.vecdot(steps, changes))) / dot(diagonal, moved)
    return diagonal * max(LEAST_PART, along)
