"""Initial and boundary conditions.

Each holds on the faces across one axis. In a `Shape`, `axis` may name a part of its boundary.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from trsqp_pinn._backend import Array
from trsqp_pinn._statement.point import Point
from trsqp_pinn._statement.shapes import Interval

Side: TypeAlias = Literal["lower", "upper", "both"]
Value: TypeAlias = float | Sequence[float] | Callable[[Point], Array]

FACES = {"lower": (0,), "upper": (1,), "both": (0, 1)}


class Condition(ABC):
    axis: str

    @property
    def faces(self) -> tuple[int, ...]:
        """The ends of the axis at which points are drawn."""
        side = getattr(self, "side", "lower")
        if side not in FACES:
            raise ValueError(f"side={side!r} is not known; use one of {tuple(FACES)}")
        return FACES[side]

    @abstractmethod
    def residual(self, p: Point, interval: Interval) -> Array | Sequence[Array]:
        """What must be zero at `p`. `interval` is the extent of the axis, or (0, 1) for a part."""


@dataclass(frozen=True)
class Initial(Condition):
    """At the lower end of `axis`, the derivative of this order along it equals `value`."""

    value: Value
    _: KW_ONLY
    field: str | None = None
    order: int = 0
    axis: str = "t"

    def residual(self, p: Point, interval: Interval) -> list[Array]:
        return _mismatch(_derivatives(p, self.field, self.axis * self.order), self.value, p)


@dataclass(frozen=True)
class _Prescribed(Condition):
    axis: str
    value: Value = 0.0
    _: KW_ONLY
    field: str | None = None
    side: Side = "both"


class Dirichlet(_Prescribed):
    """The fields equal `value`."""

    def residual(self, p: Point, interval: Interval) -> list[Array]:
        return _mismatch(_derivatives(p, self.field, ""), self.value, p)


class Neumann(_Prescribed):
    """The derivatives of the fields along the outward normal equal `value`."""

    def residual(self, p: Point, interval: Interval) -> list[Array]:
        return _mismatch(_derivatives(p, self.field, "normal"), self.value, p)


@dataclass(frozen=True)
class Periodic(Condition):
    """The fields, and their derivatives along `axis` up to `order`, agree at its two ends."""

    axis: str
    _: KW_ONLY
    field: str | None = None
    order: int = 0

    def residual(self, p: Point, interval: Interval) -> list[Array]:
        opposite = p._opposite(self.axis)
        return [
            here - there
            for subscript in (self.axis * order for order in range(self.order + 1))
            for here, there in zip(
                _derivatives(p, self.field, subscript),
                _derivatives(opposite, self.field, subscript),
                strict=True,
            )
        ]


@dataclass(frozen=True)
class Boundary(Condition):
    """Any other condition, such as Robin's: `equation(p)` is zero."""

    axis: str
    equation: Callable[[Point], Array]
    _: KW_ONLY
    side: Side = "both"

    def residual(self, p: Point, interval: Interval) -> Array | Sequence[Array]:
        return self.equation(p)


@dataclass(frozen=True)
class Integral:
    """The integral of `function(p)` over the whole domain equals `value`."""

    function: Callable[[Point], Array]
    value: float

    def __post_init__(self) -> None:
        if not callable(self.function) or not math.isfinite(self.value):
            raise ValueError("an Integral needs a function of a point, and a finite value")


def _derivatives(p: Point, field: str | None, subscript: str) -> list[Array]:
    return [getattr(p, f"{name}_{subscript}") for name in ([field] if field else p._fields)]


def _mismatch(found: list[Array], value: Value, p: Point) -> list[Array]:
    wanted = value(p) if callable(value) else value
    if not isinstance(wanted, tuple | list):
        wanted = [wanted] * len(found)
    if len(wanted) != len(found):
        raise ValueError(f"a condition on {len(found)} field(s) was given {len(wanted)} values")
    return [a - b for a, b in zip(found, wanted, strict=True)]
