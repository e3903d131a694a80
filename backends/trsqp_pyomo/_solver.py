"""The solver of the factory in `pyomo.contrib.solver`."""

import datetime
import io
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo.common.tempfiles import TempfileManager
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from trsqp_pyomo import _answer, _installation
from trsqp_pyomo._answer import Answer
from trsqp_pyomo._file import write, writer_config
from trsqp_pyomo._loader import Loader

# By AMPL's code
ENDINGS = {
    0: (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    200: (TerminationCondition.locallyInfeasible, SolutionStatus.infeasible),
    300: (TerminationCondition.unbounded, SolutionStatus.noSolution),
    400: (TerminationCondition.iterationLimit, SolutionStatus.unknown),
    401: (TerminationCondition.maxTimeLimit, SolutionStatus.unknown),
    402: (TerminationCondition.interrupted, SolutionStatus.unknown),
    500: (TerminationCondition.minStepLength, SolutionStatus.unknown),
    501: (TerminationCondition.error, SolutionStatus.noSolution),
}
FAILURE = TerminationCondition.error, SolutionStatus.unknown


class Solver(SolverBase):
    CONFIG = SolverConfig()
    CONFIG.declare("writer_config", writer_config(scale_model=True))

    executable = staticmethod(_installation.executable)

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return _installation.version()

    def solve(self, model: Any, **keywords: Any) -> Results:
        results, started, log = Results(), time.perf_counter(), io.StringIO()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        results.solver_config = config = self.config(value=keywords, preserve_implicit=True)
        results.timing_info.timer = config.timer = config.timer or HierarchicalTimer()
        StaleFlagManager.mark_all_as_stale()
        answer = _solved(model, config, log)
        solution = answer.solution
        results.solver_name, results.solver_version = self.name, self.version()
        results.termination_condition, results.solution_status = ENDINGS.get(answer.code, FAILURE)
        results.solver_log, results.extra_info.solver_message = log.getvalue(), solution.message
        results.extra_info.iteration_count = solution.iterations
        vars(results)["report"] = solution.report  # as an entry, it would be shown and copied
        has_point = results.solution_status is not SolutionStatus.noSolution
        results.solution_loader = Loader(model, answer, has_point=has_point)
        if not answer.code and answer.file and answer.file.info.objectives:
            results.incumbent_objective = solution.objective
        if answer.code and config.raise_exception_on_nonoptimal_result and not answer.interrupt:
            raise NoOptimalSolutionError(f"{solution.message}\n{NoOptimalSolutionError()}")
        if config.load_solutions:
            if not has_point:
                raise NoSolutionError(solution.message)
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - started
        answer.raise_interrupt(results)
        return results


def _solved(model: Any, config: Any, log: io.StringIO) -> Answer:
    options = {"print_level": 5 if config.tee else 1} | config.solver_options.value()
    if config.time_limit is not None:
        options["max_wall_time"] = max(config.time_limit, math.ulp(0))
    writer = config.writer_config({"symbolic_solver_labels": config.symbolic_solver_labels})
    with TempfileManager.new_context() as files:
        folder = Path(config.working_dir or files.mkdtemp())
        folder.mkdir(parents=True, exist_ok=True)
        descriptor, path = files.mkstemp(suffix=".nl", dir=str(folder), delete=False)
        os.close(descriptor)
        with _timed(config.timer, "write_nl_file"):
            file = write(model, Path(path), writer)
        with _timed(config.timer, "solve"):
            return _answer.solve(file, options, [log, *config.tee])


@contextmanager
def _timed(timer: HierarchicalTimer, name: str) -> Iterator[None]:
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)
