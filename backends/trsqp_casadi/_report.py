"""How a solve ended, in the model's names and in IPOPT's words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trsqp import Result, Status
from trsqp_casadi._problem import Problem, Vector
from trsqp_ipopt import Ending

UNIFIED_STATUS = {
    "Solve_Succeeded": "SOLVER_RET_SUCCESS",
    "Maximum_Iterations_Exceeded": "SOLVER_RET_LIMITED",
    "Maximum_WallTime_Exceeded": "SOLVER_RET_LIMITED",
    "Maximum_CpuTime_Exceeded": "SOLVER_RET_LIMITED",
    "Infeasible_Problem_Detected": "SOLVER_RET_INFEASIBLE",
    "Invalid_Number_Detected": "SOLVER_RET_NAN",
}
ITERATION_FIELDS = {
    "obj": "fun",
    "inf_pr": "constr_violation",
    "inf_du": "optimality",
    "mu": "barrier",
    "d_norm": "step_length",
}
LISTED = 10  # names in one message
NEGLIGIBLE = 1e-4  # of the largest pull in a conflict; what is left of convergence is far less


@dataclass(frozen=True)
class Names:
    """They are asked for only when a message needs them, since a large model's are slow to make."""

    row: Callable[[int], str]
    variable: Callable[[int], str]


class LazyNames(Sequence[str]):
    """Names in the form that a `trsqp.Problem` has them."""

    def __init__(self, name: Callable[[int], str], count: int) -> None:
        self._name, self._places = name, range(count)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        found = self._places[index]
        return [self._name(i) for i in found] if isinstance(found, range) else self._name(found)


def listing(places: Sequence[int] | Vector, describe: Callable[[int], str]) -> str:
    more = f" and {len(places) - LISTED} more" if len(places) > LISTED else ""
    return ", ".join(describe(int(place)) for place in places[:LISTED]) + more


def message(result: Result, problem: Problem, names: Names) -> str:
    text = result.message
    if result.status is Status.INFEASIBLE:
        return f"{text} {_conflict(result, problem, names)}"
    errors = [each.error for each in problem.evaluations.values() if each.error is not None]
    if errors and not result.success:
        return f"{text} An evaluation failed: {str(errors[0]).splitlines()[-1]}"
    return text


def _conflict(result: Result, problem: Problem, names: Names) -> str:
    """At the least violation, the violated rows pull against each other and against bounds."""
    x, values = result.x, result.constraints
    excess = values - np.clip(values, *problem.constraint_bounds)
    jacobian = problem.jacobian(x)
    sizes = abs(jacobian)
    pulls = abs(excess) * sizes.sum(axis=1)
    matters = (pulls > NEGLIGIBLE * pulls.max()) | (abs(excess) > NEGLIGIBLE * abs(excess).max())
    rows = np.flatnonzero(matters)[np.argsort(-abs(excess[matters]), kind="stable")]
    text = "In conflict: " + listing(
        rows, lambda i: f"{names.row(i)} (off by {abs(excess[i]):.3g})"
    )
    push = -(jacobian.T @ (excess * matters))
    limit = np.where(push > 0, problem.bounds[1], problem.bounds[0])
    is_unbalanced = abs(push) > NEGLIGIBLE * (sizes.T @ abs(excess))
    held = np.flatnonzero(is_unbalanced & np.isclose(x, limit, rtol=1e-6, atol=1e-12))
    if held.size:
        text += "; with the bounds " + listing(
            held, lambda j: f"{names.variable(j)} {'<=' if push[j] > 0 else '>='} {limit[j]:.6g}"
        )
    return text + "."


def statistics(result: Result, ending: Ending, problem: Problem) -> dict[str, Any]:
    """With the keys of CasADi's IPOPT. The time of f is counted with that of g."""
    stats: dict[str, Any] = {
        "success": result.success,
        "return_status": ending.name,
        "unified_return_status": UNIFIED_STATUS.get(ending.name, "SOLVER_RET_UNKNOWN"),
        "iter_count": result.nit,
        "n_call_total": 1,
        "iterations": {
            key: [getattr(record, field) for record in result.history]
            for key, field in ITERATION_FIELDS.items()
        },
    }
    for name in ("nlp_g", "nlp_jac_g", "nlp_hess_l", "nlp_grad"):
        evaluation = problem.evaluations.get(name)
        stats[f"n_call_{name}"] = evaluation.calls if evaluation else 0
        stats[f"t_wall_{name}"] = evaluation.wall_seconds if evaluation else 0.0
        stats[f"t_proc_{name}"] = evaluation.cpu_seconds if evaluation else 0.0
    for name, partner in (("nlp_f", "nlp_g"), ("nlp_grad_f", "nlp_jac_g")):
        stats[f"n_call_{name}"] = stats[f"n_call_{partner}"]
        stats[f"t_wall_{name}"] = stats[f"t_proc_{name}"] = 0.0
    return stats
