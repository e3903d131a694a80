"""A solve between two iterations."""

import os
from dataclasses import dataclass

import numpy as np

from trsqp._arrays import Array, Given
from trsqp._cached import cached_property
from trsqp._driver.answer import Answer
from trsqp._driver.iterate import Iterate
from trsqp._options import Options
from trsqp._problem.evaluator import Counts, lend
from trsqp._problem.residuals import Residuals
from trsqp._results import checkpoint
from trsqp._results.record import History, Iteration
from trsqp._status import Status


@dataclass(frozen=True, repr=False, eq=False)
class State:
    """Made by a `Solver`, and never changed: an old state can be kept, and stepped again.

    Attributes:
        status: Why the solve ended here, or None while it is running.
    """

    status: Status | None
    _iterate: Iterate
    _history: History
    _counts: Counts
    _answer: Answer  # the iterate, until the solve ends
    _latest: Array | None  # where the functions last ran, in the iterate's units
    _options: Options | None = None  # under these, the status needs no second look
    _is_cut_short: bool = False  # by a limit, so that even a success may go on under a higher one
    _failure: str | None = None  # the `EvaluationError` that left the start undefined

    @cached_property
    def _kkt(self) -> Residuals:
        """The answer's residuals, for the problem as stated."""
        presolve, kkt = self._iterate.model.setting.presolve, self._answer.kkt
        with np.errstate(all="ignore"):
            return presolve.restored(kkt) if presolve else kkt

    @property
    def record(self) -> Iteration:
        """The figures of the iteration that led here."""
        return self._history.latest

    @property
    def x(self) -> Given:
        return self._answer.kkt.point.x * self._answer.kkt.point.units.scale

    @property
    def multipliers(self) -> Given:
        return lend(self._kkt.multipliers)

    @property
    def fun(self) -> float:
        return self._answer.kkt.point.f

    @property
    def nit(self) -> int:
        return self.record.nit

    @property
    def optimality(self) -> float:
        return self._kkt.optimality

    @property
    def constr_violation(self) -> float:
        return self._kkt.violation

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `Solver.load`. The file is replaced whole or not at all."""
        status, answer = (None, None) if self._is_cut_short else (self.status, self._answer)
        parts = self._iterate, self._history, self._counts, answer, self._latest
        checkpoint.save(path, checkpoint.Saved(status, *parts))

    def __repr__(self) -> str:
        status = "running" if self.status is None else self.status.name
        return (
            f"<State {status}: nit={self.nit}, fun={self.fun:.8g}, "
            f"optimality={self.optimality:.2g}, constr_violation={self.constr_violation:.2g}>"
        )
