"""A state as trust-constr would report it."""

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from trsqp._linalg.matrices import Matrix
from trsqp._linalg.operator import Operator
from trsqp._problem.units import Units
from trsqp._results.state import State
from trsqp._rules import CENTRED
from trsqp._scipy.problem import ScipyProblem


def report(state: State, problem: ScipyProblem, has_bounds: bool) -> OptimizeResult:
    """Lists have an item for each constraint, and then one for the bounds if they were given."""
    model, record, terms, rows = state._iterate.model, state.record, problem.terms, problem.rows()
    kkt = state._answer
    with np.errstate(all="ignore"):
        point = kkt.point.in_units(Units.trivial(kkt.point.x))
        residual = point.lagrangian_gradient(kkt.multipliers) + kkt.bound_multipliers
    lists = {
        "constr": [point.c[r].copy() for r in rows],
        "jac": [_block(point.jacobian, r) for r in rows],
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
    result = OptimizeResult(
        x=state.x,
        fun=record.fun,
        grad=point.gradient.copy(),
        lagrangian_grad=residual,
        optimality=record.optimality,
        constr_violation=record.constr_violation,
        nit=record.nit,
        niter=record.nit,
        nfev=problem.cost.function.count,
        njev=problem.cost.jacobians,
        nhev=problem.cost.hessians,
        cg_niter=state._iterate.journal.cg_iterations,
        cg_stop_cond=0,
        tr_radius=record.radius,
        constr_penalty=record.penalty,
        execution_time=record.seconds,
        method="equality_constrained_sqp",
        status=state.status,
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
