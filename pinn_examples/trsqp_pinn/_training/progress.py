"""How far a training has come, in a form that can be written down and taken up again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from trsqp_pinn._files import read_arrays, write_arrays

PROGRESS_FILE = "progress.npz"
PRETRAINING, WARM_UP, TRAINING = "pretraining", "warm-up", "training"


class Record(NamedTuple):
    """One line of a training's history. What does not apply is NaN.

    Attributes:
        phase: "pretraining", "warm-up" or "training".
        iterations: Of that phase.
        misfit: The root mean square distance from the labels.
        violation: The largest residual at the collocation points. With relaxed constraints these
            are fresh, and it is the largest of the residuals in `Training.residuals`.
        error: The relative L2 error on a small sample. It is for show and steers nothing.
    """

    seconds: float
    phase: str
    iterations: int
    misfit: float
    violation: float
    error: float


@dataclass
class Progress:
    x: np.ndarray
    phase: str = PRETRAINING
    iterations: int = 0
    seconds: float = 0.0
    misfit: float = np.nan
    violation: float = np.nan
    history: list[Record] = field(default_factory=list)
    looks: list[float] = field(default_factory=list)  # what the stopping rule has seen
    radius: float | None = None  # of trSQP, from one set of points to the next
    stage: int = 0  # of a baseline
    multipliers: np.ndarray = field(default_factory=lambda: np.zeros(()))  # likewise
    # Of the relaxed method:
    smoothing: float | None = None  # the weight of a regulariser
    leverage: float | None = None  # of an objective on the violation
    strictness: float = 1.0  # cuts the tolerance, where it proves too loose for the error
    damping: float | None = None
    trust: float = 1.0  # in the data, beside the constraints
    doublings: int = 0  # of the points
    lenient: bool = False  # with outliers
    changed: int = 0  # the number of looks when the points last doubled
    recent: list[list[float]] = field(default_factory=list)  # the steps since the last look
    misfits: list[float] = field(default_factory=list)  # at each look

    def save(self, path: Path, identity: Mapping[str, Any]) -> None:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: values.pop(name) for name in ("x", "multipliers")}
        write_arrays(path, "checkpoint", {"identity": identity, **values}, arrays)

    @classmethod
    def load(cls, path: Path, identity: Mapping[str, Any]) -> Self:
        header, arrays = read_arrays(path, "checkpoint")
        saved = header.pop("identity")
        if changed := [name for name in saved if saved[name] != identity.get(name)]:
            raise ValueError(f"{path} belongs to a training with another {', '.join(changed)}")
        header.update(arrays, history=[Record(*row) for row in header["history"]])
        return cls(**header)


def stored_identity(directory: Path | None) -> dict[str, str] | None:
    """The settings, as text, with which the training in this directory began."""
    if directory is None or not (directory / PROGRESS_FILE).exists():
        return None
    return read_arrays(directory / PROGRESS_FILE, "checkpoint")[0]["identity"]
