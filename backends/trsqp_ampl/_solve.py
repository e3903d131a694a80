"""Solve an `.nl` file."""

import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import trsqp_ipopt
from trsqp import Result, Status
from trsqp_ampl._arrays import Array
from trsqp_ampl._complementarity import Search
from trsqp_ampl._names import Name, named_message
from trsqp_ampl._pairs import Pairs
from trsqp_ampl._problem import Problem
from trsqp_ampl._reader import Model
from trsqp_ampl._solution import Solution
from trsqp_ampl._statement import stated, with_scales
from trsqp_ipopt import Settings


def solve(
    path: str | os.PathLike[str],
    options: Mapping[str, Any] | None = None,
    *,
    row_name: Name | None = None,
    variable_name: Name | None = None,
) -> Solution:
    """Solve the model in a text or binary `.nl` file.

    Args:
        path: The file.
        options: IPOPT's options, and the fields of `trsqp.Options`.
        row_name, variable_name: What messages call the constraint or variable at an index. By
            default, its line of the `.row` or `.col` file beside the model.

    Raises:
        ValueError: If the file is damaged, or has integer variables or another unsupported part.
        KeyboardInterrupt: On Ctrl-C, with the `Solution` reached as its `result`.
    """
    settings = trsqp_ipopt.read_options(options or {})
    model, problem = stated(Path(path), settings, row_name, variable_name)
    solution = _crossed(model, problem) or _solved(model, problem, with_scales(settings, model))
    if settings.prints_message and not (settings.options.verbose and solution._is_shown):
        print(solution.message)
    return solution


def _solved(model: Model, problem: Problem, settings: Settings) -> Solution:
    solves = _Solves(model, settings)
    if model.partners.max(initial=-1) >= 0:
        pairs = Pairs(problem, model.partners)
        if pairs.rows.size:
            search = Search(problem, pairs, solves.run, model.sense * settings.sense)
            return replace(search.solve(model.start), iterations=solves.iterations)
        problem.constraint_bounds = pairs.constraint_bounds
    guess = None
    # AMPL sends its last duals unasked.
    if settings.starts_warm and (model.duals.any() or model.bound_duals.any()):
        rows, bounds = -model.sense * model.duals, -model.sense * model.bound_duals
        guess = SimpleNamespace(multipliers=rows, bound_multipliers=bounds)
    return solves.run(problem, model.start, guess)


class _Solves:
    """The solves of one model. They share the limits on iterations and time."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._settings, self.iterations = model, settings, 0
        self._started, self._count = (time.perf_counter(), time.process_time()), 0

    def run(self, problem: Any, start: Array, guess: Any = None) -> Solution:
        settings = self._remaining() if self._count else self._settings
        self._count += 1
        try:
            result, _ = trsqp_ipopt.solve(problem, start, settings, warm_start=guess)
        except KeyboardInterrupt as interrupt:
            if "result" in (held := vars(interrupt)):
                held["result"] = self._solution(problem, held["result"])
            raise
        return self._solution(problem, result)

    def _remaining(self) -> Settings:
        settings, options = self._settings, self._settings.options
        wall, cpu = np.subtract((time.perf_counter(), time.process_time()), self._started).tolist()
        left = replace(
            options,
            max_iterations=max(0, options.max_iterations - self.iterations),
            max_seconds=options.max_seconds and max(math.ulp(0), options.max_seconds - wall),
        )
        return replace(settings, options=left, max_cpu_seconds=settings.max_cpu_seconds - cpu)

    def _solution(self, problem: Any, result: Result) -> Solution:
        self.iterations += result.nit
        model, message = self._model, named_message(result, problem)
        duals = -model.sense * result.bound_multipliers
        sides = self._settings.sense * result.bound_multipliers
        return Solution(
            status=result.status,
            message=message,
            x=result.x,
            objective=model.sense * result.fun,
            duals=-model.sense * result.multipliers[: model.header.rows],
            lower_duals=np.where(sides < 0, duals, 0.0),
            upper_duals=np.where(sides > 0, duals, 0.0),
            iterations=self.iterations,
            _header=model.header,
            _is_shown=message == result.message,
        )


def _crossed(model: Model, problem: Problem) -> Solution | None:
    """The end of a model in which some pair of limits admits no number."""
    for (low, high), names in zip(
        (problem.bounds, problem.constraint_bounds), problem.names, strict=True
    ):
        for i in ((low > high) | (low == np.inf) | (high == -np.inf)).nonzero()[0].tolist():
            reason = f"{names[i]} has the limits {low[i]:g} and {high[i]:g}, which cross"
            return Solution(
                status=Status.INFEASIBLE,
                message=f"Infeasible: {reason}.",
                x=model.start,
                objective=np.nan,
                duals=np.zeros_like(model.duals),
                lower_duals=np.zeros_like(model.start),
                upper_duals=np.zeros_like(model.start),
                iterations=0,
                _header=model.header,
            )
    return None
