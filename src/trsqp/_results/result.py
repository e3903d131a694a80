"""What a solve returns."""

import math
from dataclasses import dataclass

import numpy as np

from trsqp._arrays import Array, max_norm, to_host
from trsqp._driver.start import Experience
from trsqp._driver.verdict import Tolerances
from trsqp._models.model import Model
from trsqp._problem.evaluator import lend
from trsqp._results.record import Iteration
from trsqp._results.state import State
from trsqp._status import MESSAGES, Status

SHOWN = ("status", "message", "fun", "x", "multipliers", "optimality", "constr_violation")
COUNTS = ("nit", "nfev", "njev", "nhev")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The last point of a solve. There ∇f + Jᵀ multipliers + bound_multipliers ≈ 0 on success.

    Attributes:
        x, fun, gradient, constraints: The point, and f, ∇f and c there.
        status, message: Why the solve ended; the message has the figures and what to try.
        optimality: The larger of the stationarity and complementarity errors, in the max norm.
        constr_violation: The largest violation of a constraint.
        multipliers, bound_multipliers: Positive at an upper limit, negative at a lower one.
        nit: Iterations, rejected steps included.
        nfev, njev, nhev: Evaluations of (f, c), of (∇f, J) and of the Hessian.
        seconds: Wall time, callbacks apart.
        history: An `Iteration` for the start and for each iteration.
    """

    x: Array
    fun: float
    gradient: Array
    constraints: Array
    status: Status
    message: str
    optimality: float
    constr_violation: float
    multipliers: Array
    bound_multipliers: Array
    nit: int
    nfev: int
    njev: int
    nhev: int
    seconds: float
    history: tuple[Iteration, ...]
    _experience: Experience | None = None

    @property
    def success(self) -> bool:
        """Whether the KKT test passed on the problem as stated."""
        return self.status is Status.SUCCESS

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


def result_of(state: State, status: Status, tolerances: Tolerances) -> Result:
    model, counts = state._iterate.model, state._counts
    return Result(
        x=state.x,
        fun=state.fun,
        gradient=lend(model.point.gradient),
        constraints=lend(model.point.c),
        status=status,
        message=_message(status, model, state.record, tolerances),
        optimality=state.optimality,
        constr_violation=state.constr_violation,
        multipliers=state.multipliers,
        bound_multipliers=lend(model.kkt.bound_multipliers),
        nit=state.nit,
        nfev=counts.values,
        njev=counts.derivatives,
        nhev=counts.hessians,
        seconds=state.record.seconds,
        history=state._history.records(),
        _experience=Experience.of(state._iterate),
    )


def _message(status: Status, model: Model, record: Iteration, tolerances: Tolerances) -> str:
    residuals = (
        f"optimality {record.optimality:.2g} "
        f"(tolerance {tolerances.optimality_bound(model.point):.2g}), "
        f"violation {record.constr_violation:.2g} (tolerance {tolerances.feasibility:.2g})"
    )
    culprit = ""
    if status is Status.INFEASIBLE:
        excess = abs(to_host(model.excess))
        culprit = f"Constraint {int(np.argmax(excess))} is violated most"
    elif status is Status.STALLED:
        culprit = _likely_obstacle(model, tolerances)
    elif status is Status.NON_FINITE:
        culprit = _first_non_finite(model)
    return MESSAGES[status].format(
        residuals=residuals,
        culprit=culprit,
        nit=record.nit,
        seconds=record.seconds,
        fun=record.fun,
        size=model.point.size,
    )


def _likely_obstacle(model: Model, tolerances: Tolerances) -> str:
    if (error := model.point.gradient_error) > tolerances.optimality_bound(model.point):
        return (
            f"Finite differences resolve this objective's gradient only to {error:.2g}. "
            "Give jac, take a large constant out of the objective, or loosen the tolerance"
        )
    return (
        "Check the derivatives with trsqp.check_derivatives. If they are right, the functions are "
        "undefined nearby, not smooth, or too noisy or badly scaled for these tolerances"
    )


def _first_non_finite(model: Model) -> str:
    point = model.point
    if not math.isfinite(point.f):
        return f"The objective is {point.f}"
    parts = {"Constraint {}": point.c, "Entry {} of the gradient": point.gradient}
    for name, values in parts.items():
        if not math.isfinite(max_norm(values)):
            i = int(np.argmin(np.isfinite(to_host(values))))
            return f"{name.format(i)} is {to_host(values)[i]}"
    return f"Row {np.argmin(np.isfinite(to_host(point.row_norms)))} of the Jacobian is not finite"
