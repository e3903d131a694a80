"""What is known of a trained network without a reference solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._statement import sampling
from trsqp_pinn._statement.pde import PDE, unknown_bounds
from trsqp_pinn._statement.quadrature import Rule
from trsqp_pinn._training.estimate import Estimate

TEST_COUNTS = (8192, 1024, 1024)
ACCEPTABLE = 1e-2  # for a success: of each typical relative residual, and of the error estimate
UNDERSTATED = 2.0  # times the given standard deviations: a misfit that they do not account for


@dataclass(frozen=True)
class Verdict:
    largest: float  # of all residuals
    residuals: Mapping[str, float] = field(default_factory=dict)  # the typical ones, by name
    estimate: Estimate = field(default=Estimate(math.nan))
    misfit: float = math.nan  # over the standard deviations, where the user gave them

    def passes(self, tolerance: float | None) -> bool:
        bar = max(ACCEPTABLE, 10 * (tolerance or 0))
        is_accurate = all(v <= bar for v in (*self.residuals.values(), self.estimate.numerical))
        return is_accurate and (tolerance is None or self.largest <= tolerance)

    def standard_errors(self, pde: PDE) -> dict[str, float]:
        return dict(zip(pde.unknowns, self.estimate.standard_errors.tolist(), strict=False))

    def doubts(self, pde: PDE, unknowns: Mapping[str, float]) -> list[str]:
        errors, doubts = self.standard_errors(pde), []
        if vague := [name for name, error in errors.items() if error > abs(unknowns[name])]:
            sizes = ", ".join(
                f"{name} = {unknowns[name]:.3g} ± {errors[name]:.2g}" for name in vague
            )
            doubts.append(f"the data do not determine {sizes}")
        for (name, value), bounds in zip(unknowns.items(), unknown_bounds(pde).T, strict=True):
            if value in bounds:
                doubts.append(f"{name} ended on its bound, {value:g}")
        if self.misfit > UNDERSTATED:
            doubts.append(
                f"the misfit is {self.misfit:.2g} times the standard deviations that were given, "
                "so the error bars are too small, or the PDE does not describe the data"
            )
        return doubts


def fresh_residuals(
    pde: PDE,
    formulation: Formulation,
    x: np.ndarray,
    rng: np.random.Generator,
    rule: Rule | None = None,
) -> list[np.ndarray]:
    """Of each law, in the user's units. `rule` is for the integrals."""
    sites, found = sampling.collocation(pde, TEST_COUNTS, sampling.shifted(rng)), []
    for law in formulation.system.laws:
        if rule is not None and law.kind == "integral":
            values = formulation.residuals.values(law.expression, x, rule.points)
            found.append(values @ rule.shares[:, None])
        else:
            values = formulation.residuals.values(law.expression, x, sites[law.place])
            found.append(law.excess(values))
    return found
