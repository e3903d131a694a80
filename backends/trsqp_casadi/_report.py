"""How a solve ended, in the model's names and in IPOPT's words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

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


def message(result: Result, problem: Problem) -> str:
    text = result.message
    errors = [each.error for each in problem.evaluations.values() if each.error is not None]
    if errors and result.status not in (Status.SUCCESS, Status.INFEASIBLE):
        return f"{text} An evaluation failed: {str(errors[0]).splitlines()[-1]}"
    return text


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
