"""Sparse Jacobians and Hessians: asdex finds and colours the patterns, once for each model."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from trsqp_jax._autodiff import Map, images, pullback, pushforward
from trsqp_jax._kernels import Kernels, lagrangian_gradient, objective_gradient
from trsqp_jax._model import Data, Model

LARGE = 250_000  # entries of a dense Jacobian from which a search for its pattern can pay
MANY_ROWS = 100  # with fewer, reverse mode is about as cheap as any colouring
PROBES = 16
DENSITY = 0.02  # a matrix fuller than this is treated as dense
MOST_ENTRIES = 5e7  # and so is one whose pattern would take many GB to find
LONG_ROW = 50  # entries; a row longer than this and than most may get a product of its own

_known: "weakref.WeakKeyDictionary[Kernels, SparseDerivatives]" = weakref.WeakKeyDictionary()


def sparse_derivatives(
    kernels: Kernels, x: np.ndarray, data: Data, insist: bool
) -> "SparseDerivatives | None":
    """None where a dense Jacobian looks better, unless the user insists."""
    model = kernels.model
    if not model.m or not (
        insist or (model.m * model.n >= LARGE and min(model.m, model.n) > MANY_ROWS)
    ):
        return None
    derivatives = _known.get(kernels)
    if derivatives is None or not derivatives.fits(data):
        derivatives = _known[kernels] = SparseDerivatives(model, x, data)
    return derivatives if derivatives.has_jacobian(insist) else None


class Colouring(NamedTuple):
    """How a few products give every entry of a sparse matrix (Curtis, Powell and Reid 1974).

    Columns of one colour share no row, so their sum can be taken apart. A long row would give each
    of its columns a new colour, so it gets a product with the transpose instead.
    """

    pattern: sparse.csr_array
    counts: tuple[int, int]  # of colours, and of long rows
    labels: tuple[jax.Array, jax.Array]  # each column's colour; each long row's number, or -1
    sources: np.ndarray  # where each entry lies among all the products

    @classmethod
    def of(cls, pattern: sparse.csr_array) -> "Colouring":
        import asdex  # with Numba it takes a second, which small problems are spared

        (m, n), lengths = pattern.shape, np.diff(pattern.indptr)
        # Setting aside the k longest rows leaves about k + (the next row's length) products.
        order = np.argsort(-lengths, kind="stable")
        k = int(np.argmin(np.arange(m + 1) + np.append(np.maximum(lengths[order], LONG_ROW), 0)))
        numbers = np.full(m, -1)
        numbers[order[:k]] = np.arange(k)
        rows, columns = np.repeat(np.arange(m), lengths), pattern.indices
        is_short = numbers[rows] < 0
        colours, count = np.zeros(n, int), 0
        if is_short.any():
            short = asdex.SparsityPattern.from_coo(rows[is_short], columns[is_short], (m, n))
            colours, count = asdex.color_cols(short)
        colours = colours.astype(np.intp)
        sources = np.where(
            is_short, colours[columns] * m + rows, count * m + numbers[rows] * n + columns
        )
        return cls(pattern, (count, k), (jnp.asarray(colours), jnp.asarray(numbers)), sources)

    def matrix(self, products: jax.Array) -> sparse.csr_array:
        entries = np.asarray(products)[self.sources]
        pattern = self.pattern
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


class SparseDerivatives:
    """The patterns hold for all floating-point data. Integer data, often indices, count as fixed."""

    def __init__(self, model: Model, x: np.ndarray, data: Data) -> None:
        self._model, self._x, self._data = model, x, data
        self._integers = _integers(data)
        self._first = jax.jit(functools.partial(_first, model), static_argnums=0)
        self._second = jax.jit(functools.partial(_second, model), static_argnums=0)

    def fits(self, data: Data) -> bool:
        return all(np.array_equal(self._integers[i], a) for i, a in _integers(data).items())

    def has_jacobian(self, insist: bool) -> bool:
        if not (insist or self._jacobian_looks_sparse):
            return False
        if isinstance(self._jacobian, Colouring):
            return True
        if insist:
            raise TypeError(
                f"the sparsity of the constraints cannot be found: {self._jacobian} "
                "jacobian='operator' needs no pattern."
            )
        return False

    def first(self, x: np.ndarray, data: Data) -> tuple[jax.Array, sparse.csr_array]:
        """The gradient and the Jacobian."""
        assert isinstance(colouring := self._jacobian, Colouring)
        gradient, products = self._first(colouring.counts, colouring.labels, x, data)
        return gradient, colouring.matrix(products)

    def second(self, x: np.ndarray, multipliers: np.ndarray, data: Data) -> sparse.csr_array | None:
        """The Hessian, if it is sparse too."""
        if not isinstance(colouring := self._hessian, Colouring):
            return None
        return colouring.matrix(
            self._second(colouring.counts, colouring.labels, x, multipliers, data)
        )

    @functools.cached_property
    def _jacobian_looks_sparse(self) -> bool:
        return self._looks_sparse(self._constraints)

    @functools.cached_property
    def _jacobian(self) -> "Colouring | str":
        return self._colour(self._constraints)

    @functools.cached_property
    def _hessian(self) -> "Colouring | str":
        return self._colour(self._slopes) if self._looks_sparse(self._slopes) else "It is dense."

    def _constraints(self, x: jax.Array, multipliers: jax.Array, data: Data) -> jax.Array:
        return self._model.constraints(x, data)

    def _slopes(self, x: jax.Array, multipliers: jax.Array, data: Data) -> jax.Array:
        return lagrangian_gradient(self._model, multipliers, data)(x)

    def _colour(self, function: Callable[..., jax.Array]) -> "Colouring | str":
        """The colouring of the function's Jacobian, or the reason why there is none."""
        import asdex

        def with_integers(x: jax.Array, multipliers: jax.Array, data: Data) -> jax.Array:
            return function(x, multipliers, [self._integers.get(i, a) for i, a in enumerate(data)])

        multipliers = np.ones(self._model.m, self._model.dtype)
        try:
            found = asdex.jacobian_sparsity(with_integers, self._x, multipliers, self._data)
        except NotImplementedError as error:
            return str(error).split(" Please")[0]
        marks = np.ones(found.nnz, bool)
        return Colouring.of(sparse.csr_array((marks, (found.rows, found.cols)), shape=found.shape))

    def _looks_sparse(self, function: Callable[..., jax.Array]) -> bool:
        """A guess from a few columns, since finding a dense pattern would exhaust the memory.

        A NaN in a tangent reaches whatever depends on that variable, even through a zero factor.
        """
        n = self._model.n

        @jax.jit
        def reached(x: jax.Array, multipliers: jax.Array, data: Data, columns: jax.Array) -> Any:
            push = pushforward(lambda x: function(x, multipliers, data), x)
            tangents = jnp.where(columns[:, None] == jnp.arange(n), jnp.nan, 0).astype(x.dtype)
            return jnp.isnan(jax.vmap(push)(tangents)) & ~jnp.isnan(push(0 * x))

        columns = np.random.default_rng(0).integers(n, size=PROBES)
        with jax.debug_nans(False):
            hits = np.asarray(
                reached(self._x, np.ones(self._model.m, self._x.dtype), self._data, columns)
            )
        typical = np.sort(hits.sum(axis=1))[:-2].mean()  # a few dense columns do no harm
        return bool(typical <= max(DENSITY * hits.shape[1], 10) and typical * n <= MOST_ENTRIES)


def _integers(data: Data) -> dict[int, np.ndarray]:
    is_integer = [jnp.issubdtype(a.dtype, jnp.integer) or a.dtype == bool for a in data]
    return {i: np.array(a) for i, a in enumerate(data) if is_integer[i]}


def _products(push: Map, pull: Map, counts: tuple[int, int], labels: Any, dtype: Any) -> jax.Array:
    pairs = zip((push, pull), labels, counts, strict=True)
    parts = [images(linear, label, count, dtype).ravel() for linear, label, count in pairs if count]
    return jnp.concatenate([*parts, jnp.zeros(0, dtype)])


def _first(model: Model, counts: Any, labels: Any, x: jax.Array, data: Data) -> Any:
    constraints = functools.partial(model.constraints, data=data)
    maps = pushforward(constraints, x), pullback(constraints, x)
    return objective_gradient(model, x, data), _products(*maps, counts, labels, x.dtype)


def _second(model: Model, counts: Any, labels: Any, x: jax.Array, y: jax.Array, data: Data) -> Any:
    product = pushforward(lagrangian_gradient(model, y, data), x)
    return _products(product, product, counts, labels, x.dtype)
