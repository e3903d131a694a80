"""Where Newton steps from a factorisation beat trust-region steps."""

import numpy as np

from trsqp._linalg.low_rank import LowRank
from trsqp._linalg.matrices import MANY_SLACKS, Matrix, is_sparse
from trsqp._linalg.operator import Operator
from trsqp._models.model import Model

FEW_ROWS = 20  # of a dense Jacobian, which then counts as sparse
MANY_VARIABLES = 500
AFFORDABLE = 1e10  # operations, to eliminate a dense Jacobian beside a sparse Hessian
PATIENCE = 30  # CG iterations that cost about as much as a Newton step


def is_eligible(model: Model) -> bool:
    """Whether Newton steps can serve: they need explicit host matrices, and no kept row."""
    point = model.point
    is_explicit = isinstance(point.x, np.ndarray) and not isinstance(point.jacobian, Operator)
    return is_explicit and model.setting.rows.kept is None


def has_sparse_rows(model: Model) -> bool:
    return is_eligible(model) and is_sparse(model.point.jacobian)


def has_many_inequalities(model: Model) -> bool:
    many = max(MANY_SLACKS, model.point.x.shape[0])
    return is_eligible(model) and model.setting.rows.ranges.size > many


def suits_sparse_curvature(model: Model) -> bool:
    m, n = model.point.jacobian.shape
    is_thin = m <= FEW_ROWS and n > MANY_VARIABLES and model.barrier > 0
    return has_sparse_rows(model) or (is_thin and is_eligible(model))


def suits_newton(model: Model, hessian: Matrix, is_cg_slow: bool) -> bool:
    if isinstance(hessian, Operator):
        return isinstance(hessian, LowRank) and suits_sparse_curvature(model)
    if not is_eligible(model):
        return False
    m, n = model.point.jacobian.shape
    if has_sparse_rows(model) or has_many_inequalities(model):
        return True
    if is_sparse(hessian):
        return m <= FEW_ROWS or (is_cg_slow and m * m * n <= AFFORDABLE)
    return is_cg_slow
