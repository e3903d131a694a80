"""Lower and upper bounds on the variables or on the constraints."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trsqp._arrays import Array, at_least, clip, convert, epsilon, is_single, namespace, to_host


@dataclass(frozen=True)
class Intervals:
    lower: Array
    upper: Array
    ranges: np.ndarray  # positions at which lower < upper
    is_free: bool  # no bound is finite
    kept: Array | None = None  # marks rows outside which the problem is undefined, if there are any

    @classmethod
    def parse(cls, name: str, pair: Any, size: int, like: Array) -> "Intervals":
        if hasattr(pair, "lb"):  # scipy.optimize.Bounds
            pair = pair.lb, pair.ub
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"{name} is {pair!r}; it must be a pair (lower, upper)")
        lower, upper = checked_limits(name, pair[0], pair[1], size)
        is_free = bool(np.isinf(lower).all() and np.isinf(upper).all())
        lower, upper = _rounded_inwards(lower, upper, np.float32 if is_single(like) else float)
        ranges = np.flatnonzero(lower < upper)
        return cls(convert(lower, like), convert(upper, like), ranges, is_free)

    def over(self, divisors: Array) -> "Intervals":
        return Intervals(self.lower / divisors, self.upper / divisors, self.ranges, self.is_free)

    def nearest(self, values: Array) -> Array:
        """The nearer bound of each value, which is infinite if it has none."""
        is_lower = values - self.lower <= self.upper - values
        return namespace(values).where(is_lower, self.lower, self.upper)

    def distance(self, values: Array, direction: Array) -> Array:
        """How far each value is from the bound that the sign of `direction` points at.

        Within a few units in the last place it is on the bound: a barrier can get no nearer.
        """
        distance = namespace(values).where(direction > 0, self.upper - values, values - self.lower)
        return at_least(distance - 4 * epsilon(values) * abs(values), 0.0)

    def violations(self, values: Array) -> Array:
        """How far each value lies above its upper bound (positive) or below its lower one."""
        if not self.ranges.size:
            return values - self.lower
        return values - clip(values, self.lower, self.upper)


def checked_limits(name: str, lower: Any, upper: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Two float vectors of this size, between which every entry has a value."""
    lower = _side(f"the lower side of {name}", lower, -math.inf, size)
    upper = _side(f"the upper side of {name}", upper, math.inf, size)
    valid = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if not valid.all():
        i = int(np.argmin(valid))
        raise ValueError(
            f"{name}[{i}] is ({lower[i]}, {upper[i]}), which no number satisfies; "
            "give lower <= upper, with -inf or inf for a side that has no bound"
        )
    return lower, upper


def _side(name: str, value: Any, default: float, size: int) -> np.ndarray:
    side = to_host(default if value is None else value).astype(float)
    if side.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} has shape {side.shape}; it must be a scalar or have {size} entries"
        )
    return np.full(size, side)


def _rounded_inwards(lower: np.ndarray, upper: np.ndarray, dtype: Any) -> tuple[Array, Array]:
    """In float32 the number nearest to a bound may lie outside it."""
    if dtype is float:
        return lower, upper
    low, high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, dtype(math.inf)), low)
    inner_high = np.where(high > upper, np.nextafter(high, dtype(-math.inf)), high)
    has_room = inner_low <= inner_high
    return np.where(has_room, inner_low, low), np.where(has_room, inner_high, low)
