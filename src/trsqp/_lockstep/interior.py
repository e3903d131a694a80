"""The box of the variables and slacks w = (x, s).

Each row has a slack, c(x) − s = 0, so that which rows are equalities need not be known while
compiling: the slack of an equality cannot move. What belongs to a bound has an axis of length two
after that of the members, the lower bound first.
"""

import math
from typing import NamedTuple, Self

from trsqp._arrays import Array, clip, epsilon, namespace
from trsqp._models.interior import MARGIN, has_interior, inner_limits
from trsqp._rules import larger


class Interior(NamedTuple):
    lower: Array
    upper: Array
    is_movable: Array
    is_bounded: Array
    innermost: tuple[Array, Array]  # the bounds, moved in by round-off

    @classmethod
    def of(cls, lower: Array, upper: Array) -> Self:
        xp, is_movable = namespace(lower), has_interior(lower, upper)
        is_bounded = xp.isfinite(xp.stack([lower, upper], axis=1)) & is_movable[:, None, :]
        return cls(lower, upper, is_movable, is_bounded, inner_limits(lower, upper, 0.0))

    def split(self, n: int) -> tuple["Interior", "Interior"]:
        """That of the n variables, and that of the slacks."""

        def part(span: slice) -> Interior:
            lower, upper, lowest, highest = (a[:, span] for a in (*self[:2], *self.innermost))
            masks = self.is_movable[:, span], self.is_bounded[..., span]
            return Interior(lower, upper, *masks, (lowest, highest))

        return part(slice(0, n)), part(slice(n, self.lower.shape[1]))

    def violations(self, w: Array) -> Array:
        return w - clip(w, self.lower, self.upper)

    def distances(self, w: Array, direction: Array) -> Array:
        """To the bound that the sign of `direction` points at. A few last places count as none."""
        distances = namespace(w).where(direction > 0, self.upper - w, w - self.lower)
        return larger(distances - 4 * epsilon(w) * abs(w), 0.0)

    def gaps(self, w: Array) -> Array:
        """Distances to the bounds; infinite where there is none."""
        xp = namespace(w)
        return xp.where(
            self.is_bounded, xp.stack([w - self.lower, self.upper - w], axis=1), math.inf
        )

    def growth(self, gaps: Array, w: Array) -> Array:
        """The growth of Σ log(gap) in each entry, from `gaps` to w's; NaN outside the box."""
        xp = namespace(w)
        factors = xp.where(self.is_bounded, self.gaps(w) / gaps, 1.0)
        return xp.log(factors[:, 0, :] * factors[:, 1, :])

    def confine(self, w: Array) -> Array:
        """Undoes the round-off that would put a point on a bound."""
        return clip(w, *self.innermost)

    def inside(self, w: Array, margins: Array, part: float = MARGIN) -> Array:
        """w, at least these margins from its bounds, or this part of the way between them."""
        xp, w = namespace(w), clip(w, self.lower, self.upper)
        margins = larger(margins, 1e3 * epsilon(w) * abs(w))
        margins = xp.minimum(margins, part * (self.upper - self.lower))
        margins = xp.where(self.is_movable, margins, 0.0)
        return self.confine(clip(w, self.lower + margins, self.upper - margins))
