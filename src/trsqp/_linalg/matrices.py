"""The same few operations on dense arrays, CSR arrays and operators. Each keeps the kind."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse

from trsqp._arrays import (
    Array,
    convert,
    full,
    identity,
    indices,
    max_norm,
    namespace,
    noise,
    placed,
)
from trsqp._linalg.operator import Operator

Matrix: TypeAlias = Any  # a dense Array, a scipy.sparse.csr_array or an Operator

PROBES = 4  # an operator's norms only set scales, so a factor of two is close enough
MANY_SLACKS = 300  # beyond this their columns, nearly all zeros, make a dense matrix sparse


def is_sparse(matrix: Matrix) -> bool:
    return isinstance(matrix, sparse.sparray)


def is_dense(matrix: Matrix) -> bool:
    return not isinstance(matrix, Operator | sparse.sparray)


def is_finite(matrix: Matrix) -> bool:
    """An operator passes: its products are checked as they are used."""
    if isinstance(matrix, Operator):
        return True
    return math.isfinite(max_norm(matrix.data if is_sparse(matrix) else matrix))


def same_pattern(a: Matrix, b: Matrix) -> bool:
    return (
        a.shape == b.shape
        and np.array_equal(a.indptr, b.indptr)
        and np.array_equal(a.indices, b.indices)
    )


def equal(a: Matrix, b: Matrix) -> bool:
    """Whether two matrices are known to be the same. Operators never are."""
    if is_sparse(a) and is_sparse(b):
        return np.array_equal(a.data, b.data) and same_pattern(a, b)
    if not (is_dense(a) and is_dense(b) and a.shape == b.shape):
        return False
    xp, rows = namespace(a), min(1, a.shape[0])
    # One row usually tells.
    return not (xp.count_nonzero(a[:rows, :] != b[:rows, :]) or xp.count_nonzero(a != b))


def with_data(matrix: Matrix, data: np.ndarray) -> Matrix:
    """A sparse matrix of the same pattern. SciPy's constructor would take as long as a solve."""
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix), data=data)
    return twin


def copied(matrix: Matrix) -> Matrix:
    """A copy of a sparse matrix, made in the same way."""
    twin = with_data(matrix, matrix.data.copy())
    twin.indices, twin.indptr = matrix.indices.copy(), matrix.indptr.copy()
    return twin


def transposed(matrix: Matrix) -> Matrix:
    """`matrix.T`, likewise: the rows of a CSR array are the columns of its transpose."""
    if type(matrix) is not sparse.csr_array or "_shape" not in vars(matrix):
        return matrix.T
    twin = object.__new__(sparse.csc_array)
    vars(twin).update(vars(matrix), _shape=matrix.shape[::-1])
    return twin


def squared(matrix: Matrix) -> Matrix:
    """Entry by entry, of an explicit matrix."""
    return with_data(matrix, matrix.data**2) if is_sparse(matrix) else matrix * matrix


def row_norms(matrix: Matrix, like: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.vecdot(matrix, matrix))
    if is_sparse(matrix):
        return np.sqrt(squared(matrix) @ np.ones(matrix.shape[1], like.dtype))
    xp = namespace(like)
    if isinstance(matrix, Operator):
        images = [matrix @ noise(matrix.shape[1], seed, like) for seed in range(PROBES)]
        return xp.sqrt(sum(image * image for image in images) / PROBES)
    return xp.sqrt(xp.sum(matrix * matrix, axis=1))


def diagonal(matrix: Matrix) -> Array:
    """The diagonal of an explicit matrix."""
    return matrix.diagonal() if is_sparse(matrix) else namespace(matrix).linalg.diagonal(matrix)


def column_norms(matrix: Matrix, like: Array) -> Array:
    return row_norms(matrix.T, like)


def absolute_product(matrix: Matrix, v: Array) -> Array:
    """|matrix| · |v|: the size of the terms in the product. For an operator it is an estimate."""
    if isinstance(matrix, Operator):
        return row_norms(scaled(matrix, None, v), v)
    return (with_data(matrix, abs(matrix.data)) if is_sparse(matrix) else abs(matrix)) @ abs(v)


def scaled(matrix: Matrix, rows: Array | None, columns: Array | None = None) -> Matrix:
    """diag(rows) · matrix · diag(columns), where None is the identity."""
    if is_dense(matrix):
        matrix = matrix if columns is None else matrix * columns
        return matrix if rows is None else rows[:, None] * matrix
    if is_sparse(matrix):
        data = matrix.data if columns is None else matrix.data * columns.take(matrix.indices)
        data = data if rows is None else data * np.repeat(rows, np.diff(matrix.indptr))
        return with_data(matrix, data)

    if rows is None:
        rows = full(matrix.shape[0], 1.0, cast(Array, columns))
    right, transpose = 1.0 if columns is None else columns, matrix.T
    preconditioner = None
    if (inverse := matrix.preconditioner) is not None:
        divisors = namespace(rows).where(rows == 0, math.inf, rows)

        def preconditioner(w: Array) -> Array:
            return inverse(w / divisors) / divisors

    return Operator(
        matrix.shape,
        lambda v: rows * (matrix @ (right * v)),
        lambda w: right * (transpose @ (rows * w)),
        preconditioner=preconditioner,
    )


def padded_plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    """A square matrix in the top left corner of zeros, plus a diagonal as long or longer."""
    xp, n, size = namespace(diagonal), matrix.shape[0], diagonal.shape[0]
    if isinstance(matrix, np.ndarray) and size - n > max(MANY_SLACKS, 2 * n):
        matrix = sparse.csr_array(matrix)
    if isinstance(matrix, np.ndarray):
        whole = np.diag(diagonal)
        whole[:n, :n] += matrix
        return whole
    if is_sparse(matrix):
        indptr = np.pad(matrix.indptr, (0, size - n), mode="edge")
        corner = sparse.csr_array((matrix.data, matrix.indices, indptr), shape=(size, size))
        return corner + sparse.diags_array(diagonal, format="csr")
    if isinstance(matrix, Operator):
        zeros = full(size - n, 0.0, diagonal)
        return Operator((size, size), lambda v: xp.concat([matrix @ v[:n], zeros]) + diagonal * v)
    eye = identity(size, diagonal)
    return eye[:, :n] @ matrix @ eye[:n, :] + eye * diagonal


def only_columns(matrix: Matrix, kept: Array, like: Array) -> Matrix:
    """The matrix with zeros in the columns for which the mask `kept` is false."""
    columns = namespace(like).astype(kept, like.dtype)
    return scaled(matrix, None, columns)


def with_slack_columns(matrix: Matrix, rows: np.ndarray, like: Array) -> Matrix:
    """[matrix, −E], where E holds the columns `rows` of the identity."""
    (m, n), k, xp = matrix.shape, rows.size, namespace(like)
    if not k:
        return matrix
    if isinstance(matrix, Operator):
        transpose, taken = matrix.T, indices(rows, like)
        return Operator(
            (m, n + k),
            lambda v: matrix @ v[:n] - placed(v[n:], rows, full(m, 0.0, like)),
            lambda w: xp.concat([transpose @ w, -xp.take(w, taken)]),
            preconditioner=matrix.preconditioner,
        )
    if is_sparse(matrix) or (isinstance(matrix, np.ndarray) and k > max(MANY_SLACKS, 4 * n)):
        slacks = sparse.csr_array((full(k, -1.0, like), (rows, np.arange(k))), shape=(m, k))
        return sparse.hstack([sparse.csr_array(matrix), slacks], format="csr")
    return xp.concat([matrix, -convert(np.arange(m)[:, None] == rows, like)], axis=1)


def stack_rows(blocks: Sequence[Matrix]) -> Matrix:
    """NumPy-side blocks, one above the other, in the least explicit kind among them."""
    if len(blocks) == 1:
        return blocks[0]
    if any(isinstance(block, Operator) for block in blocks):
        ends = np.cumsum([block.shape[0] for block in blocks])
        return Operator(
            (int(ends[-1]), blocks[0].shape[1]),
            lambda v: np.concatenate([block @ v for block in blocks]),
            lambda w: reduce(
                add, (b.T @ v for b, v in zip(blocks, np.split(w, ends), strict=False))
            ),
        )
    if any(map(is_sparse, blocks)):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.concatenate(blocks)


def total(terms: Sequence[Matrix]) -> Matrix:
    """The sum of symmetric matrices. It is dense only if a term is."""
    if len(terms) > 1 and any(isinstance(term, Operator) for term in terms):
        return Operator(terms[0].shape, lambda v: reduce(add, (term @ v for term in terms)))
    return reduce(_sum, terms)


def _sum(a: Matrix, b: Matrix) -> Matrix:
    """Where it can, it keeps the zeros that SciPy's would drop, and so the pattern."""
    if not (is_sparse(a) and is_sparse(b)):
        return a + b
    if not (a.data.size and b.data.size):
        return a if a.data.size else b
    return with_data(a, a.data + b.data) if same_pattern(a, b) else a + b
