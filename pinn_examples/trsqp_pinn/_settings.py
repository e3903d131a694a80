"""How a PDE is discretised and trained."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, Self, TypeAlias, get_args

Method: TypeAlias = Literal["trsqp", "penalty", "augmented-lagrangian", "soft", "data"]
Hessian: TypeAlias = Literal["sr1", "bfgs", "identity"]
Objective: TypeAlias = Literal["sum", "mean"]
BackendName: TypeAlias = Literal["jax", "torch"]

CHOICES = {"method": Method, "hessian": Hessian, "objective": Objective, "backend": BackendName}
LEAST = {
    "memory": 1,
    "seed": 0,
    "labels": 0,
    "depth": 1,
    "width": 1,
    "pretrain_points": 1,
    "pretrain_iterations": 0,
    "warm_up": 0,
    "stage_iterations": 1,
    "max_iterations": 0,
}
LIMITS = ("time_limit", "max_iterations")  # what a resumed training may change

POINTS_WITH_DATA = (30, 6, 6)  # many more are nearly dependent, and leave no room to fit the data
POINTS_WITHOUT_DATA = (1200, 120, 120)  # more than the weights, or the gaps go unchecked


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that a run depends on, besides the PDE.

    Attributes:
        method: "trsqp", or a baseline; "data" fits the labels and ignores the PDE.
        hessian: trSQP's curvature model.
        memory: Pairs kept by its "bfgs" and "sr1".
        backend: The framework that differentiates.
        seed: Of the weights, the points and the noise.
        labels: Values of the PDE's `solution` that are used as data.
        noise: The labels' noise is uniform on [−noise, noise].
        objective: The sum or the mean of the squared misfits.
        depth, width: Of the hidden tanh layers.
        points: Collocation points for the equation, for each boundary condition and for each
            initial condition. By default many without data, and few with them.
        pretrain_points: Points of the pretraining, for the equation and for each condition.
        pretrain_iterations: L-BFGS iterations of the pretraining; 0 turns it off.
        warm_up: L-BFGS iterations on the data alone, after the pretraining. A constraint that is
            imposed far from the data can settle on the wrong root, and stay there.
        weight: μ of the "soft" method.
        stage_iterations: L-BFGS iterations for each μ of "penalty" and "augmented-lagrangian".
        tolerance: Without data, training ends when no residual at fresh points is larger.
        early_stop: Training also ends when the misfit, or that residual, levels off.
        time_limit: Seconds, compilation and pretraining included.
        max_iterations: Of the main phase.
    """

    method: Method = "trsqp"
    hessian: Hessian = "bfgs"
    memory: int = 15
    backend: BackendName = "jax"
    seed: int = 0
    labels: int = 0
    noise: float = 0.01
    objective: Objective = "sum"
    depth: int = 3
    width: int = 20
    points: tuple[int, int, int] | None = None
    pretrain_points: int = 50
    pretrain_iterations: int = 0
    warm_up: int = 1000
    weight: float = 1.0
    stage_iterations: int = 500
    tolerance: float = 1e-5
    early_stop: bool = True
    time_limit: float = 240.0
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        for name, literal in CHOICES.items():
            choices = get_args(literal)
            self._require(name, getattr(self, name) in choices, f"one of {choices}")
        for name, least in LEAST.items():
            self._require(name, _is_count(getattr(self, name), least), f"an integer ≥ {least}")
        for name in ("weight", "tolerance", "time_limit"):
            value = getattr(self, name)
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
        """The labels, network and point counts of Cheng and Na (2024) for transport.

        Their other two problems have `points=(3, 2, 2)`.
        """
        preset = cls(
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
    return settings.points or (POINTS_WITH_DATA if has_data else POINTS_WITHOUT_DATA)


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
