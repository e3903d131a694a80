"""The solver of `pyomo.environ.SolverFactory`, which Pyomo calls its legacy interface."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.common.tempfiles import TempfileManager
from pyomo.core import SymbolMap
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.kernel.block import IBlock
from pyomo.opt import OptSolver, ProblemFormat, ResultsFormat, SolverResults

from trsqp_pyomo import _answer, _installation
from trsqp_pyomo._file import File, write, writer_config
from trsqp_pyomo._legacy_results import results_of


class LegacySolver(OptSolver):
    """`OptSolver.solve` reads the keywords, calls the three steps below, and loads the answer."""

    executable = staticmethod(_installation.executable)

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords | {"type": "trsqp"})
        self._valid_problem_formats = [ProblemFormat.nl]
        self._valid_result_formats = {ProblemFormat.nl: [ResultsFormat.sol]}
        self.set_problem_format(ProblemFormat.nl)
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)
        self.config = ConfigDict()  # IDAES sets the writer's options here
        self.config.declare("writer_config", writer_config(scale_model=False))
        self.config.writer_config.set_value(keywords.get("writer_config"))

    def _default_results_format(self, _: ProblemFormat) -> ResultsFormat:
        return ResultsFormat.sol

    def _get_version(self) -> tuple[int, ...]:
        return (*_installation.version(), 0)

    def solve(self, model: Any, *, keepfiles: bool = False, **keywords: Any) -> SolverResults:
        self._keepfiles = keepfiles
        TempfileManager.push()
        try:
            results = super().solve(model, **keywords)
            self._answer.raise_interrupt(results)
        finally:
            for name in ("_source", "_answer"):  # they would keep the model alive
                self.__dict__.pop(name, None)
            TempfileManager.pop(remove=not keepfiles)
        return results

    def _convert_problem(self, models: Any, *_: Any, **keywords: Any) -> tuple[Any, ...]:
        (model,) = models
        if isinstance(model, str):
            self._source: File | Path = Path(model)
            return (model,), ProblemFormat.nl, None
        config = self.config.writer_config(keywords.pop("writer_config", {}))(keywords)
        path = Path(TempfileManager.create_tempfile(suffix=".pyomo.nl"))
        for suffix in (".row", ".col") * config.symbolic_solver_labels:
            TempfileManager.add_tempfile(str(path.with_suffix(suffix)), exists=False)
        self._source = write(model, path, config)
        symbols = _symbols(self._source)
        if isinstance(model, IBlock):
            setattr(model, "._symbol_maps", {id(symbols): symbols})
        else:
            _solutions(model).add_symbol_map(symbols)
        return (str(path),), ProblemFormat.nl, id(symbols)

    def _apply_solver(self) -> Bunch:
        options, logs = dict(self.options), [sys.stdout] * bool(self._tee)
        if self._keepfiles:
            print(f"Solver problem file: {self._problem_files[0]}")
        if self._timelimit:
            options.setdefault("max_wall_time", self._timelimit)
        with ExitStack() as stack:
            if self._log_file is not None:
                logs.append(stack.enter_context(open(self._log_file, "w", encoding="utf-8")))
            self._answer = _answer.solve(self._source, options, logs)
        return Bunch(rc=0)

    def _postsolve(self) -> SolverResults:
        return results_of(self._answer, self._suffixes)


def _solutions(block: Any) -> Any:
    """A block that is no model gets its store of solutions when it is first written."""
    if not hasattr(block, "solutions"):
        block.solutions = ModelSolutions(block)
    return block.solutions


def _symbols(file: File) -> SymbolMap:
    """The eliminated variables follow the others. Pyomo loads nothing that has no symbol."""
    info, symbols = file.info, SymbolMap()
    variables = [*info.variables, *(variable for variable, _ in info.eliminated_vars)]
    for letter, parts in {"v": variables, "c": info.constraints, "o": info.objectives}.items():
        symbols.addSymbols(
            (part, f"{letter}{i}") for i, part in enumerate(parts) if id(part) not in file.stand_ins
        )
    return symbols
