"""The sizes that a solve has measured. They stand wherever a tolerance would need a unit."""

from typing import NamedTuple

import numpy as np

from trsqp._arrays import Array, dot, epsilon, full, largest, max_norm, namespace, to_host
from trsqp._problem.evaluator import Grain
from trsqp._problem.optimality import Residuals
from trsqp._problem.point import Noise, Point

NEARBY = 0.1  # of a magnitude: what was measured further away says nothing of this point
SHORTEST = 1e-2  # a secant counts as at least this long, or a kink would look infinitely stiff
SOFTER = 1e2  # than the stiffest direction, that of a step may well be
SKEWED = 0.35  # of the change in slope; a sixth power reaches 0.33, and a jump or a pole 0.5
NOISY = 1e3  # units in the last place
ROW_MEMORY = 1e-3  # a row whose gradient vanishes at its root keeps this part of its greatest


class Gauge(NamedTuple):
    """A stiffness is the change, over one magnitude, in what a slope promises over another."""

    stiffness: float  # the largest that the latest steps met
    local: Array  # for each entry, from nearby alone; never more than the truth
    is_probed: bool  # `local` has had a look in every variable
    rows: Array  # the least size that each row is held to have
    highest: float  # of the objective's values
    lowest: float
    travelled: float  # in magnitudes
    noise: Noise
    terms: float  # the largest in any row at the start

    @classmethod
    def at(cls, point: Point, stiffness: float) -> "Gauge":
        local, rows = full(point.x.shape[0], 0.0, point.x), ROW_MEMORY * point.row_norms
        terms = max_norm(abs(point.c) + point.row_norms * max(1.0, max_norm(point.x)))
        return cls(stiffness, local, False, rows, point.f, point.f, 0.0, Noise(), terms)

    def unit(self, point: Point) -> float:
        """The size of the objective's slope, kept from vanishing at a free minimum."""
        return point.unit(self.stiffness / point.magnitude)

    def after(self, old: Point, point: Point) -> "Gauge":
        """With what the step from `old` has shown."""
        xp = namespace(point.x)
        distance, secant = _secant(point, old)
        kept, steepest = max(0.0, 1 - distance / NEARBY), largest(secant)
        # Down an exponential, curvature fades with the slope over steps that are all short.
        met = SOFTER * steepest * max(1.0, SHORTEST / (distance or SHORTEST))
        if point.gradient_size < old.gradient_size / 2 and met < kept * self.stiffness:
            kept = met / self.stiffness
        if steepest and not is_parabolic(old, point):
            secant, steepest = 0 * secant, 0.0
        return Gauge(
            max(kept * self.stiffness, steepest),
            xp.maximum(kept * self.local, secant) if kept else 0 * secant,
            self.is_probed and distance < SHORTEST,
            xp.maximum(self.rows, ROW_MEMORY * point.row_norms),
            max(self.highest, point.f),
            min(self.lowest, point.f),
            self.travelled + distance,
            self.noise,
            self.terms,
        )

    def probed(self, kkt: Residuals, probe: Point | None, trusted: bool) -> "Gauge":
        """With what a look at `probe` has shown, of the rows' pull as well.

        Its random direction meets the stiffest modes of a grid, which smooth steps never do. So
        it sets the overall stiffness only where it is `trusted`, for want of anything better.
        """
        if probe is None:
            return self._replace(is_probed=True)
        point, xp = kkt.point, namespace(kkt.slope)
        distance, secant = _secant(point, probe)
        stiffness = max(self.stiffness, largest(secant) if trusted else 0.0)
        change = abs(probe.lagrangian_gradient(kkt.multipliers) - kkt.slope) * point.magnitudes
        local = xp.maximum(xp.maximum(self.local, secant), change / max(distance, SHORTEST))
        return self._replace(stiffness=stiffness, local=local, is_probed=True)

    def is_noisy(self, point: Point) -> bool:
        """Whether the measured noise is well above round-off."""
        if (grain := self.grain(point)) is None:
            return self.noise.f > NOISY * epsilon(point.x) * (abs(point.f) + self.unit(point))
        terms = abs(np.append(point.f, point.c)) + grain.change
        return bool((grain.noise > NOISY * epsilon(point.x) * terms).any())

    def grain(self, point: Point) -> Grain | None:
        if point.errors is None:
            return None
        noise, change = np.empty((2, point.c.shape[0] + 1))
        noise[0], noise[1:] = self.noise.f, 0.0 if self.noise.c is None else self.noise.c
        change[0] = max(max_norm(point.gradient * point.magnitudes), self.stiffness)
        change[1:] = np.maximum(to_host(point.row_norms), self.rows)
        return Grain(noise, change)


def _secant(point: Point, other: Point) -> tuple[float, Array]:
    distance = max_norm((other.x - point.x) / point.magnitudes)
    change = abs(other.gradient - point.gradient) * point.magnitudes
    return distance, change / max(distance, SHORTEST)


def is_parabolic(old: Point, point: Point) -> bool:
    """Whether the values bear out the change in the gradient, as the trapezoid rule has it."""
    step, change = point.x - old.x, point.gradient - old.gradient
    error = point.f - old.f - dot(old.gradient, step) - dot(change, step) / 2
    if abs(error) <= SKEWED * abs(dot(change, step)):  # as nearly always
        return True
    round_off = NOISY * epsilon(step) * (abs(old.f) + dot(abs(old.gradient), abs(step)))
    if old.errors is not None:
        round_off += old.errors.gradient * max_norm(step)
    return abs(error) <= SKEWED * dot(abs(change), abs(step)) + round_off
