"""Why a solve ended, with its figures and what to try."""

import math
from typing import Any

import numpy as np

from trsqp._arrays import max_norm, to_host
from trsqp._driver.answer import Answer
from trsqp._problem.names import Names
from trsqp._problem.point import Point
from trsqp._results.conflict import conflict
from trsqp._results.findings import findings
from trsqp._results.state import State
from trsqp._status import Status

MESSAGES = {
    Status.SUCCESS: "The KKT test passed: {residuals}.",
    Status.ITERATION_LIMIT: (
        "Reached the limit of {nit} iterations with {residuals}. "
        "Raise the limit, give exact Hessians, or say the variables' sizes in x_scale."
    ),
    Status.EVALUATION_LIMIT: (
        "Reached the limit on evaluations after {nit} iterations with {residuals}. "
        "Raise the limit, or go on from this point."
    ),
    Status.TIME_LIMIT: (
        "Reached the time limit after {seconds:.3g} s with {residuals}. "
        "Raise the limit, or go on from this point."
    ),
    Status.CALLBACK: "Stopped by the callback or by Ctrl-C, with {residuals}.",
    Status.INFEASIBLE: (
        "Locally infeasible: no point near this one violates the constraints less; {residuals}. "
        "Loosen what contradicts, or try another start. {culprit}."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the objective fell to {fun:.3g} at a point of size {size:.3g} that keeps the "
        "constraints. Check the objective's sign, or add the bound or constraint that is missing."
    ),
    Status.STALLED: "Stalled: no step makes measurable progress, with {residuals}. {culprit}.",
    Status.NON_FINITE: "{culprit} at the starting point. Start where all functions are defined.",
}
KINK = (
    "The function does not look smooth here. If it has abs(e), put a new variable t in its place, "
    "with the constraints t >= e and t >= -e; for max(a, b) likewise, with t >= a and t >= b"
)
UNRESOLVED = (
    "Finite differences are too coarse to tell whether this is a solution. "
    "Give jac, take a large constant out of the objective, or loosen the tolerance"
)
DERIVATIVES = "Check the derivatives with trsqp.check_derivatives. If they are right, the"
UNKNOWN = (
    " functions are undefined nearby, not smooth, degenerate, or too noisy or badly scaled for "
    "these tolerances"
)


def message(status: Status, state: State, problem: Any) -> str:
    answer, record = state._answer, state.record
    kkt, point, names, culprit = answer.kkt, answer.kkt.point, Names.of(problem), ""
    if answer.constant_row is not None:
        row, excess = names.row(answer.constant_row), abs(kkt.violations[answer.constant_row])
        return (
            "Infeasible: no variable that may move enters a violated constraint. "
            f"In conflict: {row} (off by {excess:.3g})."
        )
    if status is Status.INFEASIBLE:
        culprit = f"In conflict: {conflict(answer, state._iterate.model.setting, problem)}"
    elif status is Status.STALLED:
        culprit = _obstacle(answer, names, getattr(problem, "exact_derivatives", False))
    elif status is Status.NON_FINITE and state._failure:
        culprit = f"A function raised {state._failure}"
    elif status is Status.NON_FINITE:
        culprit = _first_non_finite(point, names)
    residuals = f"optimality {kkt.optimality:.2g}, violation {kkt.violation:.2g}"
    if status is Status.SUCCESS and answer.check is not None:
        residuals += f"; the worst error is {answer.check.worst:.2g} of its tolerance"
    return MESSAGES[status].format(
        residuals=residuals,
        culprit=culprit[:1].upper() + culprit[1:],
        nit=record.nit,
        seconds=record.seconds,
        fun=point.f,
        size=max_norm(point.x * point.units.scale),
    )


def _most_violated(answer: Answer, names: Names) -> str:
    return (
        f"{names.constraint(int(np.argmax(abs(to_host(answer.kkt.violations)))))} is violated most"
    )


def _obstacle(answer: Answer, names: Names, has_exact_derivatives: bool) -> str:
    check, advice = answer.check, ("The" if has_exact_derivatives else DERIVATIVES) + UNKNOWN
    if answer.has_curved_row:
        return "A row that is marked as linear is not. Correct linear_rows"
    if answer.has_kink:
        advice = KINK
    elif check and "resolution" in check.comparisons and check.first_order.resolution.worst > 1:
        advice = UNRESOLVED
    if check is not None and (failed := findings(check, names, only_failed=True)):
        return f"It is held up by {'; '.join(failed[:3])}. {advice}"
    return f"{_most_violated(answer, names)}. {advice}" if answer.kkt.violation else advice


def _first_non_finite(point: Point, names: Names) -> str:
    def first(values: Any) -> tuple[int, float]:
        i = int(np.argmin(np.isfinite(to_host(values))))
        return i, to_host(values)[i]

    if not math.isfinite(point.f):
        return f"The objective is {point.f}"
    if not math.isfinite(max_norm(point.c)):
        j, value = first(point.c)
        return f"{names.constraint(j)} is {value}"
    if not math.isfinite(point.gradient_size):
        i, value = first(point.gradient)
        return f"Entry {names.variable(i) if names.variables else i} of the gradient is {value}"
    if not math.isfinite(max_norm(point.row_norms)):
        j = first(point.row_norms)[0]
        return (
            f"Row {names.constraint(j).removeprefix('constraint ')} of the Jacobian is not finite"
        )
    return "The functions are undefined just inside the bounds"
