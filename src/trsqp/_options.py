"""The solver's settings."""

import difflib
import functools
import math
import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

import numpy as np

from trsqp._arrays import to_host

HESSIANS = ("auto", "exact", "sr1", "bfgs", "identity")
RULES = ("adaptive", "paper")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of a solve. `None` leaves the choice to the solver.

    Attributes:
        hessian: The curvature model. "auto" is "exact" if the problem has a `hessian` method,
            and quasi-Newton otherwise.
        memory: Pairs kept by "sr1" and "bfgs". By default small problems keep a dense matrix.
        max_iterations: Limit on trial steps, rejected ones included.
        max_evaluations: Limit on the calls of each function, differences included.
        max_seconds: Limit on wall time, checked between iterations.
        optimality_tol: Bound on stationarity and complementarity, relative to max(1, ‖∇f‖∞).
            Each entry must also be small beside its own terms.
        feasibility_tol: Bound on the largest constraint violation, in the problem's own units.
            Each row must also hold beside its own terms.
        x_scale: For each variable, or for all, the change that is large but not absurd. By
            default the solver finds it.
        initial_radius: The first trust radius.
        corrections: Most second-order corrections of one step.
        rules: "paper" is Algorithm 3 of Cheng and Na (2024); see `Options.paper`.
        verbose: Print a line for each iteration.
        progress: Show one line on stderr, once the solve has lasted two seconds.
    """

    hessian: Literal["auto", "exact", "sr1", "bfgs", "identity"] = "auto"
    memory: int | None = None
    max_iterations: int = 1000
    max_evaluations: int | None = None
    max_seconds: float | None = None
    optimality_tol: float | None = None
    feasibility_tol: float | None = None
    x_scale: Any = None
    initial_radius: float | None = None
    corrections: int = 3
    rules: Literal["adaptive", "paper"] = "adaptive"
    verbose: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("hessian", HESSIANS), ("rules", RULES)):
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"{name}={value!r} is not known; use one of {choices}")
        _require_count("max_iterations", self.max_iterations, least=0)
        _require_count("corrections", self.corrections, least=0)
        for name in ("memory", "max_evaluations"):
            if (value := getattr(self, name)) is not None:
                _require_count(name, value, least=1)
        for name in ("max_seconds", "optimality_tol", "feasibility_tol", "initial_radius"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name}={value!r} must be a positive number, or None")
        object.__setattr__(self, "x_scale", _checked_scale(self.x_scale))
        if self.initial_radius == math.inf:
            raise ValueError("initial_radius=inf must be finite; None lets the solver choose")

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """The settings of Cheng and Na (2024), Algorithm 3, with any option overridden."""
        preset: dict[str, Any] = {
            "hessian": "sr1",
            "max_iterations": 20_000,
            "initial_radius": 1.0,
            "corrections": 0,
            "rules": "paper",
        }
        return cls(**preset | overrides)


def reject_unknown(names: Iterable[str], known: Collection[str], error: type[Exception]) -> None:
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            cure = f"did you mean {close[0]!r}?" if close else f"choose from {sorted(known)}"
            raise error(f"unknown option {name!r}; {cure}")


def _checked_scale(value: Any) -> float | tuple[float, ...] | None:
    """Plain floats, so that options stay comparable and hashable."""
    if value is None or (isinstance(value, str) and value == "jac"):  # least_squares' automatic one
        return None
    try:
        scale = to_host(value).astype(float)
    except (TypeError, ValueError):
        scale = np.array(math.nan)
    if scale.ndim > 1 or not ((scale > 0) & (scale < math.inf)).all():
        raise ValueError(f"x_scale={value!r} must be a positive number, a vector of them, or None")
    return tuple(scale.tolist()) if scale.ndim else float(scale)


def _require_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} must be an integer of at least {least}")


OPTION_NAMES = tuple(field.name for field in fields(Options))
_generated_init = Options.__init__


@functools.wraps(_generated_init)
def _checked_init(self: Options, **settings: Any) -> None:
    # Before 3.13, Python's own error for a misspelt keyword suggests nothing.
    reject_unknown(settings, OPTION_NAMES, TypeError)
    _generated_init(self, **settings)


Options.__init__ = _checked_init  # type: ignore[method-assign]
