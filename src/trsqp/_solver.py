"""The solver as its users hold it."""

import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from trsqp._arrays import Given, max_norm, to_host
from trsqp._driver import course, signs
from trsqp._driver.guess import Guess
from trsqp._driver.iterate import Iterate
from trsqp._driver.landing import landed
from trsqp._driver.method import Method, Outcome
from trsqp._driver.start import Experience, start
from trsqp._driver.verdict import Tolerances
from trsqp._models.model import Setting
from trsqp._options import Options
from trsqp._problem.checks import as_start
from trsqp._problem.evaluator import Counts, Evaluator, require_methods
from trsqp._problem.optimality import Residuals
from trsqp._problem.protocol import Problem
from trsqp._results import checkpoint
from trsqp._results.display import Display
from trsqp._results.record import History, Iteration
from trsqp._results.result import Result, result_of
from trsqp._results.state import State
from trsqp._status import Status

Callback = Callable[[State], object]

DEFAULTS = Options()
INTERRUPTIONS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.CALLBACK)
FRUITLESS = 3  # steps in a row that end a refinement
GAIN = 0.8  # unless one takes the error below this part of the best


def solve(
    problem: Problem,
    x0: Given,
    *,
    options: Options = DEFAULTS,
    callback: Callback | None = None,
    warm_start: Any = None,
) -> Result:
    """Find a local minimum of `problem`, starting from `x0`.

    Args:
        problem: Any object with the methods of `Problem`.
        x0: A vector. Its array library, dtype and device are those of the whole solve.
        options: Limits, tolerances and the curvature model.
        callback: Called with the `State` after each iteration. To stop the solve, it returns
            True or raises `StopIteration`.
        warm_start: The result of a similar problem, whose curvature and duals are reused.
            `x0` is then usually its `x`. Or any other object with guesses of `multipliers` and
            `bound_multipliers`.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the last iteration as its `state` and `result`.
    """
    solver = Solver(problem, options=options)
    return solver.run(solver.init(x0, warm_start=warm_start), callback=callback)


class Solver:
    """`solve` in parts, for stepping by hand and for checkpoints. All progress is in the states."""

    def __init__(self, problem: Problem, *, options: Options = DEFAULTS) -> None:
        require_methods(problem)
        if not isinstance(options, Options):
            raise TypeError(f"options is {options!r}; pass trsqp.Options(name=value, ...)")
        self._problem, self._options = problem, options

    def init(self, x0: Given, *, warm_start: Any = None) -> State:
        """The state at `x0`, moved inside the bounds."""
        started, x = time.perf_counter(), as_start(x0)
        evaluator = Evaluator.of(self._problem, x)
        with np.errstate(all="ignore"):
            method, iterate = start(evaluator, self._options, x, _warmth(warm_start))
            status: Status | None = Status.NON_FINITE
            if iterate.model.is_defined:
                iterate, status = course.decide(method, iterate)
            answer = _answer(method, iterate, status)
            record = _record(iterate, answer, None, 0, time.perf_counter() - started)
            return self._limited(
                State(status, iterate, History(record), evaluator.counts, answer, self._options)
            )

    def step(self, state: State) -> State:
        """One iteration. A state that has ended, under these options too, comes back as it is."""
        state = self._limited(state)
        if state.status is not None:
            return state
        started, setting = time.perf_counter(), state._iterate.model.setting
        method = self._method(setting, state._counts)
        with np.errstate(all="ignore"):
            outcome = method.advance(state._iterate)
            iterate, status = course.after(method, state._iterate.model, outcome)
            answer = _answer(method, iterate, status)
            seconds = state.record.seconds + time.perf_counter() - started
            history = History(
                _record(iterate, answer, outcome, state.nit + 1, seconds), state._history
            )
            return self._limited(
                State(status, iterate, history, method.evaluator.counts, answer, self._options)
            )

    def _method(self, setting: Setting, counts: Counts) -> Method:
        evaluator = Evaluator(
            self._problem, setting.units, setting.bounds, setting.stated_rows, counts
        )
        return Method(evaluator, self._options, setting)

    def run(self, state: State, *, callback: Callback | None = None) -> Result:
        """Step until the solve ends.

        Raises:
            KeyboardInterrupt: On Ctrl-C, with the last iteration as its `state` and `result`.
        """
        return self.result(self._finish(state, callback))

    def _finish(self, state: State, callback: Callback | None, aim: float | None = None) -> State:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback is {callback!r}; it must be a function, or None")
        state = self._limited(state)
        try:
            with Display(self._options, state.record) as display:
                for state in self._path(state, aim):  # noqa: B020
                    display.show(state.record)
                    if callback is not None and _asks_to_stop(callback, state):
                        state = state if state.status else replace(state, status=Status.CALLBACK)
                        break
        except KeyboardInterrupt as interrupt:
            _attach(interrupt, state, self.result(state))
            raise
        if self._options.verbose:
            print(self.result(state).message)
        return state

    def _path(self, state: State, aim: float | None) -> Iterator[State]:
        while state.status is None:
            yield (state := self.step(state))
        if aim is not None and state.status is Status.SUCCESS:
            yield from self._refinements(state, aim)

    def _refinements(self, solved: State, aim: float) -> list[State]:
        """Further steps, towards absolute residuals of `aim`. They never cost the success."""
        is_exhausted = signs.is_exhausted(solved._iterate.progress)
        if is_exhausted or max(solved.optimality, solved.constr_violation) <= aim:
            return []
        steepest = max(1.0, max_norm(self.result(solved).gradient))
        tighter = replace(self._options, optimality_tol=aim / steepest, feasibility_tol=aim)
        solver, path, best = Solver(self._problem, options=tighter), [solved], 0
        while len(path) <= best + FRUITLESS:
            if (state := solver.step(path[-1])).nit == path[-1].nit:
                break
            path.append(state)
            gain = _error(state._iterate.model.kkt) < GAIN * _error(path[best]._iterate.model.kkt)
            if (gain or state.status is Status.SUCCESS) and self._passes(state):
                best = len(path) - 1
        if not best:
            return []
        last = self._concluded(path[best])
        is_better = _error(last._answer) < _error(solved._answer)
        return [*path[1:best], last] if is_better else []

    def _concluded(self, state: State) -> State:
        """As a success. The state passes the test, but was made under other options."""
        method = self._method(state._iterate.model.setting, state._counts)
        with np.errstate(all="ignore"):
            answer = landed(method, state._iterate)
            record = replace(state.record, **_figures(answer))
        history, counts = History(record, state._history.earlier), method.evaluator.counts
        return State(Status.SUCCESS, state._iterate, history, counts, answer, self._options)

    def result(self, state: State) -> Result:
        """The result at any state. One that is still running counts as stopped by the caller."""
        if state.status is Status.SUCCESS:
            state = self._limited(state)
        tolerances = Tolerances.of(self._options, state._iterate.model.weights)
        with np.errstate(all="ignore"):
            return result_of(state, state.status or Status.CALLBACK, tolerances)

    def load(self, path: str | os.PathLike[str], *, like: Given = None) -> State:
        """The state that `State.save` wrote. Arrays are NumPy's, or of the same kind as `like`."""
        with np.errstate(all="ignore"):
            status, iterate, history, counts = checkpoint.load(
                path, self._problem, self._options, like
            )
            answer = _answer(self._method(iterate.model.setting, counts), iterate, status)
            return self._limited(State(status, iterate, history, counts, answer))

    def _limited(self, state: State) -> State:
        """The state under this solver's options, which may differ from those it was made under."""
        options, status = self._options, state.status
        is_void = status is Status.SUCCESS and (
            state._is_unpolished or not (state._judged_by is options or self._passes(state))
        )
        if not (status is None or status in INTERRUPTIONS or is_void):
            return state
        status = None
        if state.nit >= options.max_iterations:
            status = Status.ITERATION_LIMIT
        elif state.record.seconds >= (options.max_seconds or math.inf):
            status = Status.TIME_LIMIT
        if is_unpolished := status is not None and self._passes(state):
            status = Status.SUCCESS
        if status is state.status:
            return state
        return replace(state, status=status, _is_unpolished=is_unpolished)

    def _passes(self, state: State) -> bool:
        model = state._iterate.model
        verdict = state._iterate.verdict(Tolerances.of(self._options, model.weights))
        with np.errstate(all="ignore"):
            return verdict.passes and not model.point.is_rough


def _warmth(warm_start: Any) -> Experience | Guess | None:
    if warm_start is None:
        return None
    if isinstance(warm_start, Result):
        return warm_start._experience
    if all(hasattr(warm_start, name) for name in Guess._fields):
        return Guess(warm_start.multipliers, warm_start.bound_multipliers)
    raise TypeError(
        f"warm_start is a {type(warm_start).__name__}; pass an earlier trsqp.Result, or any object "
        "with the attributes multipliers and bound_multipliers"
    )


def _asks_to_stop(callback: Callback, state: State) -> bool:
    try:
        answer = callback(state)
    except StopIteration:
        return True
    # A callback that ends in, say, file.write(...) returns a count without meaning to stop.
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    return is_boolean and bool(answer)


def _attach(interrupt: KeyboardInterrupt, state: State, result: Result) -> None:
    """The interrupt goes on, so that it also ends a loop of solves."""
    vars(interrupt).update(state=state, result=result)
    x = np.array2string(to_host(result.x), separator=", ", precision=12, threshold=50)
    interrupt.add_note(
        f"trsqp had reached fun = {result.fun:.10g} after {result.nit} iterations, at x = {x}.\n"
        "This exception's `result` has the rest; at a prompt, that is sys.last_value.result."
    )


def _error(kkt: Residuals) -> float:
    """Unlike `optimality`, it has no floor at the error of finite differences."""
    with np.errstate(all="ignore"):
        return max(kkt.error, kkt.violation)


def _figures(answer: Residuals) -> dict[str, Any]:
    return {
        "fun": answer.point.f,
        "optimality": answer.optimality,
        "constr_violation": answer.violation,
    }


def _answer(method: Method, iterate: Iterate, status: Status | None) -> Residuals:
    return landed(method, iterate) if status is Status.SUCCESS else iterate.model.kkt


def _record(
    iterate: Iterate, answer: Residuals, outcome: Outcome | None, nit: int, seconds: float
) -> Iteration:
    model, length = iterate.model, answer.point.units.length
    return Iteration(
        nit=nit,
        **_figures(answer),
        radius=length * iterate.region.radius,
        step_length=length * outcome.attempt.step.length if outcome else 0.0,
        ratio=outcome.attempt.ratio if outcome else 1.0,
        penalty=iterate.region.penalty,
        barrier=model.barrier,
        accepted=outcome.accepted if outcome else True,
        restoring=not model.has_objective,
        seconds=seconds,
    )
