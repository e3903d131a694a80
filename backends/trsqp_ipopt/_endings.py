"""How IPOPT says that a solve has ended."""

from typing import NamedTuple

from trsqp import Status


class Ending(NamedTuple):
    """One of IPOPT's return statuses.

    Attributes:
        name, code: Its name and number in IPOPT's `ApplicationReturnStatus`.
        ampl_code: AMPL's `solve_result_num`, of which callers read the hundreds.
    """

    name: str
    code: int
    ampl_code: int


# By the names of `Status`
ENDINGS = {
    "SUCCESS": Ending("Solve_Succeeded", 0, 0),
    "INFEASIBLE": Ending("Infeasible_Problem_Detected", 2, 200),
    "UNBOUNDED": Ending("Diverging_Iterates", 4, 300),
    "ITERATION_LIMIT": Ending("Maximum_Iterations_Exceeded", -1, 400),
    "EVALUATION_LIMIT": Ending("Maximum_Iterations_Exceeded", -1, 400),
    "TIME_LIMIT": Ending("Maximum_WallTime_Exceeded", -5, 401),
    "CALLBACK": Ending("User_Requested_Stop", 5, 402),
    "STALLED": Ending("Search_Direction_Becomes_Too_Small", 3, 500),
    "NON_FINITE": Ending("Invalid_Number_Detected", -13, 501),
}
CPU_TIME_LIMIT = Ending("Maximum_CpuTime_Exceeded", -4, 401)
FAILURE = Ending("Internal_Error", -199, 502)


def ending(status: Status, *, is_cpu_time: bool = False) -> Ending:
    """IPOPT's counterpart of a status. One that has none is a failure."""
    if is_cpu_time and status is Status.TIME_LIMIT:
        return CPU_TIME_LIMIT
    return ENDINGS.get(status.name, FAILURE)
