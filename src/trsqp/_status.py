"""How a solve can end, and what to tell the user about it."""

from enum import IntEnum


class Status(IntEnum):
    """Why a solve ended. Only `SUCCESS` means that the KKT test passed.

    The numbers are trust-constr's, where it has the same end. Its 2, success by a short step, is
    left out.
    """

    ITERATION_LIMIT = 0
    SUCCESS = 1
    CALLBACK = 3
    INFEASIBLE = 4
    TIME_LIMIT = 5
    UNBOUNDED = 6
    STALLED = 7
    NON_FINITE = 8

    def __bool__(self) -> bool:
        return True  # so that `if state.status` asks whether the solve has ended


MESSAGES = {
    Status.SUCCESS: "The KKT test passed: {residuals}.",
    Status.ITERATION_LIMIT: (
        "Reached the limit of {nit} iterations with {residuals}. "
        "Raise the limit, give exact Hessians, or say the variables' sizes in x_scale."
    ),
    Status.TIME_LIMIT: (
        "Reached the time limit after {seconds:.3g} s with {residuals}. "
        "Raise the limit, or go on from this point."
    ),
    Status.CALLBACK: "Stopped by the callback or by Ctrl-C, with {residuals}.",
    Status.INFEASIBLE: (
        "Locally infeasible: no point near this one violates the constraints less; {residuals}. "
        "{culprit}. Look for constraints that contradict each other, or try another start."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the objective fell to {fun:.3g} at a point of size {size:.3g} that keeps the "
        "constraints. Check the objective's sign, or add the bound or constraint that is missing."
    ),
    Status.STALLED: "Stalled: no step makes measurable progress, with {residuals}. {culprit}.",
    Status.NON_FINITE: "{culprit} at the starting point. Start where all functions are defined.",
}
