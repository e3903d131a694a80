"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trsqp._arrays import Given
from trsqp._driver.guess import Guess
from trsqp._driver.start import Experience
from trsqp._problem.evaluator import lend
from trsqp._results.message import message
from trsqp._results.plot import plot
from trsqp._results.record import Iteration
from trsqp._results.report import Ending, Report
from trsqp._results.state import State
from trsqp._status import Status

SHOWN = ("status", "message", "fun", "x", "multipliers", "optimality", "constr_violation")
COUNTS = ("nit", "nfev", "njev", "nhev")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The end of a solve: a KKT point on success, and else the best point that it met.

    Attributes:
        x, fun, gradient, constraints: The point, and f, ∇f and c there.
        status, message: Why the solve ended; the message has the figures and what to try.
        optimality: The larger of the stationarity and complementarity errors, in the max norm.
        constr_violation: The largest violation of a constraint.
        multipliers, bound_multipliers: Positive at an upper bound, negative at a lower one.
        nit: Iterations, rejected steps included.
        nfev, njev, nhev: Evaluations of (f, c), of (∇f, J) and of the Hessian.
        seconds: Wall time, callbacks apart.
        history: An `Iteration` for the start and for each iteration.
        x_scale: The scales of the variables, with which the solve ended.
    """

    x: Given
    fun: float
    gradient: Given
    constraints: Given
    status: Status
    message: str
    optimality: float
    constr_violation: float
    multipliers: Given
    bound_multipliers: Given
    nit: int
    nfev: int
    njev: int
    nhev: int
    seconds: float
    history: tuple[Iteration, ...]
    x_scale: Given = None
    _experience: Experience | None = None
    _ending: Ending | None = None

    @property
    def success(self) -> bool:
        """Whether the KKT test passed on the problem as stated."""
        return self.status is Status.SUCCESS

    def plot(self, axes: Sequence[Any] | None = None) -> Any:
        """Draw the objective and the residuals of each iteration. It needs Matplotlib.

        Args:
            axes: Two axes to draw on. By default, those of a new figure.

        Returns:
            The figure.
        """
        return plot(self.history, axes)

    def report(self) -> Report:
        """The active constraints and bounds with their shadow prices, and warnings about the model.

        To find variables that nothing determines, the first call evaluates the functions beside
        x: at most 200 times or as often as the solve did, and within `max_evaluations`.
        """
        if self._ending is None:
            raise ValueError(
                "this result has no report: those of batches and of JAX's transformations keep "
                "only numbers. Solve the one problem alone, from its x."
            )
        return self._ending.report(self.message, bool(self.success))

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            text = value.name if isinstance(value, Status) else str(value)
            return (
                f"{value:.10g}" if isinstance(value, float) else text.replace("\n", "\n" + " " * 18)
            )

        with np.printoptions(threshold=12, edgeitems=3):
            lines = [f"{name:>16}: {shown(getattr(self, name))}" for name in SHOWN]
        effort = ", ".join(f"{name} {getattr(self, name)}" for name in COUNTS)
        return "\n".join([*lines, f"{'effort':>16}: {effort}, {self.seconds:.3g} s"])


def result_of(state: State, status: Status, problem: Any) -> Result:
    kkt, point, counts = state._kkt, state._kkt.point, state._counts
    return Result(
        x=state.x,
        fun=state.fun,
        gradient=point.gradient / point.units.scale,
        constraints=lend(point.c),
        status=status,
        message=message(status, state, problem),
        optimality=state.optimality,
        constr_violation=state.constr_violation,
        multipliers=state.multipliers,
        bound_multipliers=kkt.bound_multipliers,
        nit=state.nit,
        nfev=counts.values,
        njev=counts.derivatives,
        nhev=counts.hessians,
        seconds=state.record.seconds,
        x_scale=lend(state._iterate.model.point.units.scale),
        history=state._history.records(),
        _experience=Experience.of(state._iterate, Guess(kkt.multipliers, kkt.bound_multipliers)),
        _ending=Ending.of(state, problem),
    )
