"""How a solve can end."""

from enum import IntEnum


class Status(IntEnum):
    """Why a solve ended. Only `SUCCESS` means that the termination test passed.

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
    EVALUATION_LIMIT = 9

    def __bool__(self) -> bool:
        return True  # so that `if state.status` asks whether the solve has ended
