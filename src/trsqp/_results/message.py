"""Why a solve ended, with its figures and what to try."""

import math
from collections.abc import Callable

import numpy as np

from trsqp._arrays import max_norm, to_host
from trsqp._driver.iterate import Iterate
from trsqp._driver.verdict import Tolerances, Verdict
from trsqp._problem.point import Point
from trsqp._results.record import Iteration
from trsqp._status import MESSAGES, Status

KINK = (
    "The function does not look smooth here. If it has abs(e), put a new variable t in its place, "
    "with the constraints t >= e and t >= -e; for max(a, b) likewise, with t >= a and t >= b"
)
UNRESOLVED = (
    "Finite differences resolve the gradient only to {blur:.2g}. "
    "Give jac, take a large constant out of the objective, or loosen the tolerance"
)
CUSP = (
    "The constraints are degenerate here, and even this violation lowers the objective by more "
    "than {price:.1g}. Restate them, or give a feasibility tolerance to accept that"
)
UNKNOWN = (
    "Check the derivatives with trsqp.check_derivatives. If they are right, the functions are "
    "undefined nearby, not smooth, or too noisy or badly scaled for these tolerances"
)


def message(status: Status, iterate: Iterate, record: Iteration, tolerances: Tolerances) -> str:
    verdict, point = iterate.verdict(tolerances), iterate.model.point
    culprit = ""
    if status is Status.INFEASIBLE:
        culprit = f"Constraint {np.argmax(abs(to_host(iterate.model.excess)))} is violated most"
    elif status is Status.STALLED:
        culprit = KINK if iterate.journal.is_kinked else _likely_obstacle(verdict)
    elif status is Status.NON_FINITE:
        culprit = _first_non_finite(point)
    return MESSAGES[status].format(
        residuals=_residuals(status, verdict, record),
        culprit=culprit,
        nit=record.nit,
        seconds=record.seconds,
        fun=record.fun,
        size=max_norm(point.x * point.units.scale),
    )


def _residuals(status: Status, verdict: Verdict, record: Iteration) -> str:
    """The figures in the user's units, and the relative ones where those would mislead."""
    tolerances, stated = verdict.tolerances, verdict.stated_tolerance
    is_success = status is Status.SUCCESS

    def beside(value: float, tolerance: float, excess: Callable[[], float]) -> str:
        if is_success and value > tolerance:
            return "as low as the arithmetic allows"
        if not is_success and value <= tolerance and excess() > 1:
            return f"{excess():.2g} tolerances beside its own terms"
        return f"tolerance {tolerance:.2g}"

    optimality = beside(
        record.optimality,
        stated,
        lambda: max(verdict.imbalance, verdict.entry_imbalance, verdict.gap),
    )
    violation = beside(
        record.constr_violation,
        tolerances.feasibility,
        lambda: max(verdict.infeasibility, verdict.bought),
    )
    return (
        f"optimality {record.optimality:.2g} ({optimality}), "
        f"violation {record.constr_violation:.2g} ({violation})"
    )


def _likely_obstacle(verdict: Verdict) -> str:
    is_given, blur = verdict.tolerances.is_optimality_given, verdict.kkt.stated_blur
    if verdict.is_relaxed and verdict.bought > 1:
        return CUSP.format(price=verdict.kkt.price)
    if not verdict.is_resolved or (is_given and blur > verdict.stated_tolerance):
        return UNRESOLVED.format(blur=blur)
    return UNKNOWN


def _first_non_finite(point: Point) -> str:
    if not math.isfinite(point.f):
        return f"The objective is {point.f}"
    parts = {"Constraint {}": point.c, "Entry {} of the gradient": point.gradient}
    for name, values in parts.items():
        if not math.isfinite(max_norm(values)):
            i = int(np.argmin(np.isfinite(to_host(values))))
            return f"{name.format(i)} is {to_host(values)[i]}"
    return f"Row {np.argmin(np.isfinite(to_host(point.row_norms)))} of the Jacobian is not finite"
