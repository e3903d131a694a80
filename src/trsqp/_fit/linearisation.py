"""The damped linear least-squares problem min ‖F + A p‖² + λ ‖D (p − p₀)‖² of one iteration."""

import copy
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any, Self, TypeAlias

import numpy as np
from array_api_compat import is_jax_array, is_torch_array
from scipy import sparse
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import splu

from trsqp._arrays import Array, full, identity, namespace
from trsqp._linalg.memory import require_room

Solve: TypeAlias = Callable[[Array], Array]
Refine: TypeAlias = Callable[[Array, Array], Array]
Factorise: TypeAlias = Callable[[float], Refine | None]


class Linearisation:
    """A, as blocks of rows that are dense or sparse. Stacking them would copy a large matrix."""

    def __init__(self, blocks: Sequence[Any], like: Array, *, more_rows: int = 0) -> None:
        """`more_rows` is how many `extended` may add."""
        self._xp, self._blocks = namespace(like), list(blocks)
        m, n = more_rows + sum(block.shape[0] for block in blocks), like.shape[0]
        filled = [block for block in blocks if block.shape[0]] or blocks[:1]
        self._is_sparse = all(sparse.issparse(block) for block in filled)
        self._gram: Any = None
        if not self._is_sparse:
            require_room("AᵀA", (min(m, n),) * 2, "Give both Jacobians as sparse matrices.")
        if self._is_sparse or m >= n:
            self._gram = reduce(add, (self._own_kind(block.T @ block) for block in filled))

    def extended(self, block: Any) -> Self:
        """With more rows, at the cost of those alone."""
        longer = copy.copy(self)
        longer._blocks = [*self._blocks, block]
        if self._gram is not None:
            if isinstance(block, np.ndarray):  # on the host a new shape costs nothing
                block = block[block.any(axis=1)]
            longer._gram = self._gram + self._own_kind(block.T @ block)
        return longer

    def column_norms(self) -> Array:
        xp = self._xp
        if self._gram is None:
            return xp.sqrt(reduce(add, map(column_squares, self._blocks)))
        return xp.sqrt(self._gram.diagonal() if self._is_sparse else xp.linalg.diagonal(self._gram))

    def transposed_times(self, v: Array) -> Array:
        return _summed(self._blocks, v)

    def row_terms(self, x: Array) -> Array:
        """|A| |x|: the size of what is added up in each row, and so of its round-off."""
        return self._xp.concat([abs(block) @ abs(x) for block in self._blocks])

    def column_terms(self, v: Array) -> Array:
        """|A|ᵀ |v|"""
        return _summed([abs(block) for block in self._blocks], abs(v))

    def factoriser(self, metric: Array, centre: Array) -> Factorise:
        """λ -> `refine`, or None where λ is too small for round-off. `metric` is D's diagonal, and
        `centre` is p₀.

        `refine(p, F(x + p))` is the best step for the linearisation that passes through that
        value, so `refine(0, F(x))` is the Levenberg-Marquardt step.
        """
        if self._gram is None:
            return self._by_rows(metric, centre)

        def factorise(damping: float) -> Refine | None:
            shift = damping * metric**2
            if (solve := _factorised(self._gram, shift)) is None:
                return None
            return lambda p, values: p - solve(self.transposed_times(values) + shift * (p - centre))

        return factorise

    def _by_rows(self, metric: Array, centre: Array) -> Factorise:
        """With fewer rows than columns, A D⁻² Aᵀ is the smaller matrix."""
        scaled = self._xp.concat([self._own_kind(block) for block in self._blocks])
        scaled /= metric
        gram = scaled @ scaled.T

        def factorise(damping: float) -> Refine | None:
            if (solve := _factorised(gram, full(gram.shape[0], damping, metric))) is None:
                return None
            return lambda p, values: (
                centre + solve(scaled @ (metric * (p - centre)) - values) @ scaled / metric
            )

        return factorise

    def _own_kind(self, matrix: Any) -> Any:
        if self._is_sparse:
            return sparse.csr_array(matrix)
        return matrix.toarray() if sparse.issparse(matrix) else matrix


def column_squares(matrix: Any) -> Array:
    if sparse.issparse(matrix):
        return matrix.multiply(matrix).sum(axis=0)
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->j", matrix, matrix)
    return namespace(matrix).sum(matrix * matrix, axis=0)


def only_rows(matrix: Any, kept: Array) -> Any:
    """The other rows become zero. Shapes that never change spare a device its compilations."""
    if sparse.issparse(matrix):
        return sparse.diags_array(kept.astype(float)) @ matrix
    return namespace(matrix).where(kept[:, None], matrix, 0.0)


def _summed(blocks: Sequence[Any], v: Array) -> Array:
    ends = pairwise(accumulate((block.shape[0] for block in blocks), initial=0))
    return reduce(
        add, (v[a:b] @ block for block, (a, b) in zip(blocks, ends, strict=True) if b > a)
    )


def _factorised(gram: Any, shift: Array) -> Solve | None:
    if sparse.issparse(gram):
        try:
            shifted = sparse.csc_array(gram + sparse.diags_array(shift))
            return splu(shifted, "COLAMD", diag_pivot_thresh=0).solve
        except RuntimeError:
            return None
    if not isinstance(gram, np.ndarray):
        return _factorised_on_device(gram + identity(shift.shape[0], shift) * shift)
    diagonal = gram.diagonal().copy()
    np.fill_diagonal(gram, diagonal + shift)
    try:
        upper = np.linalg.cholesky(gram.T).T
    except np.linalg.LinAlgError:
        return None
    finally:
        np.fill_diagonal(gram, diagonal)
    # trsv runs on one thread, so SciPy's thread pool never wakes to fight with NumPy's.
    return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1))


def _factorised_on_device(matrix: Array) -> Solve | None:
    """The array standard has no triangular solve, and does not say how a Cholesky factor fails."""
    xp = namespace(matrix)
    try:
        lower = xp.linalg.cholesky(matrix)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    if not xp.all(xp.isfinite(lower)):
        return None
    if is_torch_array(lower):
        return lambda b: xp.cholesky_solve(b[:, None], lower)[:, 0]
    if is_jax_array(lower):
        from jax.scipy.linalg import cho_solve

        return lambda b: cho_solve((lower, True), b)  # type: ignore[return-value]
    inverse = xp.linalg.inv(lower)
    return lambda b: (inverse @ b) @ inverse
