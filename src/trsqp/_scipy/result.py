"""A state as trust-constr or SLSQP would report it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from trsqp._linalg.matrices import Matrix
from trsqp._linalg.operator import Operator
from trsqp._problem.units import Units
from trsqp._results import report
from trsqp._results.plot import plot
from trsqp._results.state import State
from trsqp._rules import CENTRED
from trsqp._scipy.problem import ScipyProblem
from trsqp._status import Status

EXIT_MODES = {
    None: 1,  # still running
    Status.SUCCESS: 0,
    Status.INFEASIBLE: 4,
    Status.UNBOUNDED: 8,
    Status.STALLED: 8,
    Status.NON_FINITE: 8,
    Status.ITERATION_LIMIT: 9,
    Status.TIME_LIMIT: 9,
    Status.EVALUATION_LIMIT: 9,
    Status.CALLBACK: 99,
}


class Report(OptimizeResult):
    def plot(self, axes: Sequence[Any] | None = None) -> Any:
        """As `Result.plot`."""
        return plot(self.get("history", ()), axes)

    def report(self) -> report.Report:
        """As `Result.report`."""
        if "_result" not in vars(self):
            raise ValueError("only the result at the end of a solve has a report")
        return vars(self)["_result"].report()


def as_slsqp(state: State, problem: ScipyProblem) -> Report:
    point = state._answer.kkt.point
    return Report(
        x=state.x,
        fun=state.fun,
        jac=point.gradient / point.units.scale,
        nit=state.nit,
        nfev=problem.cost.function.count,
        njev=problem.cost.jacobians,
        status=EXIT_MODES[state.status],
        multipliers=_multipliers(state, problem),
        optimality=state.optimality,
        constr_violation=state.constr_violation,
    )


def _multipliers(state: State, problem: ScipyProblem) -> np.ndarray:
    """SLSQP's: the equalities', then each constraint's lower and upper sides as c(x) ≥ 0.

    SciPy splits a constraint that has both kinds of row, and lists its inequalities last.
    """
    y, setting = state.multipliers, state._iterate.model.setting
    limits = setting.presolve.stated_rows if setting.presolve else setting.rows
    is_equality = limits.lower == limits.upper
    has_lower, has_upper = (
        np.isfinite(side) & ~is_equality for side in (limits.lower, limits.upper)
    )
    sides = [
        np.maximum(sign * y[rows][is_limited[rows]], 0.0)
        for rows in sorted(problem.rows(), key=lambda rows: is_equality[rows].any())
        for sign, is_limited in ((-1, has_lower), (1, has_upper))
    ]
    return np.concatenate([-y[is_equality], *sides])


def as_trust_constr(state: State, problem: ScipyProblem, has_bounds: bool) -> Report:
    """Lists have an item for each constraint, and then one for the bounds if they were given."""
    model, record, terms, rows = state._iterate.model, state.record, problem.terms, problem.rows()
    kkt = state._kkt
    with np.errstate(all="ignore"):
        point = kkt.point.in_units(Units.trivial(kkt.point.x))
        residual = point.lagrangian_gradient(kkt.multipliers) + kkt.bound_multipliers
    jacobian = sparse.csr_array(point.jacobian) if problem.is_sparse else point.jacobian
    lists = {
        "constr": [point.c[r].copy() for r in rows],
        "jac": [_block(jacobian, r) for r in rows],
        "v": [kkt.multipliers[r].copy() for r in rows],
        "constr_nfev": [0 if term.is_linear else term.function.count for term in terms],
        "constr_njev": [term.jacobians for term in terms],
        "constr_nhev": [term.hessians for term in terms],
    }
    if has_bounds:
        identity = sparse.eye_array(point.x.size, format="csr")
        last = state.x, identity, kkt.bound_multipliers.copy(), 0, 0, 0
        lists = {
            name: [*items, item] for (name, items), item in zip(lists.items(), last, strict=True)
        }
    result = Report(
        x=state.x,
        fun=state.fun,
        grad=point.gradient.copy(),
        lagrangian_grad=residual,
        optimality=kkt.stated_error,  # as in SciPy, of the derivatives at hand
        constr_violation=state.constr_violation,
        nit=record.nit,
        niter=record.nit,
        nfev=problem.cost.function.count,
        njev=problem.cost.jacobians,
        nhev=problem.cost.hessians,
        cg_niter=state._iterate.memory.cg_iterations,
        cg_stop_cond=0,
        tr_radius=record.radius,
        constr_penalty=record.penalty,
        execution_time=record.seconds,
        method="equality_constrained_sqp",
        status=state.status,
        multipliers=_multipliers(state, problem),
        **lists,
    )
    if model.setting.has_inequalities:
        result.update(
            method="tr_interior_point",
            barrier_parameter=record.barrier,
            barrier_tolerance=CENTRED * record.barrier,
        )
    return result


def _block(jacobian: Matrix, rows: slice) -> Matrix:
    if not isinstance(jacobian, Operator):
        return jacobian[rows].copy()
    m, n = jacobian.shape
    return Operator(
        (rows.stop - rows.start, n),
        lambda v: (jacobian @ v)[rows],
        lambda w: jacobian.T @ np.pad(w, (rows.start, m - rows.stop)),
    )
