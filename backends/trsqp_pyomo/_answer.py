"""The solve of a written model, and its answer in the model's own terms."""

import io
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from pyomo.core import value
from pyomo.core.expr import replace_expressions

import trsqp_ampl
from trsqp_ampl import Solution
from trsqp_ipopt import ending
from trsqp_pyomo._file import File


@dataclass(frozen=True)
class Answer:
    """Attributes:
    solution: In the file's order, but unscaled.
    file: None if the user wrote the file.
    interrupt: Ctrl-C, to be raised again when the model holds the point reached.
    """

    solution: Solution
    file: File | None
    seconds: float
    interrupt: KeyboardInterrupt | None

    @property
    def code(self) -> int:
        """AMPL's `solve_result_num`."""
        return ending(self.solution.status).ampl_code

    @property
    def bound_duals(self) -> dict[str, np.ndarray]:
        """By the names of their suffixes."""
        lower, upper = self.solution.lower_duals, self.solution.upper_duals
        return {"ipopt_zL_out": lower, "ipopt_zU_out": upper, "rc": lower + upper}

    @cached_property
    def eliminated(self) -> list[tuple[Any, float]]:
        """The variables that the writer's presolve left out, with their values."""
        if self.file is None or not (info := self.file.info).eliminated_vars:
            return []
        values = dict(zip(map(id, info.variables), self.solution.x.tolist(), strict=True))
        for variable, expression in info.eliminated_vars:
            values[id(variable)] = value(replace_expressions(expression, values))
        return [(variable, values[id(variable)]) for variable, _ in info.eliminated_vars]

    def raise_interrupt(self, results: Any) -> None:
        if self.interrupt is not None:
            vars(self.interrupt)["result"] = results
            raise self.interrupt


def solve(source: File | Path, options: Mapping[str, Any], logs: Sequence[TextIO]) -> Answer:
    """Without `logs` it prints nothing."""
    file, path = (source, source.path) if isinstance(source, File) else (None, source)
    names: dict[str, Any] = {}
    if file is not None:
        names["row_name"] = lambda i: file.name(file.info.constraints[i])
        names["variable_name"] = lambda i: file.name(file.info.variables[i])
    options = {**options, "print_level": options.get("print_level", 5) if logs else 0}
    started, interrupt = time.perf_counter(), None
    try:
        with ExitStack() as stack:
            if logs:
                stack.enter_context(redirect_stdout(_Tee(logs)))
            solution = trsqp_ampl.solve(path, options, **names)
    except KeyboardInterrupt as caught:
        if not hasattr(caught, "result"):
            raise
        solution, interrupt = caught.result, caught
    if file is not None and file.info.scaling:
        solution = _unscaled(solution, file.info.scaling)
    return Answer(solution, file, time.perf_counter() - started, interrupt)


def _unscaled(solution: Solution, scaling: Any) -> Solution:
    objective = scaling.objectives[0] if scaling.objectives else 1
    variables = np.array(scaling.variables, float)
    duals = np.array([solution.lower_duals, solution.upper_duals]) * variables / objective
    lower, upper = np.where(variables < 0, duals[::-1], duals)
    return replace(
        solution,
        x=solution.x / variables,
        objective=solution.objective / objective,
        duals=solution.duals * scaling.constraints / objective,
        lower_duals=lower,
        upper_duals=upper,
    )


class _Tee(io.TextIOBase):
    """Pyomo's `TeeStream` would start a thread."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return len(text)
