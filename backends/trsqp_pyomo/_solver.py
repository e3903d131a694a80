"""The solver plug-in. Pyomo's own writer flattens the model, as it does for IPOPT."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.tee import TeeStream, capture_output
from pyomo.common.tempfiles import TempfileManager
from pyomo.core.kernel.block import IBlock
from pyomo.opt import OptSolver, ProblemFormat, ResultsFormat, SolverFactory, SolverResults

import trsqp_ampl
from trsqp_pyomo._results import results_of


@SolverFactory.register("trsqp", doc="Trust-region SQP for smooth nonlinear problems")
class Solver(OptSolver):
    """`OptSolver.solve` reads the keywords, calls the three steps below, and loads the answer."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords | {"type": "trsqp"})
        self._valid_problem_formats = [ProblemFormat.nl]
        self._valid_result_formats = {ProblemFormat.nl: [ResultsFormat.sol]}
        self.set_problem_format(ProblemFormat.nl)
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)

    def _default_results_format(self, _: ProblemFormat) -> ResultsFormat:
        return ResultsFormat.sol

    def _get_version(self) -> tuple[int, ...]:
        return (*(int(part) for part in metadata.version("trsqp").split(".")[:3]), 0)

    def solve(self, model: Any, *, keepfiles: bool = False, **keywords: Any) -> SolverResults:
        self._model, self._keepfiles = model, keepfiles
        self._interrupt: KeyboardInterrupt | None = None
        TempfileManager.push()
        try:
            results = super().solve(model, **keywords)
        finally:
            self._model = None
            TempfileManager.pop(remove=not keepfiles)
        if self._interrupt is not None:  # the model now holds the point reached
            vars(self._interrupt)["result"] = results
            raise self._interrupt
        return results

    def _apply_solver(self) -> Bunch:
        (path,), options = self._problem_files, dict(self.options)
        if self._keepfiles:
            print(f"Solver problem file: {path}")
        if self._timelimit:
            options.setdefault("max_wall_time", self._timelimit)
        is_read = self._tee or self._log_file is not None
        options["print_level"] = options.get("print_level", 5) if is_read else 0
        started = time.perf_counter()
        try:
            with self._log():
                self._solution = trsqp_ampl.solve(
                    path, options, row_name=self._names("c"), variable_name=self._names("v")
                )
        except KeyboardInterrupt as interrupt:
            if not hasattr(interrupt, "result"):
                raise
            self._solution, self._interrupt = interrupt.result, interrupt
        self._seconds = time.perf_counter() - started
        return Bunch(rc=0)

    def _postsolve(self) -> SolverResults:
        return results_of(self._solution, self._suffixes, self._seconds)

    def _names(self, prefix: str) -> Callable[[int], str] | None:
        if (model := self._model) is None or isinstance(model, str):  # the path of an .nl file
            return None
        maps = (
            getattr(model, "._symbol_maps")
            if isinstance(model, IBlock)
            else model.solutions.symbol_map
        )
        return lambda i: maps[self._smap_id].bySymbol[f"{prefix}{i}"].name

    @contextmanager
    def _log(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._log_file is not None:
                file = stack.enter_context(open(self._log_file, "w", encoding="utf-8"))
                stack.enter_context(capture_output(TeeStream(file, *[sys.stdout] * self._tee)))
            yield
