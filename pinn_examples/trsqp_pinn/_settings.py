"""How a PDE is discretised and trained."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, Self, TypeAlias, get_args

Method: TypeAlias = Literal["trsqp", "penalty", "augmented-lagrangian", "soft", "data"]
Hessian: TypeAlias = Literal["sr1", "bfgs", "identity"]
Objective: TypeAlias = Literal["sum", "mean"]
BackendName: TypeAlias = Literal["jax", "torch"]
Constraints: TypeAlias = Literal["relaxed", "exact"]
FirstLayer: TypeAlias = Literal["sine", "tanh"]

CHOICES = {
    "method": Method,
    "hessian": Hessian,
    "objective": Objective,
    "backend": BackendName,
    "constraints": Constraints,
    "first_layer": FirstLayer,
}
LEAST = {
    "memory": 1,
    "seed": 0,
    "labels": 0,
    "depth": 1,
    "width": 1,
    "pretrain_points": 1,
    "pretrain_iterations": 0,
    "stage_iterations": 1,
    "max_iterations": 0,
}
LIMITS = ("time_limit", "max_iterations")  # what a resumed training may change

FEW_POINTS = (30, 6, 6)  # many more are nearly dependent: held exactly, they leave no room for data
MANY_POINTS = (1200, 120, 120)  # more than the weights, or the gaps go unchecked
WARM_UP = 1000
RAW_TOLERANCE = 1e-5  # where nothing is scaled; also the default up to format 2

# Where the defaults differed when files had format 1. They still suit exact constraints.
FORMAT_1: dict[str, Any] = {
    "constraints": "exact",
    "first_layer": "tanh",
    "depth": 3,
    "width": 20,
    "warm_up": WARM_UP,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that a run depends on, besides the PDE.

    Attributes:
        method: "trsqp", or a baseline; "data" fits the labels and ignores the PDE.
        constraints: How "trsqp" holds the residuals. "relaxed" keeps thousands of them small, on
            new points at every step. "exact" is the paper's method, which holds them at zero.
        hessian: The curvature model under exact constraints.
        memory: Pairs kept by its "bfgs" and "sr1".
        backend: The framework that differentiates.
        seed: Of the weights, the points and the noise.
        labels: Values of the PDE's `solution` that are used as data.
        noise: The labels' noise is uniform on [−noise, noise].
        objective: The sum or the mean of the squared misfits.
        depth, width: Of the hidden layers.
        first_layer: Its activation. The others have tanh.
        points: Collocation points for the equation, for each boundary condition and for each
            initial condition. Under relaxed constraints they double, up to three times, when the
            network does much better on its own points than on new ones.
        pretrain_points: Points of the pretraining, for the equation and for each condition.
        pretrain_iterations: L-BFGS iterations of the pretraining; 0 turns it off.
        warm_up: L-BFGS iterations on the data alone, after the pretraining. A constraint that is
            imposed far from the data can settle on the wrong root, and stay there. By default
            1,000, and none under relaxed constraints.
        weight: μ of the "soft" method.
        stage_iterations: L-BFGS iterations for each μ of "penalty" and "augmented-lagrangian".
        tolerance: Training ends as a success once no residual at fresh points is larger. Under
            relaxed constraints each is relative to its own terms; by default training then goes
            on while it gains, and the error estimate decides. Otherwise the default is 1e-5.
        early_stop: Training also ends when the misfit, or that residual, levels off.
        time_limit: Seconds, compilation and pretraining included.
        max_iterations: Of the main phase.
    """

    method: Method = "trsqp"
    constraints: Constraints = "relaxed"
    hessian: Hessian = "bfgs"
    memory: int = 15
    backend: BackendName = "jax"
    seed: int = 0
    labels: int = 0
    noise: float = 0.01
    objective: Objective = "sum"
    depth: int = 4
    width: int = 16
    first_layer: FirstLayer = "sine"
    points: tuple[int, int, int] | None = None
    pretrain_points: int = 50
    pretrain_iterations: int = 0
    warm_up: int | None = None
    weight: float = 1.0
    stage_iterations: int = 500
    tolerance: float | None = None
    early_stop: bool = True
    time_limit: float = 240.0
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        for name, literal in CHOICES.items():
            choices = get_args(literal)
            self._require(name, getattr(self, name) in choices, f"one of {choices}")
        for name, least in LEAST.items():
            self._require(name, _is_count(getattr(self, name), least), f"an integer ≥ {least}")
        if self.warm_up is not None:
            self._require("warm_up", _is_count(self.warm_up, 0), "an integer ≥ 0")
        for name in ("weight", "tolerance", "time_limit"):
            if (value := getattr(self, name)) is None and name == "tolerance":
                continue
            self._require(name, _is_finite(value) and value > 0, "positive and finite")
        self._require("noise", _is_finite(self.noise) and self.noise >= 0, "finite and ≥ 0")
        if (points := self.points) is not None:
            is_triple = isinstance(points, tuple | list) and len(points) == 3
            are_counts = is_triple and all(_is_count(count, 0) for count in points) and any(points)
            self._require("points", are_counts, "three integers ≥ 0, not all zero")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(f"{name}={getattr(self, name)!r} must be {wanted}")

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """The method, labels, network and point counts of Cheng and Na (2024) for transport.

        Their other two problems have `points=(3, 2, 2)`.
        """
        preset = cls(
            constraints="exact",
            first_layer="tanh",
            labels=1000,
            depth=4,
            width=50,
            points=(6, 3, 3),
            pretrain_iterations=200,
            warm_up=300,
            time_limit=90.0,
        )
        return replace(preset, **overrides)


def point_counts(settings: Settings, has_data: bool) -> tuple[int, int, int]:
    return settings.points or (FEW_POINTS if has_data and not is_relaxed(settings) else MANY_POINTS)


def warm_up_iterations(settings: Settings) -> int:
    if settings.warm_up is not None:
        return settings.warm_up
    return 0 if is_relaxed(settings) else WARM_UP


def stated_tolerance(settings: Settings) -> float | None:
    return settings.tolerance or (None if is_relaxed(settings) else RAW_TOLERANCE)


def is_relaxed(settings: Settings) -> bool:
    return settings.method == "trsqp" and settings.constraints == "relaxed"


def as_begun(settings: Settings, stored: Mapping[str, str] | None) -> Settings:
    """For a checkpoint of an earlier format: what is left at today's default means that of then."""
    if stored is None:
        return settings
    if settings.tolerance is None and stored["tolerance"] == str(RAW_TOLERANCE):
        settings = replace(settings, tolerance=RAW_TOLERANCE)
    if "constraints" in stored:
        return settings
    earlier = {
        name: value
        for name, value in FORMAT_1.items()
        if name not in stored
        or (stored[name] == str(value) and getattr(settings, name) == getattr(Settings, name))
    }
    return replace(settings, **earlier)


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
