"""Problems by name, each with the settings that suit it."""

import hashlib
import inspect
import math
import runpy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from trsqp_pinn import equations
from trsqp_pinn._settings import (
    FORMAT_1,
    Settings,
    is_relaxed,
    point_counts,
    stated_tolerance,
    warm_up_iterations,
)
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._training.trainer import check, has_data

BUILT_IN: dict[str, Callable[..., PDE]] = {
    "transport": equations.transport,
    "reaction": equations.reaction,
    "reaction-diffusion": equations.reaction_diffusion,
    "burgers": equations.burgers,
    "burgers-shock": equations.burgers_shock,
    "allen-cahn": equations.allen_cahn,
    "helmholtz": equations.helmholtz,
    "wave": equations.wave,
    "kovasznay": equations.kovasznay,
    "poisson": equations.poisson,
    "poisson-disc": equations.poisson_disc,
    "poisson-l-shape": equations.poisson_l_shape,
    "inverse-heat": equations.inverse_heat,
}
PAPER_POINTS = {"transport": (6, 3, 3), "reaction": (3, 2, 2), "reaction-diffusion": (3, 2, 2)}
LABELS = dict.fromkeys(PAPER_POINTS, 1000) | {"inverse-heat": 200}
PAPER_ONLY = {"hessian", "memory"}  # settings that ask for exact constraints


@dataclass(frozen=True)
class Job:
    """One run as plain data, so that it can be sent to another process.

    `problem` is a built-in name, or a Python file that defines `pde`. The two mappings hold only
    what differs from the problem's defaults. `observations` is a CSV file, which takes the
    place of the problem's own data, and `columns` has its titles.
    """

    problem: str
    coefficients: Mapping[str, float] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    observations: Path | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def resolve(self) -> tuple[PDE, Settings, dict[str, Any]]:
        """The PDE, its settings, and a description with every default spelt out."""
        settings, coefficients = self._settings(), self._coefficients()
        source = None
        if self.problem not in BUILT_IN:
            pde = _from_file(Path(self.problem))
            source = hashlib.sha256(Path(self.problem).read_bytes()).hexdigest()
        elif self.problem == "reaction-diffusion":
            # The paper leaves the slopes to its labels. Many constraints would let them drift.
            is_papers = settings.labels > 0 and not is_relaxed(settings)
            pde = equations.reaction_diffusion(**coefficients, periodic_slope=not is_papers)
        else:
            pde = BUILT_IN[self.problem](**coefficients)
        if self.observations is not None:
            columns = {**pde.columns, **self.columns}
            pde = replace(pde, observations=self.observations, columns=columns)
        elif self.columns:
            raise ValueError("--column names a title in the file of --observations; give that too")
        check(pde, settings)
        counts = list(point_counts(settings, has_data(pde, settings)))
        description = {
            "problem": Path(self.problem).name,
            "source": source,
            "coefficients": coefficients,
            "settings": asdict(settings)
            | {"points": counts, "warm_up": warm_up_iterations(settings)}
            | {"tolerance": stated_tolerance(settings)},
        }
        return pde, settings, description

    def _settings(self) -> Settings:
        labels = 0 if self.observations else LABELS.get(self.problem, 0)
        given: dict[str, Any] = {"labels": labels, **self.settings}
        if PAPER_ONLY & given.keys():
            given.setdefault("constraints", "exact")
        if is_relaxed(settings := Settings(**given)):
            return settings
        if self.problem in PAPER_POINTS and settings.labels:
            return Settings.paper(**{"points": PAPER_POINTS[self.problem], **given})
        return Settings(**{**FORMAT_1, **given})

    def _coefficients(self) -> dict[str, float]:
        defaults = {}
        if self.problem in BUILT_IN:
            parameters = inspect.signature(BUILT_IN[self.problem]).parameters.values()
            defaults = {p.name: p.default for p in parameters if p.kind is not p.KEYWORD_ONLY}
        elif not self.problem.endswith(".py"):
            names = ", ".join(BUILT_IN)
            raise ValueError(
                f"the problem {self.problem!r} is not known; use {names} or a .py file"
            )
        for name, value in self.coefficients.items():
            if name not in defaults:
                known = ", ".join(defaults) or "none"
                raise ValueError(f"{self.problem} has no coefficient {name}; it has {known}")
            if not math.isfinite(value):
                raise ValueError(f"{name}={value!r} must be finite")
        return defaults | {name: float(value) for name, value in self.coefficients.items()}


def _from_file(path: Path) -> PDE:
    if not path.is_file():
        raise ValueError(f"the file {path} does not exist")
    pde = runpy.run_path(str(path)).get("pde")
    if not isinstance(pde, PDE):
        raise ValueError(f"{path} must define pde = trsqp_pinn.PDE(...)")
    return pde
