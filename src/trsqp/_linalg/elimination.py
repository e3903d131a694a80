"""Factors of [[H, Aᵀ], [A, 0]] + diag(d), with their inertia."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from trsqp._linalg.ldl import Ldl, new_ldl
from trsqp._linalg.matrices import Matrix, is_sparse, same_pattern, with_data

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]
Factor: TypeAlias = tuple[Solve | None, int]  # with its negative eigenvalues, less the rows of A
SINGULAR: Factor = None, -1

SMALL = 100  # rows and columns, up to which LAPACK is the faster whatever the pattern
FULL = 0.15  # the part of its entries beyond which a matrix counts as dense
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
        if n + m <= SMALL or matrix.size + (0 if hessian is None else hessian.size) > FULL * n * (
            n + m
        ):
            return _dense(hessian, matrix, d, scale)
        blocks = [_zeros(n) if hessian is None else _csr(hessian), _csr(matrix)]
        layout = self._layouts.get((m, n))
        if layout is None or not all(map(same_pattern, blocks, layout.blocks)):
            self._layouts[m, n] = layout = _Layout(blocks, layout)
        return layout.factorise(blocks, d, scale, pivots)


@lru_cache(maxsize=2)
def _zeros(n: int) -> Matrix:
    return sparse.csr_array((n, n))


def _csr(matrix: Matrix) -> Matrix:
    return matrix if is_sparse(matrix) and matrix.format == "csr" else sparse.csr_array(matrix)


class _Layout:
    """Where each entry goes in the upper triangle, stored by columns.

    Sparse arithmetic drops zeros, so patterns vary. This one holds every entry yet seen.
    """

    def __init__(self, blocks: list[Matrix], earlier: "_Layout | None") -> None:
        (m, n), self.blocks = blocks[1].shape, blocks
        size = n + m
        rows = [np.repeat(np.arange(b.shape[0]), np.diff(b.indptr)) for b in blocks]
        self._taken = np.flatnonzero(blocks[0].indices <= rows[0])
        keys = [
            (rows[0] * size + blocks[0].indices)[self._taken],
            (rows[1] + n) * size + blocks[1].indices,
            np.arange(size) * (size + 1),
        ]
        known = np.sort(
            np.concatenate([*keys, *([earlier._keys] if earlier else [])]), kind="stable"
        )
        self._keys: np.ndarray = known[np.append(True, known[1:] != known[:-1])]
        self._places = [np.searchsorted(self._keys, part) for part in keys]
        starts = np.append(0, self._places[2] + 1)  # a column ends on the diagonal
        pattern = (self._keys % size).astype(np.int32), starts.astype(np.int32)
        self._upper = sparse.csc_array((np.empty(self._keys.size), *pattern), shape=(size, size))
        is_same = earlier is not None and earlier._keys.size == self._keys.size
        self._idle: tuple[list[Ldl], list[Ldl]] = earlier._idle if earlier and is_same else ([], [])

    def factorise(
        self, blocks: list[Matrix], d: np.ndarray, scale: np.ndarray, pivots: bool
    ) -> Factor:
        data, idle = np.zeros(self._keys.size), self._idle[pivots]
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


def _dense(hessian: Matrix | None, matrix: Matrix, d: np.ndarray, scale: np.ndarray) -> Factor:
    """Inequalities are folded into H, so that their number hardly matters."""
    n = matrix.shape[1]
    columns, rows = scale[:n], scale[n:]
    a = rows[:, None] * (matrix.toarray() if is_sparse(matrix) else matrix) * columns
    softness = -d[n:] * rows * rows
    kept = softness < TIGHT * softness.max(initial=1.0)
    folded, stiffness, size = a[~kept], 1 / softness[~kept], n + np.count_nonzero(kept)
    whole, root = np.zeros((size, size)), folded * np.sqrt(stiffness)[:, None]
    whole[n:, :n], whole[:n, :n] = a[kept], root.T @ root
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
        x, rest = np.empty(b.size), b[n:][~kept]
        head = np.append(b[:n] + (stiffness * rest) @ folded, b[n:][kept])
        head = lapack.dsytrs(factor, order, head)[0]
        x[:n], x[n:][kept], x[n:][~kept] = (
            head[:n],
            head[n:],
            stiffness * (folded @ head[:n] - rest),
        )
        return scale * x

    return solve, int(negatives) - (size - n)
