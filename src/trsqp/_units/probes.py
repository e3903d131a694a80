"""How the functions answer a change in one variable. It takes values only, so it can come before
differences have their steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Vector = np.ndarray

PROBE = 1 / 32  # of the scale that is guessed: near enough to be local, far enough to beat noise
FINER = 1 / 16
REFINEMENTS = 8  # these reach a peak that is 1e-10 as wide as its position
WIDER = 2.0**12
WIDENINGS = 4
STRAIGHT = 0.25  # a parabola's bend beside its slope, up to which no closer look is needed
VISIBLE = 100  # units in the last place


class Response(NamedTuple):
    """Over a distance h, each function changes by about slope · h + bend · h²."""

    slope: Vector
    bend: Vector
    extent: float  # beyond this distance the functions are no parabolas


@dataclass(frozen=True)
class Prober:
    look: Callable[[Vector], Vector]  # (f, c), with NaN where they are undefined
    x: Vector
    values: Vector
    lower: Vector
    upper: Vector
    eps: float

    def response(self, i: int, guess: float) -> Response:
        """Of variable i, whose scale is thought to be `guess`."""
        above, below = self.upper[i] - self.x[i], self.x[i] - self.lower[i]
        outwards = min(guess, above) - min(guess, below) or self.x[i] or 1.0
        room = max(above, below) / 4
        h = np.copysign(min(PROBE * guess, room), outwards)
        slope, bend = self._parabola(i, h)
        for _ in range(WIDENINGS):
            if slope.any() or bend.any() or not WIDER * abs(h) <= room:
                break
            slope, bend = self._parabola(i, h := WIDER * h)
        if (bend <= STRAIGHT * slope).all():
            return Response(slope / abs(h), bend / (h * h), np.inf)
        return self._closer(i, h, slope, bend)

    def _closer(self, i: int, h: float, slope: Vector, bend: Vector) -> Response:
        """A function may bend because x is near its turning point, or because h is far too long."""
        first, extent = np.fmax(slope, bend), np.inf
        for _ in range(REFINEMENTS):
            if FINER * abs(h) < VISIBLE * self.eps * abs(self.x[i]):
                break
            was_straight, expected = bend <= STRAIGHT * slope, FINER**2 * bend
            slope, bend = self._parabola(i, h := FINER * h)
            is_parabola = (expected / 2 <= bend) & (bend <= 2 * expected)
            has_shrunk = ~(slope > first / 4)  # noise does not
            is_straight = (bend <= STRAIGHT * slope) & has_shrunk
            if not (was_straight | is_parabola | (slope + bend == 0)).all():
                extent = abs(h) / PROBE
            if (was_straight | is_parabola | is_straight).all():
                if not (slope.any() or bend.any()):
                    break
                return Response(slope / abs(h), bend / (h * h), extent)
        return Response(np.zeros_like(slope), np.zeros_like(slope), np.inf)

    def _parabola(self, i: int, h: float) -> tuple[Vector, Vector]:
        """The sizes of the linear and the quadratic term at h."""
        near, far = self.x.copy(), self.x.copy()
        near[i] += h
        far[i] += 2 * h
        one, two = self.look(near) - self.values, self.look(far) - self.values
        bend = two / 2 - one
        slope, bend = abs(one - bend), abs(bend)
        floor = VISIBLE * self.eps * (abs(self.values) + abs(two))
        return slope * (slope > floor), bend * (bend > floor)
