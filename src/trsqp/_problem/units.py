"""The change of variables x = scale · u. The method works on u, and never sees the user's units."""

import math
from dataclasses import dataclass
from typing import Self

from trsqp._arrays import Array, at_least, convert, full, is_single, namespace, to_host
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
    def near(cls, wanted: Array, x: Array) -> Self:
        """Units with about the `wanted` scales, for a problem whose variables are now x."""
        limit = 40 if is_single(x) else 300  # so that squares of scales stay finite
        xp = namespace(x)
        scale = 2.0 ** xp.clip(xp.round(xp.log2(convert(wanted, x))), -limit, limit)
        u = x / scale
        return cls(scale, xp.where(abs(u) > OFFSET, u, 0.0), bool(xp.all(scale == 1)))

    def like(self, x: Array) -> Self:
        """These units in the library, dtype and device of x."""
        is_foreign = type(self.scale) is not type(x)
        scale, origin = (
            convert(to_host(v) if is_foreign else v, x) for v in (self.scale, self.origin)
        )
        return type(self)(scale, origin, self.is_trivial)

    def without_offsets(self) -> Self:
        return type(self)(self.scale, 0 * self.origin, self.is_trivial)

    def magnitudes(self, u: Array) -> Array:
        """How far each entry has outgrown its scale; at least 1."""
        return at_least(abs(u - self.origin), 1.0)

    @cached_property
    def length(self) -> float:
        """The typical scale, by which a radius or a step is reported in the user's units."""
        xp = namespace(self.scale)
        return 1.0 if self.is_trivial else math.exp2(round(float(xp.mean(xp.log2(self.scale)))))
