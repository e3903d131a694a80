"""What `fit` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from trsqp._arrays import Given, namespace, to_host
from trsqp._fit.covariance import Evidence, Uncertainty
from trsqp._fit.functions import like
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
    _evidence: Evidence | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status is Status.SUCCESS

    @property
    def message(self) -> str:
        return f"{MESSAGES[self.status]}: misfit {self.misfit:.3g}, violation {self.violation:.3g}."

    @property
    def covariance(self) -> Given:
        """Of x, under the active constraints and bounds, for residuals with independent errors of
        one size, which is estimated from the misfit. Only a success with residuals has one."""
        return like(self._uncertainty.covariance, self.x)

    @property
    def standard_errors(self) -> Given:
        """Infinite for a variable that nothing determines, and zero for one at a bound."""
        xp = namespace(self.x)
        return xp.sqrt(xp.linalg.diagonal(self.covariance))

    def report(self, names: Sequence[str] | None = None) -> str:
        """Each variable with its standard error, and warnings of what the data do not determine."""
        x = to_host(self.x).tolist()
        names = [f"x[{i}]" for i in range(len(x))] if names is None else list(names)
        if len(names) != len(x):
            raise ValueError(f"names has {len(names)} entries, and there are {len(x)} variables")
        width = max(map(len, names))
        lines = [f"{name:{width}}  {value:12.6g}" for name, value in zip(names, x, strict=True)]
        if self._evidence is None:
            return "\n".join([self.message, *lines])
        _, noise, freedom = self._uncertainty
        errors, held = to_host(self.standard_errors).tolist(), to_host(self._evidence.held)
        for i, error in enumerate(errors):
            lines[i] += "  at a bound" if held[i] else f" ± {error:.2g}"
        if math.isnan(noise):
            lines.append("Warning: no residual is left over to estimate the noise from.")
        else:
            lines.append(f"The noise is {noise:.3g}, with {freedom:.0f} degrees of freedom.")
        rows = list(zip(names, x, errors, strict=True))
        if open_ := [name for name, _, error in rows if error == math.inf]:
            lines.append(f"Warning: the data do not determine {', '.join(open_)}.")
        if vague := [name for name, value, error in rows if abs(value) < error < math.inf]:
            lines.append(f"Warning: the standard error exceeds the value of {', '.join(vague)}.")
        return "\n".join([self.message, *lines])

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._evidence is None:
            raise ValueError(f"only a successful fit to residuals has a covariance. {self.message}")
        return self._evidence.uncertainty()
