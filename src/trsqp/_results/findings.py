"""The outcome of the termination test, in words."""

import numpy as np

from trsqp._arrays import to_host
from trsqp._problem.names import Names
from trsqp._termination.check import Check

SHOWN = 3  # of the variables, and of the rows
SUMS = {
    "dual_infeasibility": "the residuals together, as a change in the objective",
    "complementarity": "the gaps to the active bounds, as a change in the objective",
    "violation_effect": "the violations, as a change in the objective",
    "gain": "the gain of a Newton step",
    "stated": "optimality, for the tolerance that was given",
}


def findings(check: Check, names: Names, only_failed: bool = False) -> list[str]:
    """A line for each of the worst entries and sums, with its error and tolerance."""
    scale, found = to_host(check.kkt.point.units.scale), []
    for kind, comparison in check.comparisons.items():
        errors, tolerances, ratios = map(to_host, (*comparison, comparison.ratios))
        count = SHOWN if kind in ("rows", "variables") else 1
        for i in np.argsort(-ratios, kind="stable")[:count].tolist():
            unit = scale[i] if kind in ("variables", "resolution") else 1.0
            subject = SUMS.get(kind) or _subject(kind, names, i)
            if ratios[i] > 1 or not (only_failed or kind in SUMS):
                figures = f"{errors[i] / unit:.2g} (tolerance {tolerances[i] / unit:.2g})"
                found.append((-min(ratios[i], 1e300), kind in SUMS, f"{subject}: {figures}"))
    return [line for *_, line in sorted(found, key=lambda item: (item[0] >= -1, item[1], item[0]))]


def _subject(kind: str, names: Names, i: int) -> str:
    if kind == "rows":
        return f"the violation of {names.constraint(i)}"
    if kind == "variables":
        return f"the Lagrangian's derivative in {names.variable(i)}"
    return f"the error of the differences in {names.variable(i)}"
