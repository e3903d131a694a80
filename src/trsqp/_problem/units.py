"""The change of variables x = scale · u. The method works on u, and never sees the user's units."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from trsqp._arrays import Array, at_least, convert, full, is_single, to_host
from trsqp._cached import cached_property

OFFSET = 32.0  # a variable this many scales from zero is measured from where it is


@dataclass(frozen=True)
class Units:
    scale: Array  # powers of two, so that the change is exact
    origin: Array  # in u; zero but for offsets
    is_trivial: bool  # u is x

    @classmethod
    def trivial(cls, like: Array) -> Self:
        return cls(full(like.shape[0], 1.0, like), full(like.shape[0], 0.0, like), True)

    @classmethod
    def near(cls, wanted: np.ndarray, x: Array) -> Self:
        """With about the `wanted` scales, for a problem whose variables are now x."""
        limit = 40 if is_single(x) else 300  # so that squares of scales stay finite
        scale = np.exp2(np.clip(np.round(np.log2(wanted)), -limit, limit))
        u = to_host(x) / scale
        origin = np.where(abs(u) > OFFSET, u, 0.0)
        return cls(convert(scale, x), convert(origin, x), bool((scale == 1).all()))

    def like(self, x: Array) -> Self:
        """In the library, dtype and device of x."""
        scale, origin = (convert(to_host(v), x) for v in (self.scale, self.origin))
        return type(self)(scale, origin, self.is_trivial)

    def without_offsets(self) -> Self:
        return type(self)(self.scale, 0 * self.origin, self.is_trivial)

    def magnitudes(self, u: Array) -> Array:
        """How far each entry has outgrown its scale; at least 1."""
        return at_least(abs(u - self.origin), 1.0)

    @cached_property
    def length(self) -> float:
        """The typical scale, by which a radius or a step is reported in the user's units."""
        return 1.0 if self.is_trivial else math.exp2(round(np.log2(to_host(self.scale)).mean()))
