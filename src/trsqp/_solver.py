"""The solver as its users hold it."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from trsqp._arrays import Given, full_precision, to_host
from trsqp._driver import controller, ending
from trsqp._driver.answer import Answer, better
from trsqp._driver.ending import Decision
from trsqp._driver.guess import Guess
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method, Outcome
from trsqp._driver.start import Experience, first_iterate, start
from trsqp._models.model import StartModel
from trsqp._options import Options
from trsqp._problem.checks import as_start
from trsqp._problem.errors import BudgetSpent
from trsqp._problem.evaluator import Evaluator, require_methods
from trsqp._problem.names import Names
from trsqp._problem.protocol import Problem
from trsqp._results import checkpoint
from trsqp._results.display import Display
from trsqp._results.record import History, Iteration
from trsqp._results.result import Result, result_of
from trsqp._results.state import State
from trsqp._status import Status

Callback = Callable[[State], object]

DEFAULTS = Options()
VERDICTS = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.EVALUATION_LIMIT)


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

    _aim: float | None = None  # for the residuals in the user's units, as far as they readily go

    def __init__(self, problem: Problem, *, options: Options = DEFAULTS) -> None:
        require_methods(problem)
        if not isinstance(options, Options):
            raise TypeError(f"options is {options!r}; pass trsqp.Options(name=value, ...)")
        self._problem, self._options = problem, options

    def init(self, x0: Given, *, warm_start: Any = None) -> State:
        """The state at `x0`, or at the nearest point within the bounds."""
        started, x = time.perf_counter(), as_start(x0)
        evaluator = Evaluator.of(self._problem, x)
        evaluator.budget = max(1, self._budget)
        Names.of(self._problem)
        if isinstance(warmth := _warmth(warm_start), Experience):
            evaluator.assumed_rows = warmth.shape[0]
        elif warmth is not None and warmth.multipliers is not None:
            evaluator.assumed_rows = math.prod(np.shape(warmth.multipliers))
        with np.errstate(all="ignore"), full_precision(x):
            iterate = start(evaluator, self._options, x, warmth)
            evaluator.budget = self._budget
            failure = None if iterate.model.is_defined else evaluator.failure
            method = Method(evaluator, self._options, iterate.model.setting, self._aim)
            decision = Decision(iterate, Status.NON_FINITE, Answer(iterate.model.kkt))
            try:
                if iterate.model.is_defined:
                    iterate = iterate._replace(best=better(method, None, iterate.model.kkt))
                    decision = ending.at_start(method, iterate)
                elif evaluator.has_run_out:
                    raise BudgetSpent
            except BudgetSpent:
                decision = _out_of_budget(method, iterate)
            state = self._state(method, decision, None, None, started)
            return self._limited(replace(state, _failure=repr(failure) if failure else None))

    def step(self, state: State) -> State:
        """One iteration. A state that has ended, under these options too, comes back as it is."""
        state = self._limited(state)
        if state.status is not None:
            return state
        started, method = time.perf_counter(), self._method(state)
        iterate, outcome = state._iterate, None
        with np.errstate(all="ignore"), full_precision(iterate.model.weights):
            try:
                first = iterate
                if isinstance(iterate.model, StartModel):
                    first = first_iterate(method, iterate)  # type: ignore[assignment]
                if first is None:
                    decision = Decision(iterate, Status.NON_FINITE, Answer(iterate.model.kkt))
                else:
                    iterate = (outcome := method.advance(first)).iterate
                    decision = controller.after(method, first.model, outcome)
            except BudgetSpent:
                decision = _out_of_budget(method, iterate)
            return self._limited(self._state(method, decision, outcome, state, started))

    def run(self, state: State, *, callback: Callback | None = None) -> Result:
        """Step until the solve ends.

        Raises:
            KeyboardInterrupt: On Ctrl-C, with the last iteration as its `state` and `result`.
        """
        return self.result(self._finish(state, callback))

    def result(self, state: State) -> Result:
        """The result at any state. One that is still running counts as stopped by the caller."""
        if state.status is Status.SUCCESS:
            state = self._limited(state)
        with np.errstate(all="ignore"):
            return result_of(state, state.status or Status.CALLBACK, self._problem)

    def load(self, path: str | os.PathLike[str], *, like: Given = None) -> State:
        """The state that `State.save` wrote. Arrays are NumPy's, or of the same kind as `like`."""
        with np.errstate(all="ignore"):
            saved = checkpoint.load(path, self._problem, self._options, like)
        return self._limited(State(*saved))

    @property
    def _budget(self) -> float:
        """One evaluation is kept back, for the point that the solve returns."""
        return (self._options.max_evaluations or math.inf) - 1

    def _method(self, state: State) -> Method:
        setting = state._iterate.model.setting
        evaluator = Evaluator(
            self._problem, setting.units, setting.bounds, setting.rows, state._counts
        )
        evaluator.latest, evaluator.budget = state._latest, self._budget
        return Method(evaluator, self._options, setting, self._aim)

    def _state(
        self,
        method: Method,
        decision: Decision,
        outcome: Outcome | None,
        previous: State | None,
        started: float,
    ) -> State:
        iterate, status, answer = decision
        answer = answer or Answer(iterate.model.kkt)
        presolve, is_verdict = method.setting.presolve, status in VERDICTS
        if presolve and is_verdict and not presolve.is_exact_at(answer.kkt.point):
            status, answer = Status.STALLED, Answer(answer.kkt, has_curved_row=True)
        if status is not None:
            method.evaluator.finish_at(answer.kkt.point)
        shown = answer if status is Status.SUCCESS else Answer(iterate.model.kkt)
        seconds = time.perf_counter() - started + (previous.record.seconds if previous else 0.0)
        if previous is not None and outcome is None:
            history = previous._history
        else:
            record = _record(iterate, shown, outcome, previous.nit + 1 if previous else 0, seconds)
            history = History(record, previous._history if previous else None)
        counts, latest = method.evaluator.counts, method.evaluator.latest
        return State(status, iterate, history, counts, answer, latest, self._options)

    def _finish(self, state: State, callback: Callback | None) -> State:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback is {callback!r}; it must be a function, or None")
        state = self._limited(state)
        try:
            with Display(self._options, state.record) as display:
                while state.status is None:
                    nit, state = state.nit, self.step(state)
                    if state.nit == nit:
                        break
                    display.show(state.record)
                    if callback is not None and _asks_to_stop(callback, state):
                        state = state if state.status else self._stopped(state)
        except KeyboardInterrupt as interrupt:
            _attach(interrupt, state, self.result(state))
            raise
        if self._options.verbose:
            print(self.result(state).message)
        return state

    def _stopped(self, state: State) -> State:
        evaluator = self._method(state).evaluator
        with np.errstate(all="ignore"):
            evaluator.finish_at(state._answer.kkt.point)
        return replace(
            state, status=Status.CALLBACK, _counts=evaluator.counts, _latest=evaluator.latest
        )

    def _limited(self, state: State) -> State:
        """The state under this solver's options, which may differ from those it was made under."""
        options, status = self._options, state.status
        if status is not None and status is not Status.CALLBACK and state._options is options:
            return state
        if not state._iterate.model.is_defined and status is Status.EVALUATION_LIMIT:
            return self.init(state.x)
        with np.errstate(all="ignore"):
            if status is Status.SUCCESS and not state._is_cut_short and self._passes(state):
                return replace(state, _options=options)
            if status in (*LIMITS, Status.CALLBACK, Status.SUCCESS):
                answer = Answer(state._iterate.model.kkt)
                state = replace(state, status=None, _answer=answer, _is_cut_short=False)
            if state.status is not None:
                return state
            if state.nit >= options.max_iterations:
                return self._at_limit(state, Status.ITERATION_LIMIT)
            if state.record.seconds >= (options.max_seconds or math.inf):
                return self._at_limit(state, Status.TIME_LIMIT)
        return state

    def _at_limit(self, state: State, limit: Status) -> State:
        method = self._method(state)
        try:
            decision = ending.at_limit(method, state._iterate, limit)
        except BudgetSpent:
            decision = _out_of_budget(method, state._iterate)
        ended = self._state(method, decision, None, state, time.perf_counter())
        return replace(ended, _is_cut_short=True)

    def _passes(self, state: State) -> bool:
        method, kkt = self._method(state), state._answer.kkt
        method.evaluator.budget = math.inf
        is_ok = method.checker(state._iterate, is_thorough=True)(kkt.point, kkt.multipliers).ok
        method.evaluator.finish_at(kkt.point)
        return is_ok


def _out_of_budget(method: Method, iterate: Iterate) -> Decision:
    return Decision(iterate, Status.EVALUATION_LIMIT, Answer(ending.best_point(method, iterate)))


def _warmth(warm_start: Any) -> Experience | Guess | None:
    if warm_start is None:
        return None
    if getattr(warm_start, "_experience", None) is not None:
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


def _record(
    iterate: Iterate, shown: Answer, outcome: Outcome | None, nit: int, seconds: float
) -> Iteration:
    model, kkt = iterate.model, shown.kkt
    length = kkt.point.units.length
    return Iteration(
        nit=nit,
        fun=kkt.point.f,
        optimality=kkt.optimality,
        constr_violation=kkt.violation,
        radius=length * iterate.region.radius,
        step_length=length * outcome.attempt.step.length if outcome else 0.0,
        ratio=outcome.attempt.ratio if outcome else 1.0,
        penalty=iterate.region.penalty,
        barrier=model.barrier,
        accepted=outcome.accepted if outcome else True,
        restoring=not model.has_objective,
        seconds=seconds,
    )
