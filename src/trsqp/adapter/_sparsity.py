"""A sparse matrix from a few products, without a pattern given.

The pattern is found by probing: a NaN in a tangent reaches whatever depends on that variable,
through any operation and even through a zero factor. It misses only branches that are not taken,
as in `where`. So each matrix is checked against one more product, and the pattern grows as needed.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from trsqp._arrays import epsilon
from trsqp._linalg.colouring import greedy_colours
from trsqp._linalg.operator import Operator

FAN = 4  # parts into which each round of probing splits a block of columns
TELLING_BLOCKS = 50  # a matrix that is half full at this resolution counts as dense
MOST_ENTRIES = 10**8


class Sparsifier:
    """Remembers the pattern of one Jacobian or Hessian, from point to point."""

    def __init__(self) -> None:
        self.has_given_up = False
        self._colouring: Colouring | None = None

    def __call__(self, operator: Operator, like: np.ndarray) -> sparse.csr_array | None:
        """The operator's matrix, or None if it is not sparse."""
        colouring, wrong = self._colouring, np.ones(operator.shape[0], bool)
        if colouring is not None:
            matrix, wrong = colouring.checked_matrix(operator, like)
            if not wrong.any():
                return matrix
        if (pattern := _pattern(operator, wrong, like)) is not None:
            colouring = Colouring(pattern if colouring is None else pattern + colouring.pattern)
            matrix, wrong = colouring.checked_matrix(operator, like)
            if not wrong.any():
                self._colouring = colouring
                return matrix
        self.has_given_up = True
        return None


@dataclass(frozen=True)
class Colouring:
    """Columns of one colour share no row, so one product gives them all (Curtis et al. 1974).

    A long row would give each of its columns a new colour. It gets a transposed product instead.
    """

    pattern: sparse.csr_array

    @cached_property
    def long_rows(self) -> np.ndarray:
        return _long_rows(self.pattern)

    @cached_property
    def _colours(self) -> np.ndarray:
        return greedy_colours(_without(self.pattern, self.long_rows).tocsc())

    @cached_property
    def _sources(self) -> np.ndarray:
        """Where each entry of a short row lies among the products."""
        m = self.pattern.shape[0]
        return self._colours[self.pattern.indices] * m + _rows_of(self.pattern)

    @cached_property
    def _witness(self) -> np.ndarray:
        return np.random.default_rng(0).uniform(1, 2, self.pattern.shape[1])

    def checked_matrix(
        self, operator: Operator, like: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix, and the rows in which it differs from the operator."""
        pattern, colours = self.pattern, self._colours
        products = [operator @ (colours == k).astype(like.dtype) for k in range(colours.max() + 1)]
        entries = np.concatenate(products)[self._sources]
        for row in self.long_rows:
            span = slice(*pattern.indptr[row : row + 2])
            entries[span] = (operator.T @ _marked(pattern.shape[0], row, 1, like))[
                pattern.indices[span]
            ]
        matrix = sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
        v, eps = self._witness.astype(like.dtype), epsilon(like)
        sizes = abs(matrix) @ v
        tolerance = math.sqrt(eps) * sizes + 100 * eps * sizes.max(initial=0)
        return matrix, abs(matrix @ v - operator @ v) > tolerance


def _pattern(operator: Operator, wanted: np.ndarray, like: np.ndarray) -> sparse.csr_array | None:
    """That of the wanted rows, found from coarse to fine. None if it is dense.

    Each round knows which blocks of columns each row touches. Blocks of one colour share no row,
    so one probe tells for all of them whether a row touches their first part, and so on.
    """
    m, n = operator.shape
    width, long_rows = FAN ** math.ceil(math.log(n, FAN)), []
    pattern = sparse.csr_array(wanted[:, None])
    while width > 1:
        is_full = pattern.shape[1] >= TELLING_BLOCKS and 2 * pattern.nnz > m * pattern.shape[1]
        long_rows += (found := _long_rows(pattern)).tolist()
        if (is_full and m > TELLING_BLOCKS) or FAN * pattern.nnz + n * len(
            long_rows
        ) > MOST_ENTRIES:
            return None
        width //= FAN
        pattern = _refined(operator, _without(pattern, found), width, like)
    rows, columns = [_rows_of(pattern)], [pattern.indices.astype(np.intp)]
    for row in long_rows:
        columns.append(np.flatnonzero(np.isnan(operator.T @ _marked(m, row, math.nan, like))))
        rows.append(np.full(columns[-1].size, row))
    return _from_entries(np.concatenate(rows), np.concatenate(columns), (m, n))


def _refined(
    operator: Operator, coarse: sparse.csr_array, width: int, like: np.ndarray
) -> sparse.csr_array:
    """The pattern over blocks of this width, from that over blocks FAN times as wide."""
    m, n = operator.shape
    blocks = np.arange(-(-n // width))
    probe_of_block = greedy_colours(coarse.tocsc())[blocks // FAN] * FAN + blocks % FAN
    probe_of_column = np.repeat(probe_of_block, width)[:n]
    rows = np.repeat(_rows_of(coarse), FAN)
    columns = (coarse.indices[:, None].astype(np.intp) * FAN + np.arange(FAN)).ravel()
    rows, columns = rows[columns < blocks.size], columns[columns < blocks.size]
    probes, touched = probe_of_block[columns], np.zeros(rows.size, bool)
    for probe in np.unique(probe_of_block):
        reached = np.isnan(operator @ _marked(n, probe_of_column == probe, math.nan, like))
        asked = np.flatnonzero(probes == probe)
        touched[asked] = reached[rows[asked]]
    return _from_entries(rows[touched], columns[touched], (m, blocks.size))


def _long_rows(pattern: sparse.csr_array) -> np.ndarray:
    """Setting the k longest rows aside leaves about k + (the next row's length) products."""
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")
    return order[: np.argmin(np.arange(lengths.size + 1) + np.append(lengths[order], 0))]


def _without(pattern: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    kept = ~np.isin(owners := _rows_of(pattern), rows)
    return _from_entries(owners[kept], pattern.indices[kept], pattern.shape)


def _rows_of(pattern: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


def _from_entries(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=shape)


def _marked(size: int, where: int | np.ndarray, value: float, like: np.ndarray) -> np.ndarray:
    vector = np.zeros(size, like.dtype)
    vector[where] = value
    return vector
