"""An answer in the form from which Pyomo loads a model."""

import re
from collections.abc import Collection

from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from trsqp import Status
from trsqp_ampl import Solution

# With no status for the solution, the point is worth nothing and the model keeps its values.
ENDINGS = {
    Status.SUCCESS: (TerminationCondition.optimal, SolutionStatus.optimal),
    Status.ITERATION_LIMIT: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    Status.CALLBACK: (TerminationCondition.userInterrupt, SolutionStatus.stoppedByLimit),
    Status.INFEASIBLE: (TerminationCondition.infeasible, SolutionStatus.infeasible),
    Status.STALLED: (TerminationCondition.minStepLength, SolutionStatus.unsure),
    Status.UNBOUNDED: (TerminationCondition.unbounded, None),
    Status.NON_FINITE: (TerminationCondition.error, None),
}


def results_of(solution: Solution, suffixes: Collection[str], seconds: float) -> SolverResults:
    def is_wanted(name: str) -> bool:
        return any(re.match(pattern, name) for pattern in suffixes)  # as Pyomo's reader does

    results, (condition, quality) = SolverResults(), ENDINGS[solution.status]
    solver = results.solver
    solver.name, solver.message, solver.termination_condition = "trsqp", solution.message, condition
    # Pyomo logs the message of a warning. For an error it raises, and drops the message.
    solver.status = SolverStatus.ok if solution.status is Status.SUCCESS else SolverStatus.warning
    solver.time, solver.iterations = seconds, solution.iterations
    results.problem.number_of_variables = solution.x.size
    results.problem.number_of_constraints = solution.duals.size
    if quality is None:
        return results
    point = results.solution.add()
    point.status, point.message = quality, solution.message
    columns = {
        "ipopt_zL_out": solution.lower_duals,
        "ipopt_zU_out": solution.upper_duals,
        "rc": solution.lower_duals + solution.upper_duals,
    }
    columns = {"Value": solution.x} | {k: v for k, v in columns.items() if is_wanted(k)}
    for i, values in enumerate(zip(*(column.tolist() for column in columns.values()), strict=True)):
        point.variable[f"v{i}"] = dict(zip(columns, values, strict=True))
    if is_wanted("dual"):
        for i, dual in enumerate(solution.duals.tolist()):
            point.constraint[f"c{i}"] = {"Dual": dual}
    return results
