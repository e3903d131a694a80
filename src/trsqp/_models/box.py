"""Bounds on a step."""

from typing import NamedTuple

from trsqp._arrays import Array, clip, largest, namespace

BACKTRACKS = (1.0, 0.5, 0.2, 0.05)


class Box(NamedTuple):
    """lower ≤ 0 ≤ upper, with infinite entries where a step is free."""

    lower: Array
    upper: Array

    def contains(self, step: Array) -> bool:
        return not namespace(step).count_nonzero((step < self.lower) | (step > self.upper))

    def clip(self, step: Array) -> Array:
        return clip(step, self.lower, self.upper)

    def shrunk(self, factor: float) -> "Box":
        return Box(factor * self.lower, factor * self.upper)

    def projections(self, step: Array) -> list[Array]:
        """Points on the projected ray, from its end back to just past the first side it meets."""
        first = self.longest_step(0 * step, step)
        lengths = [length for length in BACKTRACKS if length > first] + [
            min(1.0, first * (1 + 1e-6))
        ]
        return [self.clip(length * step) for length in lengths]

    def longest_step(self, start: Array, direction: Array) -> float:
        """The largest α ≤ 1 that keeps start + α · direction inside, sides that it is on apart."""
        xp = namespace(start)
        distance = xp.where(direction > 0, self.upper - start, start - self.lower)
        return 1 / max(1.0, largest(xp.where(distance > 0, abs(direction) / distance, 0.0)))
