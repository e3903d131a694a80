"""A solve with what IPOPT's options add: maximisation, and a limit on processor time."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

import trsqp
from trsqp_ipopt._endings import Ending, ending
from trsqp_ipopt._options import Settings


def solve(
    problem: trsqp.Problem,
    x0: np.ndarray,
    settings: Settings,
    *,
    callback: Callable[[trsqp.Result], bool] | None = None,
    warm_start: Any = None,
) -> tuple[trsqp.Result, Ending]:
    """As `trsqp.solve`. The message is printed only as the end of the table of iterations.

    At a maximum too, results hold the stated f, and ∇f + Jᵀ multipliers + bound_multipliers = 0.
    There the multipliers of upper bounds are negative, as IPOPT's are.

    Args:
        problem: Its bounds are those that `settings` has read.
        x0, warm_start: As in `trsqp.solve`.
        settings: From `read_options`.
        callback: Called at the start and after each iteration. It returns True to stop.
    """
    deadline = time.process_time() + settings.max_cpu_seconds
    signed = _negated if settings.sense < 0 else lambda same: same
    minimised = _Negated(problem) if settings.sense < 0 else problem
    solver = trsqp.Solver(minimised, options=settings.options)

    def should_stop(state: trsqp.State) -> bool:
        if callback is not None and callback(signed(solver.result(state))):
            return True
        if state.status is None and time.process_time() >= deadline:
            raise _Overdue(state)
        return False

    try:
        start = solver.init(x0, warm_start=signed(warm_start))
        is_stopped = should_stop(start)
        result = solver.result(start) if is_stopped else solver.run(start, callback=should_stop)
    except _Overdue as overdue:
        # With no time left, the solver itself ends the solve and words the message.
        no_time = replace(settings.options, max_seconds=math.ulp(0), verbose=False, progress=False)
        result = trsqp.Solver(minimised, options=no_time).run(*overdue.args)
        if settings.options.verbose:
            print(result.message)
        return signed(result), ending(result.status, is_cpu_time=True)
    except KeyboardInterrupt as interrupt:
        if "result" in vars(interrupt):
            vars(interrupt)["result"] = signed(vars(interrupt)["result"])
        raise
    return signed(result), ending(result.status)


class _Overdue(Exception):
    """It carries the state reached."""


class _Negated:
    """The problem with -f for f."""

    def __init__(self, problem: Any) -> None:
        self._problem, self.is_negated = problem, not getattr(problem, "is_negated", False)
        self.constraints, self.jacobian = problem.constraints, problem.jacobian
        if (hessian := getattr(problem, "hessian", None)) is not None:
            self.hessian = lambda x, multipliers: -hessian(x, -multipliers)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def objective(self, x: np.ndarray) -> float:
        return -self._problem.objective(x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return -self._problem.gradient(x)


def _negated(found: Any) -> Any:
    """A result or a guess of the multipliers, for -f in place of f."""
    if found is None:
        return None
    duals = {"multipliers": -found.multipliers, "bound_multipliers": -found.bound_multipliers}
    if not isinstance(found, trsqp.Result):
        return SimpleNamespace(**duals)
    history = type(found.history)(replace(record, fun=-record.fun) for record in found.history)
    return replace(found, fun=-found.fun, gradient=-found.gradient, history=history, **duals)
