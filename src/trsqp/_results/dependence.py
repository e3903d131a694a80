"""Active rows and bounds whose gradients are linearly dependent."""

import numpy as np
from scipy import sparse

from trsqp._linalg.factorisation import Factoriser
from trsqp._linalg.matrices import scaled
from trsqp._results.linearisation import Linearisation, Vector

DENSE_ENTRIES = 1_000_000
SHARE = 1e-4  # of the largest weight in a dependence; less is an error of the solve
REFINEMENTS = 3


def dependent_sets(model: Linearisation, is_active: Vector, error: float) -> list[list[int]]:
    """Sets that share no variable. `error` is the Jacobian's, relative to its rows' lengths."""
    from scipy.sparse.csgraph import connected_components  # which only a report needs

    assert model.jacobian is not None
    m = model.jacobian.shape[0]
    rows, is_fixed = np.flatnonzero(is_active[:m]), is_active[m:]
    whole = model.directions(rows)
    matrix = whole[:, np.flatnonzero(~is_fixed)]
    # Dependence is free of the variables' units, but an entry that is all error must stay small.
    matrix = scaled(matrix, None, 1 / np.maximum(_lengths(matrix.T), max(1e3 * error, 1e-100)))
    row_lengths = _lengths(matrix)
    divisors = np.where(row_lengths > 10 * error, row_lengths, np.inf)
    weights = _cancelling(scaled(matrix, 1 / divisors), max(10 * error, 1e3 * model.eps))
    weights = weights / np.where(divisors < np.inf, divisors, 1.0)
    is_needed = is_fixed & (abs(whole.T @ weights) > SHARE * (abs(whole).T @ abs(weights)))
    members = np.append(rows[weights != 0], m + np.flatnonzero(is_needed))
    if not members.size:
        return []
    pattern = sparse.csr_array(model.directions(members) != 0)
    links = sparse.block_array([[None, pattern], [pattern.T, None]], format="csr")
    sets: dict[int, list[int]] = {}
    for member, label in zip(members.tolist(), connected_components(links)[1], strict=False):
        sets.setdefault(label, []).append(member)
    return list(sets.values())


def _cancelling(matrix: sparse.csr_array, tolerance: float) -> Vector:
    """A generic w with Aᵀ w = 0. It is zero for each row that is independent of the others."""
    m, n = matrix.shape
    weights = np.random.default_rng(0).uniform(1, 2, m) * (-1.0) ** np.arange(m)
    if not matrix.nnz:
        return weights
    if m * n <= DENSE_ENTRIES:
        basis, values, _ = np.linalg.svd(matrix.toarray(), full_matrices=False)
        basis = basis[:, values > tolerance * values[0]]
        weights = weights - basis @ (basis.T @ weights)
    else:
        factor = Factoriser()(matrix, tolerance)
        for _ in range(REFINEMENTS):
            weights = weights + matrix @ factor.least_squares(weights)
        # What an ill-conditioned solve leaves over does not cancel.
        if np.linalg.norm(matrix.T @ weights) > 10 * tolerance * np.linalg.norm(weights):
            return np.zeros(m)
    return np.where(abs(weights) > SHARE, weights, 0.0)


def _lengths(matrix: sparse.csr_array) -> Vector:
    return np.sqrt(matrix.multiply(matrix) @ np.ones(matrix.shape[1]))
