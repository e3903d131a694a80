"""Factors of [[H, Aᵀ], [A, 0]] + diag(d), with their inertia."""

import weakref
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from trsqp._linalg.ldl import Ldl, new_ldl
from trsqp._linalg.matrices import Matrix, is_sparse, same_pattern, squared, with_data

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]
Factor: TypeAlias = tuple[Solve | None, int]  # with its negative eigenvalues, less the rows of A
SINGULAR: Factor = None, -1

SMALL = 100  # rows and columns, up to which LAPACK is the faster whatever the pattern
FULL = 0.15  # the part of its entries beyond which a matrix counts as dense
WIDE = 10  # entries in a row, from which the slacks may be all that makes a matrix sparse
TIGHT = 1e-6  # a row with a smaller scaled diagonal is a poor pivot


class Eliminator:
    """Keeps the pattern, the assembly map and the ordering from one matrix to the next."""

    def __init__(self) -> None:
        self._layouts: dict[tuple[int, int], _Layout] = {}

    def __call__(
        self, hessian: Matrix | None, matrix: Matrix, d: np.ndarray, scale: np.ndarray, pivots: bool
    ) -> Factor:
        """Pivots are chosen in the matrix with its rows and columns multiplied by `scale`."""
        m, n = matrix.shape
        if _is_full(matrix.size + (0 if hessian is None else hessian.size), m, n):
            return _dense(hessian, matrix, d, scale)
        if hessian is None and is_sparse(matrix) and matrix.size > WIDE * m:
            is_lone = np.bincount(matrix.indices, minlength=n) == 1
            if _is_full(matrix.size - (k := np.count_nonzero(is_lone)), m, n - k) and k < n:
                return _without_slacks(matrix, is_lone, d, scale)
        blocks = [_zeros(n) if hessian is None else _csr(hessian), _csr(matrix)]
        layout = self._layouts.get((m, n))
        if layout is None or not all(map(same_pattern, blocks, layout.blocks)):
            self._layouts[m, n] = layout = _Layout(blocks, layout)
        return layout.factorise(blocks, d, scale, pivots)


def _is_full(entries: int, m: int, n: int) -> bool:
    return n + m <= SMALL or entries > FULL * n * (n + m)


def _zeros(n: int) -> Matrix:
    """With the pattern of a diagonal Hessian, so that the two share a layout."""
    places = np.arange(n + 1, dtype=np.int32)
    return sparse.csr_array((np.zeros(n), places[:-1], places), shape=(n, n))


def _csr(matrix: Matrix) -> Matrix:
    return matrix if is_sparse(matrix) and matrix.format == "csr" else sparse.csr_array(matrix)


class _Layout:
    """Where each entry goes in the upper triangle, stored by columns.

    Sparse arithmetic drops zeros, so patterns vary. This one holds every entry yet seen.
    """

    def __init__(self, blocks: list[Matrix], earlier: "_Layout | None") -> None:
        n, size = blocks[1].shape[1], sum(blocks[1].shape)
        self.blocks = [with_data(block, np.empty(0)) for block in blocks]  # for their patterns
        rows = [np.repeat(np.arange(b.shape[0]), np.diff(b.indptr)) for b in blocks]
        self._taken = np.flatnonzero(blocks[0].indices <= rows[0])
        keys = [
            (rows[0] * size + blocks[0].indices)[self._taken],
            (rows[1] + n) * size + blocks[1].indices,
            np.arange(size) * (size + 1),
        ]
        known = np.concatenate([*keys, *([earlier._keys()] if earlier else [])])
        known.sort(kind="stable")
        known = known[np.append(True, known[1:] != known[:-1])]
        self._places = [np.searchsorted(known, part).astype(np.int32) for part in keys]
        starts = np.append(0, self._places[2] + 1)  # a column ends on the diagonal
        pattern = (known % size).astype(np.int32), starts.astype(np.int32)
        self._upper = sparse.csc_array((np.empty(known.size, bool), *pattern), shape=(size, size))
        is_same = earlier is not None and earlier._upper.nnz == known.size
        self._idle: tuple[list[Ldl], list[Ldl]] = earlier._idle if earlier and is_same else ([], [])

    def _keys(self) -> np.ndarray:
        size = self._upper.shape[0]
        return np.repeat(np.arange(size) * size, np.diff(self._upper.indptr)) + self._upper.indices

    def factorise(
        self, blocks: list[Matrix], d: np.ndarray, scale: np.ndarray, pivots: bool
    ) -> Factor:
        data, idle = np.zeros(self._upper.nnz), self._idle[pivots]
        data[self._places[0]], data[self._places[1]] = blocks[0].data[self._taken], blocks[1].data
        data[self._places[2]] += d
        try:
            ldl: Ldl | None = idle.pop()
        except IndexError:
            ldl = new_ldl(self._upper, blocks[1].shape[0] > 0, pivots)
        if ldl is None:
            return SINGULAR
        if ldl.needs_scaling:
            data *= scale[self._upper.indices] * np.repeat(scale, np.diff(self._upper.indptr))

        def solve(b: np.ndarray) -> np.ndarray:
            return scale * ldl.solve(scale * b) if ldl.needs_scaling else ldl.solve(b)

        # A library overwrites its factor, so it is lent again only once this one is forgotten.
        weakref.finalize(solve, idle.append, ldl).atexit = False
        negatives = ldl.factorise(with_data(self._upper, data))
        return SINGULAR if negatives is None else (solve, negatives - blocks[1].shape[0])


def _without_slacks(
    matrix: Matrix, is_lone: np.ndarray, d: np.ndarray, scale: np.ndarray
) -> Factor:
    """With H = 0. Columns of one entry only soften their rows, and the others are dense."""
    n, lone = is_lone.size, matrix[:, is_lone]
    is_kept, pivots = np.append(~is_lone, np.ones(d.size - n, bool)), d[:n][is_lone]
    head, softened = n - pivots.size, d[is_kept]
    softened[head:] -= squared(lone) @ (1 / pivots)
    inner, excess = _dense(None, matrix[:, ~is_lone], softened, scale[is_kept])
    if inner is None:
        return SINGULAR

    def solve(b: np.ndarray) -> np.ndarray:
        x, side, own = np.empty(b.size), b[is_kept], b[~is_kept]
        side[head:] -= lone @ (own / pivots)
        x[is_kept] = inner(side)
        x[~is_kept] = (own - lone.T @ x[n:]) / pivots
        return x

    return solve, excess


def _dense(hessian: Matrix | None, matrix: Matrix, d: np.ndarray, scale: np.ndarray) -> Factor:
    """Inequalities are folded into H, so that their number hardly matters."""
    n = matrix.shape[1]
    columns, rows = scale[:n], scale[n:]
    matrix = matrix.toarray() if is_sparse(matrix) else matrix
    softness = -d[n:] * rows * rows
    kept = softness < TIGHT * softness.max(initial=1.0)
    stiffness, size = 1 / np.where(kept, np.inf, softness), n + np.count_nonzero(kept)
    whole, root = np.zeros((size, size)), matrix * (rows * np.sqrt(stiffness))[:, None]
    whole[n:, :n] = rows[kept, None] * matrix[kept] * columns
    whole[:n, :n] = columns[:, None] * (root.T @ root) * columns
    if hessian is not None:
        whole[:n, :n] += (
            columns[:, None] * (hessian.toarray() if is_sparse(hessian) else hessian) * columns
        )
    whole.ravel()[:: size + 1] += np.append(d[:n] * columns * columns, -softness[kept])
    factor, order, is_singular = lapack.dsytrf(whole.T, lwork=64 * size, overwrite_a=1)
    # Each 2 × 2 pivot has one eigenvalue of either sign (Bunch and Kaufman 1977).
    negatives = np.count_nonzero(order < 0) // 2 + np.count_nonzero(
        factor.diagonal()[order > 0] < 0
    )
    if is_singular:
        return SINGULAR

    def solve(b: np.ndarray) -> np.ndarray:
        b = scale * b
        head = np.append(b[:n] + columns * ((rows * stiffness * b[n:]) @ matrix), b[n:][kept])
        head = lapack.dsytrs(factor, order, head)[0]
        x = np.append(head[:n], stiffness * (rows * (matrix @ (columns * head[:n])) - b[n:]))
        x[n:][kept] = head[n:]
        return scale * x

    return solve, int(negatives) - (size - n)
