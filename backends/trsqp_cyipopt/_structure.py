"""Matrices from the lists of values that cyipopt's callbacks return."""

from typing import Any

import numpy as np
from scipy import sparse


class Structure:
    """Where the values go. Those for the same place add up, as in IPOPT.

    Attributes:
        size: The number of values.
    """

    def __init__(
        self, name: str, indices: Any, shape: tuple[int, int], *, is_symmetric: bool
    ) -> None:
        """With no `indices` the matrix is dense, by rows. A symmetric one is its lower triangle."""
        self._shape, self._is_symmetric, self._is_dense = shape, is_symmetric, indices is None
        if indices is None:
            self.size = shape[0] * (shape[0] + 1) // 2 if is_symmetric else shape[0] * shape[1]
            return
        rows, columns = _checked(name, indices, shape, is_symmetric)
        self.size = rows.size
        self._sources = np.arange(rows.size)
        if is_symmetric:
            off = np.flatnonzero(rows != columns)
            rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
            self._sources = np.append(self._sources, off)
        places, self._targets = np.unique(rows * shape[1] + columns, return_inverse=True)
        starts = np.searchsorted(places, np.arange(shape[0] + 1) * shape[1])
        self._pattern = places % shape[1], starts

    def matrix(self, values: np.ndarray) -> np.ndarray | sparse.csr_array:
        if not self._is_dense:
            entries = np.bincount(self._targets, values[self._sources]).astype(float, copy=False)
            return sparse.csr_array((entries, *self._pattern), shape=self._shape, copy=True)
        if not self._is_symmetric:
            return values.reshape(self._shape)
        matrix, (rows, columns) = np.empty(self._shape), np.tril_indices(self._shape[0])
        matrix[rows, columns] = matrix[columns, rows] = values
        return matrix


def _checked(
    name: str, indices: Any, shape: tuple[int, int], is_symmetric: bool
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (np.array(indices[i], np.int64).ravel() for i in (0, 1))
    if rows.size != columns.size:
        raise ValueError(f"{name} has {rows.size} row indices, but {columns.size} column indices")
    is_inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    if is_symmetric:
        is_inside &= rows >= columns
    if not is_inside.all():
        i, part = np.argmin(is_inside), "the lower triangle of " * is_symmetric
        raise ValueError(
            f"{name} has the entry ({rows[i]}, {columns[i]}), "
            f"outside {part}a matrix of shape {shape}"
        )
    return rows, columns
