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
SAMPLES = 9  # blocks of columns, out of SAMPLE_BLOCKS, that tell whether a matrix is dense
SAMPLE_BLOCKS = 256
FEW = 50  # so few rows or columns are cheap, dense or not
MOST_ENTRIES = 5 * 10**7  # finding a larger pattern would take many GB


class Sparsifier:
    """Remembers the pattern of one Jacobian or Hessian, from point to point."""

    def __init__(self) -> None:
        self.has_given_up = False
        self._colouring: Colouring | None = None

    def __call__(self, operator: Operator, like: np.ndarray) -> sparse.csr_array | None:
        """The operator's matrix, or None if it is not sparse."""
        known = self._colouring
        if known is not None and (matrix := known.matrix(operator, like)) is not None:
            return matrix
        if (pattern := _pattern(operator, like)) is not None:
            colouring = Colouring(pattern if known is None else pattern + known.pattern)
            if (matrix := colouring.matrix(operator, like)) is not None:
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
    def _long_rows(self) -> np.ndarray:
        return _long_rows(self.pattern)

    @cached_property
    def _colours(self) -> np.ndarray:
        return greedy_colours(_without(self.pattern, self._long_rows).tocsc())

    @cached_property
    def _sources(self) -> np.ndarray:
        """Where each entry of a short row lies among the products."""
        m = self.pattern.shape[0]
        return self._colours[self.pattern.indices] * m + _rows_of(self.pattern)

    @cached_property
    def _witness(self) -> np.ndarray:
        return np.random.default_rng(0).uniform(-1, 1, self.pattern.shape[1])

    def matrix(self, operator: Operator, like: np.ndarray) -> sparse.csr_array | None:
        """None if the operator has entries outside the pattern."""
        pattern, colours = self.pattern, self._colours
        products = [operator @ (colours == k).astype(like.dtype) for k in range(colours.max() + 1)]
        entries = np.concatenate(products)[self._sources]
        for row in self._long_rows:
            span = slice(*pattern.indptr[row : row + 2])
            entries[span] = (operator.T @ _marked(pattern.shape[0], row, 1, like))[
                pattern.indices[span]
            ]
        matrix = sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
        v, eps = self._witness.astype(like.dtype), epsilon(like)
        sizes = abs(matrix) @ np.ones_like(v)
        tolerance = math.sqrt(eps) * sizes + 100 * eps * sizes.max(initial=0)
        return None if (abs(matrix @ v - operator @ v) > tolerance).any() else matrix


def _pattern(operator: Operator, like: np.ndarray) -> sparse.csr_array | None:
    """Found from coarse to fine. None if the matrix is dense.

    Each round knows which blocks of columns each row touches. Blocks of one colour share no row,
    so one probe tells for all of them whether a row touches their first part, and so on.
    """
    m, n = operator.shape
    if min(m, n) > FEW and _looks_dense(operator, like):
        return None
    width, long_rows = FAN ** math.ceil(math.log(n, FAN)), []
    pattern = sparse.csr_array(np.ones((m, 1), bool))
    while width > 1:
        long_rows += (found := _long_rows(pattern)).tolist()
        if pattern.nnz + n * len(long_rows) > MOST_ENTRIES:
            return None
        width //= FAN
        pattern = _refined(operator, _without(pattern, found), width, like)
    rows, columns = [_rows_of(pattern)], [pattern.indices.astype(np.intp)]
    for row in long_rows:
        columns.append(np.flatnonzero(np.isnan(operator.T @ _marked(m, row, math.nan, like))))
        rows.append(np.full(columns[-1].size, row))
    return _from_entries(np.concatenate(rows), np.concatenate(columns), (m, n))


def _looks_dense(operator: Operator, like: np.ndarray) -> bool:
    """Whether a typical thin block of columns reaches more than a quarter of the rows."""
    n = operator.shape[1]
    width = -(-n // SAMPLE_BLOCKS)
    blocks = [slice(i, i + width) for i in np.linspace(0, n - width, SAMPLES, dtype=int)]
    reached = [np.isnan(operator @ _marked(n, block, math.nan, like)).mean() for block in blocks]
    return bool(np.median(reached) > 0.25)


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


def _marked(
    size: int, where: int | slice | np.ndarray, value: float, like: np.ndarray
) -> np.ndarray:
    vector = np.zeros(size, like.dtype)
    vector[where] = value
    return vector
