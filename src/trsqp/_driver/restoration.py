"""After each step of the restoration phase: go on, return to the objective, or end.

`INFEASIBLE` needs the test of `_termination.infeasibility` to pass.
"""

from trsqp._arrays import Array, epsilon, max_norm, norm
from trsqp._driver import ending, escape, recovery, triggers
from trsqp._driver.answer import Answer, is_feasible
from trsqp._driver.ending import Decision
from trsqp._driver.errors import AIM, Errors
from trsqp._driver.iterate import Iterate, Restoration
from trsqp._driver.method import Method
from trsqp._driver.start import second_attempt
from trsqp._linalg.matrices import equal
from trsqp._status import Status
from trsqp._termination.infeasibility import infeasibility_proof


def decide(method: Method, iterate: Iterate, errors: Errors, phase: Restoration) -> Decision:
    return _if_restored(method, iterate, errors, phase) or _if_stuck(method, iterate, phase)


def _if_restored(
    method: Method, iterate: Iterate, errors: Errors, phase: Restoration
) -> Decision | None:
    model, progress = iterate.model, iterate.progress
    holds = errors.violation <= 1 and ending.holds(method, iterate)
    if holds and triggers.has_run_off(method, iterate):
        return ending.at_horizon(method, iterate)
    is_done = holds and (progress.idle > 0 or progress.has_polished or errors.meets_aims)
    if model.point.gradient_size > 0 or iterate.memory.objective_curvature > 0:
        is_done = is_done or (holds and errors.violation <= AIM)
        is_done = is_done or model.kkt.violation <= phase.goal
    elif is_done:  # there may be no objective, and then any feasible point is a solution
        iterate, check = ending.run_test(method, iterate, errors, is_last_chance=True)
        if check.ok:
            return ending.succeed(method, iterate, check)
    if not is_done:
        return None
    resumed = recovery.end_restoration(method, iterate, phase)
    return Decision(resumed) if resumed else ending.stall(method, iterate)


def _if_stuck(method: Method, iterate: Iterate, phase: Restoration) -> Decision:
    model, progress = iterate.model, iterate.progress
    if progress.is_crawling and not phase.is_infeasible:
        again = second_attempt(method, iterate)
        if again is not None:
            return Decision(again)
    # Restoration has little to lose by changing its measure.
    wants_change = progress.is_blocked and phase.is_weighted and not phase.is_last
    is_over = progress.is_stalled or (progress.is_crawling and phase.is_infeasible)
    if model.point.has_forward_differences and (progress.idle or wants_change):
        return Decision(recovery.switch_to_central(method, iterate))
    is_slowing = progress.idle or progress.is_crawling or (progress.blocked and model.barrier)
    proof = _proof(method, iterate) if is_slowing or wants_change else None
    if proof is None and not (is_over or wants_change):
        return Decision(iterate)
    if not phase.is_last and (phase.is_weighted or proof is None):
        is_last = proof is not None or not wants_change
        other = phase._replace(
            is_weighted=not phase.is_weighted, is_last=is_last, is_infeasible=proof is not None
        )
        return Decision(recovery.restore(method, iterate, model.point, other))
    if proof is None and not phase.is_infeasible:
        return ending.stall(method, iterate)
    return _at_least_violation(method, iterate, phase, proof)


def _proof(method: Method, iterate: Iterate) -> Array | None:
    """A proof of infeasibility. Steps stall at a gradient of √ε, or more if ill-conditioned."""
    point, weights = iterate.model.point, iterate.model.weights
    tolerance = epsilon(point.x) ** 0.25 * (1.0 if iterate.progress.is_stalled else AIM**0.5)
    feasibility = method.checker(iterate).feasibility(point)
    return infeasibility_proof(method.evaluator, point, feasibility, weights, tolerance)


def _is_linear(method: Method, iterate: Iterate) -> bool:
    """Whether the violated rows are known to be, or have an exact Hessian that is zero."""
    evaluator, model = method.evaluator, iterate.model
    if evaluator.has_linear_rows or not evaluator.has_whole_hessian:
        return evaluator.has_linear_rows
    with_rows, without = (evaluator.hessian(model.point.x, k * model.residual) for k in (1, 0))
    return (
        with_rows is not None
        and without is not None
        and equal(with_rows, without)
        and bool(max_norm(model.point.row_norms * model.residual))
    )


def _at_least_violation(
    method: Method, iterate: Iterate, phase: Restoration, proof: Array | None
) -> Decision:
    """The claim is a local one, so whatever might refute it comes first."""
    if iterate.model.barrier:  # steps within a box put the point on its active bounds
        last = phase._replace(is_infeasible=True, is_last=True)
        return Decision(recovery.without_barrier(method, iterate, last))
    if not _is_linear(method, iterate):
        if less_violated := escape.from_violation_saddle(method, iterate):
            anew = phase._replace(is_infeasible=False, is_last=False)
            return Decision(recovery.restore(method, iterate, less_violated, anew))
        if again := second_attempt(method, iterate):
            return Decision(again)
    best, violations = ending.best_point(method, iterate), iterate.model.kkt.violations
    if is_feasible(method, best) or norm(best.violations) < AIM * norm(violations):
        return ending.stall(method, iterate)
    if stated := recovery.without_presolve(method, iterate, phase):
        return Decision(stated)
    return Decision(iterate, Status.INFEASIBLE, Answer(iterate.model.kkt, conflict=proof))
