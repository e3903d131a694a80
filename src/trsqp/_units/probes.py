"""How the functions answer a change in one variable. It takes values only, so it can come before
differences have their steps. Each variable is a row here, and each function a column."""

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
SURPRISE = 16.0  # the factor by which a change may differ from its forecast
VISIBLE = 100  # units in the last place
SIGNIFICANT = 1e-6  # of a function's value and changes: a smaller wrinkle may be its noise


class Response(NamedTuple):
    """Over a distance h, each function changes by about slope · h + bend · h²."""

    slope: np.ndarray
    bend: np.ndarray
    extent: Vector  # beyond this distance the functions level off


@dataclass(frozen=True)
class Prober:
    look: Callable[[Vector], Vector]  # (f, c), with NaN where they are undefined
    x: Vector
    values: Vector
    distance: Vector  # of each from its nearest limit
    lower: Vector
    upper: Vector
    eps: float

    def response(self, variables: Vector, guess: Vector) -> Response:
        """Of these variables, whose scales are thought to be `guess`."""
        x = self.x[variables]
        above, below = self.upper[variables] - x, x - self.lower[variables]
        outwards = np.minimum(guess, above) - np.minimum(guess, below)
        room = np.maximum(above, below) / 4
        h = np.copysign(np.minimum(PROBE * guess, room), np.where(outwards == 0, x, outwards))
        slope, bend = self._parabolas(variables, h)
        # A row that only asks for a variable's sign notices it at any size, and is no witness.
        is_sign = (np.count_nonzero(slope, axis=0) == 1) & ~bend.any(axis=0)
        is_sign &= abs(self.distance - abs(x / h) @ slope) <= 1e-3 * self.distance
        is_sign[0] = False
        for _ in range(WIDENINGS):
            slope[:, is_sign] = 0.0
            if not (silent := ~(slope + bend).any(axis=1) & (WIDER * abs(h) <= room)).any():
                break
            h[silent] *= WIDER
            slope[silent], bend[silent] = self._parabolas(variables[silent], h[silent])
        slope[:, is_sign] = 0.0
        extent = self._look_closer(variables, h, slope, bend)
        length = abs(h)[:, None]
        return Response(slope / length, bend / length / length, extent)

    def borne_out(self, distances: Vector, foreseen: np.ndarray, terms: Vector) -> Vector:
        """The distances, cut down until the functions change by about what was `foreseen`."""
        distances, most = distances.copy(), SURPRISE * np.maximum(terms, foreseen)
        least = np.where(SURPRISE * foreseen > terms, foreseen / SURPRISE, 0.0)
        for i in np.flatnonzero(distances):
            moved = self.x.copy()
            way = 1.0 if self.upper[i] - self.x[i] >= self.x[i] - self.lower[i] else -1.0
            earlier = np.zeros_like(terms)
            for cuts in range(REFINEMENTS):
                moved[i] = np.clip(self.x[i] + way * distances[i], self.lower[i], self.upper[i])
                change = abs(self.look(moved) - self.values)
                is_wild = (change > most[i]) & (most[i] > 0)
                # A function that has levelled off changes as much over a shorter way.
                is_level = (change < least[i] * 0.25**cuts) & (change >= earlier / 8)
                if not (is_wild | is_level).any():
                    break
                distances[i], earlier = distances[i] / 4, np.where(is_wild, 0.0, change)
        return distances

    def _look_closer(
        self, variables: Vector, h: Vector, slope: np.ndarray, bend: np.ndarray
    ) -> Vector:
        """A function may bend because x is near its turning point, or because h is far too long.

        This corrects the parabolas in place, and returns the extents.
        """
        floor, is_mirage = self._floor(slope + bend), np.full(slope.shape, False)
        is_faint = slope + bend < floor
        is_faint &= (slope + bend > floor).any(axis=1)[:, None]
        slope[is_faint] = bend[is_faint] = 0.0
        is_open, extent = ~(bend <= np.maximum(STRAIGHT * slope, floor)), np.full(h.size, np.inf)
        shortest = VISIBLE * self.eps * abs(self.x[variables])
        for _ in range(REFINEMENTS):
            rows = np.flatnonzero(is_open.any(axis=1) & (FINER * abs(h) >= shortest))
            if not rows.size:
                break
            h[rows] *= FINER
            foreseen = FINER * slope[rows], FINER**2 * bend[rows]
            linear, quadratic = self._parabolas(variables[rows], h[rows])
            floor = np.minimum(
                floor, self._floor(np.where(is_open, 0.0, slope + bend), np.add(*foreseen))
            )
            is_seen = is_open[rows] & ~(linear + quadratic <= floor)
            # At a turning point, higher terms fake a slope, which fades as fast as they do.
            is_faded = linear <= 2 * FINER**2 * foreseen[0]
            is_mirage[rows] = np.where(is_open[rows], is_faded, is_mirage[rows])
            has_levelled = is_seen & ~(linear + quadratic <= 2 * sum(foreseen))
            extent[rows] = np.where(has_levelled.any(axis=1), abs(h[rows]) / FINER, extent[rows])
            is_parabola = (foreseen[1] / 2 <= quadratic) & (quadratic <= 2 * foreseen[1])
            is_open[rows] = is_seen & ~(is_parabola | (quadratic <= STRAIGHT * linear))
            is_taken = is_seen | np.isnan(foreseen[0])
            slope[rows] = np.where(is_taken, linear, foreseen[0])
            bend[rows] = np.where(is_taken, quadratic, foreseen[1])
        # What is rough at every distance says nothing.
        slope[is_open | is_mirage] = bend[is_open] = 0.0
        return np.where(is_open.any(axis=1), np.inf, extent)

    def _floor(self, *changes: np.ndarray) -> Vector:
        """For each function, the least change that is significant beside these."""
        loudest = np.fmax.reduce(np.vstack(changes), axis=0, initial=0.0)
        return SIGNIFICANT * (abs(self.values) + np.where(loudest < np.inf, loudest, 0.0))

    def _parabolas(self, variables: Vector, h: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the linear and the quadratic term at h."""
        changes = np.empty((2, h.size, self.values.size))
        for row, (i, step) in enumerate(zip(variables, h, strict=True)):
            for k in (1, 2):
                moved = self.x.copy()
                moved[i] += k * step
                changes[k - 1, row] = self.look(moved)
        one, two = changes - self.values
        bend = two / 2 - one
        slope, bend = abs(one - bend), abs(bend)
        floor = VISIBLE * self.eps * (abs(self.values) + abs(two))
        return slope * (slope > floor), bend * (bend > floor)
