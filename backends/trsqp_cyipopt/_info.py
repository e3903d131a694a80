"""A point and the end of a solve, under cyipopt's keys."""

import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from trsqp_cyipopt._callbacks import Limits
from trsqp_ipopt import Settings

# Pyomo tells the statuses apart by these texts, so they must be cyipopt's to the letter.
STATUS_MESSAGES = {
    0: b"Algorithm terminated successfully at a locally optimal point, satisfying the convergence "
    b"tolerances (can be specified by options).",
    2: b"Algorithm converged to a point of local infeasibility. Problem may be infeasible.",
    3: b"Algorithm proceeds with very little progress.",
    4: b"It seems that the iterates diverge.",
    5: b"The user call-back function intermediate_callback (see Section 3.3.4 in the "
    b"documentation) returned false, i.e., the user code requested a premature termination of the "
    b"optimization.",
    -1: b"Maximum number of iterations exceeded (can be specified by an option).",
    -4: b"Maximum CPU time exceeded.",
    -5: b"Maximum CPU time exceeded.",  # there is none for wall time
    -11: b"Invalid problem definition.",
    -13: b"Algorithm received an invalid number (such as NaN or Inf) from the NLP; see also option "
    b"check_derivatives_for_naninf.",
    -199: b"An unknown internal error occurred. Please contact the Ipopt authors through the "
    b"mailing list.",
}
INVALID_PROBLEM = -11


def iterate(point: Any, sense: int) -> dict[str, np.ndarray]:
    """`point` is like a `trsqp.Result`. At a maximum, `mult_x_L` and `mult_x_U` are ≤ 0."""
    signed = sense * point.bound_multipliers
    return {
        "x": np.array(point.x),
        "g": np.array(point.constraints),
        "mult_g": np.array(point.multipliers),
        "mult_x_L": sense * np.maximum(-signed, 0),
        "mult_x_U": sense * np.maximum(signed, 0),
    }


def info(point: Any, status: int, settings: Settings) -> dict[str, Any]:
    """It also prints the message, if the options ask for it and the solver has not."""
    if settings.prints_message and (status == INVALID_PROBLEM or not settings.options.verbose):
        print(point.message)
    return iterate(point, settings.sense) | {
        "obj_val": float(point.fun),
        "status": status,
        "status_msg": STATUS_MESSAGES[status],
        "message": point.message,
    }


def crossed_info(
    x0: np.ndarray, bounds: Limits, rows: Limits, settings: Settings
) -> dict[str, Any] | None:
    """IPOPT answers limits that no number meets with a status, and opty expects no exception."""
    for name, (lower, upper) in (("x", bounds), ("g", rows)):
        is_crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if is_crossed.any():
            i, m = np.argmax(is_crossed), rows[0].size
            point = SimpleNamespace(
                x=x0,
                fun=np.nan,
                constraints=np.full(m, np.nan),
                multipliers=np.zeros(m),
                bound_multipliers=np.zeros(x0.size),
                message=f"Nothing meets the limits ({lower[i]}, {upper[i]}) of {name}[{i}].",
            )
            return info(point, INVALID_PROBLEM, settings)
    return None


def warn_of_ignored(settings: Settings) -> None:
    if settings.ignored:
        warnings.warn(f"trsqp ignores these options: {', '.join(settings.ignored)}", stacklevel=3)


def as_text(value: Any) -> Any:
    """cyipopt takes the names and values of options as bytes too."""
    return value.decode() if isinstance(value, bytes) else value
