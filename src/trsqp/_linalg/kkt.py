"""The minimiser of a quadratic on a null space, by one factorisation of the KKT matrix."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from trsqp._arrays import max_norm
from trsqp._linalg.cholesky import Solve
from trsqp._linalg.matrices import Matrix, is_sparse
from trsqp._linalg.operator import Operator

REGULARISATION = 1e-15  # keeps the matrix invertible when the Jacobian loses rank
BLOCK_SHIFT = 1e-13


def is_factorable(hessian: Matrix, jacobian: Matrix) -> bool:
    explicit = not isinstance(hessian, Operator) and not isinstance(jacobian, Operator)
    return explicit and all(isinstance(a, np.ndarray) or is_sparse(a) for a in (hessian, jacobian))


def factorise_kkt(hessian: Matrix, jacobian: Matrix) -> Solve | None:
    """The map from g to the t with H t + Aᵀ y = −g and A t = 0; None if there is no such map."""
    size = max_norm(hessian.data if is_sparse(hessian) else hessian) or 1.0
    try:
        solve = _whole(hessian.astype(float) / size, jacobian.astype(float, copy=False))
    except (RuntimeError, np.linalg.LinAlgError):  # exactly singular
        return None
    return lambda g: solve(g.astype(float) / -size).astype(g.dtype)


def factorise_by_blocks(hessian: Matrix, jacobian: np.ndarray) -> Solve | None:
    """The same for a sparse H beside a dense A, which would swamp a sparse factorisation.

    It goes through A H⁻¹ Aᵀ, and so is only as accurate as H is far from singular.
    """
    shift = BLOCK_SHIFT * (max_norm(hessian.data) or 1.0) * sparse.eye_array(hessian.shape[0])
    try:
        invert = splu(sparse.csc_array(hessian + shift, dtype=float)).solve
        solved = invert(jacobian.T.astype(float, copy=False))
        schur = jacobian @ solved
        inverse = np.linalg.inv(schur + REGULARISATION * max_norm(schur) * np.eye(len(schur)))
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return lambda g: (solved @ (inverse @ (g @ solved)) - invert(g.astype(float))).astype(g.dtype)


def _whole(hessian: Matrix, jacobian: Matrix) -> Solve:
    m, n = jacobian.shape
    corner = -REGULARISATION * sparse.eye_array(m)
    if is_sparse(hessian) or is_sparse(jacobian):
        blocks = [[sparse.csr_array(hessian), jacobian.T], [jacobian, corner]]
        solve = splu(sparse.block_array(blocks, format="csc")).solve
        return lambda b: solve(np.pad(b, (0, m)))[:n]
    whole = np.block([[hessian, jacobian.T], [jacobian, corner.toarray()]])
    factor, pivots, is_singular = linalg.lapack.dgetrf(whole)
    if is_singular:
        raise np.linalg.LinAlgError
    return lambda b: linalg.lapack.dgetrs(factor, pivots, np.pad(b, (0, m)))[0][:n]
