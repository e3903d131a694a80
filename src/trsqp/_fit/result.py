"""What `fit` returns."""

from dataclasses import dataclass

from trsqp._arrays import Given
from trsqp._status import Status

MESSAGES = {
    None: "Running",
    Status.SUCCESS: "No point nearby fits better within the tolerance",
    Status.ITERATION_LIMIT: "Reached the limit on iterations",
    Status.CALLBACK: "Stopped by the callback",
    Status.INFEASIBLE: "No point nearby meets the tolerance; raise it, or try another start",
    Status.STALLED: "No step makes progress; check the Jacobians, or raise the tolerance",
    Status.NON_FINITE: "A function or a Jacobian is not finite at this point",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A point of `fit`.

    Attributes:
        status: Why the fit ended. A callback sees None.
        misfit, violation: The root mean squares of the residuals and of the constraints.
        weight, damping: With `x`, what another call needs to go on from here.
        nit: Evaluations of the Jacobians.
    """

    x: Given
    status: Status | None
    misfit: float
    violation: float
    weight: float
    damping: float
    nit: int

    @property
    def success(self) -> bool:
        return self.status is Status.SUCCESS

    @property
    def message(self) -> str:
        return f"{MESSAGES[self.status]}: misfit {self.misfit:.3g}, violation {self.violation:.3g}."
