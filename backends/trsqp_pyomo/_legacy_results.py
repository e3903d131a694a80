"""An answer in the form from which Pyomo's legacy interface loads a model."""

import re
from collections.abc import Collection

from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from trsqp_pyomo._answer import Answer

# By AMPL's code. With no status for the solution, the model keeps its values.
ENDINGS = {
    0: (TerminationCondition.optimal, SolutionStatus.optimal),
    200: (TerminationCondition.infeasible, SolutionStatus.infeasible),
    300: (TerminationCondition.unbounded, None),
    400: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    401: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    402: (TerminationCondition.userInterrupt, SolutionStatus.stoppedByLimit),
    500: (TerminationCondition.minStepLength, SolutionStatus.unsure),
    501: (TerminationCondition.error, None),
}
FAILURE = TerminationCondition.error, SolutionStatus.unsure


def results_of(answer: Answer, suffixes: Collection[str]) -> SolverResults:
    def is_wanted(name: str) -> bool:
        return any(re.match(pattern, name) for pattern in suffixes)  # as Pyomo's reader does

    results, (condition, quality) = SolverResults(), ENDINGS.get(answer.code, FAILURE)
    solver, solution = results.solver, answer.solution
    solver.name, solver.message, solver.termination_condition = "trsqp", solution.message, condition
    # Pyomo logs the message of a warning. For an error it raises, and drops the message.
    solver.status = SolverStatus.warning if answer.code else SolverStatus.ok
    solver.id, solver.time, solver.iterations = answer.code, answer.seconds, solution.iterations
    vars(results)["report"] = solution.report  # as an entry, it would be written with the others
    results.problem.number_of_variables = solution.x.size
    results.problem.number_of_constraints = solution.duals.size
    if quality is None:
        return results
    point = results.solution.add()
    point.status, point.message = quality, solution.message
    columns = {"Value": solution.x} | {k: v for k, v in answer.bound_duals.items() if is_wanted(k)}
    for i, values in enumerate(zip(*(column.tolist() for column in columns.values()), strict=True)):
        point.variable[f"v{i}"] = dict(zip(columns, values, strict=True))
    for i, (_, value) in enumerate(answer.eliminated, start=solution.x.size):
        point.variable[f"v{i}"] = {"Value": value}
    if is_wanted("dual"):
        for i, dual in enumerate(solution.duals.tolist()):
            point.constraint[f"c{i}"] = {"Dual": dual}
    return results
