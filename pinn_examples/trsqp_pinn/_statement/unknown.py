"""A coefficient that is to be learned."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Self


@dataclass(frozen=True)
class Unknown:
    """A first guess of a coefficient, and bounds that no step of the training crosses."""

    guess: float
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        lower, upper = self.bounds
        if not math.isfinite(self.guess):
            raise ValueError(f"the guess of an unknown must be finite, not {self.guess!r}")
        if not lower < upper:
            raise ValueError(f"the bounds of an unknown cross: lower={lower} and upper={upper}")
        if not lower <= self.guess <= upper:
            raise ValueError(f"the guess {self.guess} is outside its bounds [{lower}, {upper}]")

    @classmethod
    def of(cls, value: "float | Self") -> Self:
        return value if isinstance(value, cls) else cls(float(value))  # type: ignore[arg-type]

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )
