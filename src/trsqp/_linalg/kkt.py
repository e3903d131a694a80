"""The minimiser of a quadratic on a null space, by one factorisation of the KKT matrix."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from trsqp._arrays import max_norm
from trsqp._linalg.matrices import Matrix, is_sparse
from trsqp._linalg.operator import Operator

REGULARISATION = 1e-15  # keeps the matrix invertible when the Jacobian loses rank


def is_factorable(hessian: Matrix, jacobian: Matrix) -> bool:
    explicit = not isinstance(hessian, Operator) and not isinstance(jacobian, Operator)
    return explicit and all(isinstance(a, np.ndarray) or is_sparse(a) for a in (hessian, jacobian))


def factorise_kkt(hessian: Matrix, jacobian: Matrix) -> Callable[[np.ndarray], np.ndarray] | None:
    """The map from g to the t with H t + Aᵀ y = −g and A t = 0; None if there is no such map."""
    m, n = jacobian.shape
    size = max_norm(hessian.data if is_sparse(hessian) else hessian) or 1.0
    corner = -REGULARISATION * sparse.eye_array(m)
    if is_sparse(hessian) or is_sparse(jacobian):
        blocks = [[sparse.csr_array(hessian / size), jacobian.T], [jacobian, corner]]
        try:
            solve = splu(sparse.block_array(blocks, format="csc", dtype=float)).solve
        except RuntimeError:  # exactly singular
            return None
    else:
        whole = np.block([[hessian / size, jacobian.T], [jacobian, corner.toarray()]])
        factor, pivots, singular = linalg.lapack.dgetrf(whole)
        if singular:
            return None

        def solve(b: np.ndarray) -> np.ndarray:
            return linalg.lapack.dgetrs(factor, pivots, b)[0]

    return lambda g: solve(np.pad(g.astype(float) / -size, (0, m)))[:n].astype(g.dtype)
