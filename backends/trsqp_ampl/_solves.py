"""The solves of one model, which share the limits on iterations and time."""

import math
import time
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

import trsqp_ipopt
from trsqp import Result, Status
from trsqp_ampl._arrays import Array
from trsqp_ampl._reader import Model
from trsqp_ampl._solution import Solution
from trsqp_ipopt import Settings

Duals = tuple[Array, Array] | None  # guesses for the rows and the bounds, with AMPL's signs


class Solves:
    """Attributes:
    sense: −1 if a higher objective of a `Solution` is the better.
    iterations: Of all solves so far.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._settings = model, settings
        self.sense, self.iterations = model.sense * settings.sense, 0
        self._wall, self._cpu = time.perf_counter(), time.process_time()

    def only(self, problem: Any, start: Array, duals: Duals) -> Solution:
        """With the whole of the limits."""
        return self._run(problem, start, self._settings, duals)

    def another(self, problem: Any, start: Array, duals: Duals, patience: float) -> Solution:
        """With what is left of the limits. It has stalled after `patience` iterations."""
        settings, options = self._settings, self._settings.options
        wall, cpu = time.perf_counter() - self._wall, time.process_time() - self._cpu
        left = options.max_iterations - self.iterations
        options = replace(
            options,
            max_iterations=int(min(left, patience)),
            max_seconds=options.max_seconds and max(math.ulp(0), options.max_seconds - wall),
        )
        settings = replace(
            settings, options=options, max_cpu_seconds=settings.max_cpu_seconds - cpu
        )
        found = self._run(problem, start, settings, duals)
        is_stalled = found.status is Status.ITERATION_LIMIT and patience < left
        return replace(found, status=Status.STALLED) if is_stalled else found

    def _run(self, problem: Any, start: Array, settings: Settings, duals: Duals) -> Solution:
        sign = -self._model.sense
        guess = duals and SimpleNamespace(
            multipliers=sign * duals[0], bound_multipliers=sign * duals[1]
        )
        try:
            result, _ = trsqp_ipopt.solve(problem, start, settings, warm_start=guess)
        except KeyboardInterrupt as interrupt:
            if "result" in (held := vars(interrupt)):
                held["result"] = self._solution(held["result"])
            raise
        return self._solution(result)

    def _solution(self, result: Result) -> Solution:
        self.iterations += result.nit
        model = self._model
        duals = -model.sense * result.bound_multipliers
        sides = self._settings.sense * result.bound_multipliers
        return Solution(
            status=result.status,
            message=result.message,
            x=result.x,
            objective=model.sense * result.fun,
            duals=-model.sense * result.multipliers[: model.header.rows],
            lower_duals=np.where(sides < 0, duals, 0.0),
            upper_duals=np.where(sides > 0, duals, 0.0),
            iterations=self.iterations,
            _header=model.header,
            _is_shown=True,
            _result=result,
        )
