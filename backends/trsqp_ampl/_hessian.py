"""The sparse Hessian of a weighted sum of a graph's outputs.

It is Σ ū φ_ab ∇a ∇bᵀ over the nodes u = φ(a, b, …) and the pairs of their operands, where the
adjoint ū is the derivative of the weighted sum in u.
"""

import numpy as np
from scipy import sparse

from trsqp_ampl._arrays import Array, distinct, ranges, stable_order
from trsqp_ampl._gradients import Gradients
from trsqp_ampl._values import Values

WIDE = 1024  # entries of an outer product, above which a matrix product beats a list of them
FILLED = 0.1  # of a factor's entries, above which a dense product beats a sparse one


class Hessian:
    """Attributes:
    matrix: Both triangles, in a pattern that is fixed. `evaluate` fills it.
    """

    def __init__(self, values: Values, gradients: Gradients) -> None:
        self._values, self._gradients, n = values, gradients, values.graph.variables
        self._nodes, self._left, self._right = left_right = _pairs(values)
        self._curvatures = np.empty(self._nodes.size)
        self._calls, end = [], 0
        for kind in values.kinds:
            if kind.operator.second:
                results, count = values.nodes[kind.nodes], len(kind.operator.pairs)
                out = self._curvatures[end : (end := end + count * results.size)].reshape(count, -1)
                self._calls.append((kind.operator.second, kind.of(values.sums), results, out))
        _, left, right = left_right
        sizes = gradients.lengths[left] * gradients.lengths[right]
        narrow, wide = ((sizes > 0) & (sizes <= WIDE)).nonzero()[0], (sizes > WIDE).nonzero()[0]
        self._pairs, self._firsts, self._seconds = _products(gradients, narrow, left, right)
        rows, columns = gradients.columns[self._firsts], gradients.columns[self._seconds]
        self._wide = _Wide(gradients, wide, left[wide], right[wide]) if wide.size else None
        if self._wide:
            rows, columns = np.append(rows, self._wide.rows), np.append(columns, self._wide.columns)
        upper, self._places = distinct(
            np.minimum(rows, columns) * n + np.maximum(rows, columns), n * n
        )
        self._size = upper.size
        rows = upper // n
        self._mirror, self.matrix = _symmetric(rows, upper - rows * n, n)

    def evaluate(self, multipliers: Array) -> None:
        """At the point of the gradients, with a multiplier for each output."""
        gradients, entries = self._gradients, self._gradients.entries
        for second, operands, results, out in self._calls:
            out[...] = second(operands, results)
        weights = self._curvatures * self._adjoints(multipliers)[self._nodes]
        if not np.isfinite(weights.sum()):
            weights[~gradients.has_effect()[self._left]] = 0
        terms = weights[self._pairs] * entries[self._firsts] * entries[self._seconds]
        if self._wide:
            terms = np.append(terms, self._wide.terms(weights, entries))
        self.matrix.data[:] = np.bincount(self._places, terms, self._size)[self._mirror]

    def _adjoints(self, multipliers: Array) -> Array:
        values, edges, weights = self._values, self._gradients.edges, self._gradients.weights
        adjoints, inner = np.zeros(values.sums.size), values.graph.inner
        adjoints[: multipliers.size] = multipliers
        for part in self._gradients.parts[:1:-1]:  # stage 1 leads only to sums without nodes
            np.add.at(adjoints, edges.source[part], weights[part] * adjoints[edges.target[part]])
        terms = inner.coefficient * adjoints[inner.target]
        return np.bincount(inner.source, terms, values.nodes.size)


def _pairs(values: Values) -> Array:
    """The node and the two operands of each second derivative."""
    pairs = [np.empty((3, 0), np.intp)]
    for kind in values.kinds:
        nodes, firsts = np.arange(kind.nodes.start, kind.nodes.stop), values.firsts[kind.nodes]
        pairs += [np.array([nodes, firsts + a, firsts + b]) for a, b in kind.operator.pairs]
    return np.concatenate(pairs, axis=1)


def _products(gradients: Gradients, pairs: Array, left: Array, right: Array) -> list[Array]:
    """The pair and the two entries of each term in one triangle of ∇a ∇aᵀ, or ∇a ∇bᵀ + ∇b ∇aᵀ."""
    starts, lengths = gradients.starts, gradients.lengths
    counts = lengths[left[pairs]]
    firsts, pairs = ranges(starts[left[pairs]], counts), pairs.repeat(counts)
    is_mixed, partner = (left != right)[pairs], right[pairs]
    begins = np.where(is_mixed, starts[partner], firsts)
    counts = starts[partner] + lengths[partner] - begins
    products = [pairs.repeat(counts), firsts.repeat(counts), ranges(begins, counts)]
    is_diagonal = gradients.columns[products[1]] == gradients.columns[products[2]]
    twice = (is_diagonal & is_mixed.repeat(counts)).nonzero()[0]
    return [np.concatenate([part, part[twice]]) for part in products] if twice.size else products


def _symmetric(rows: Array, columns: Array, n: int) -> tuple[Array, sparse.csr_array]:
    """The whole pattern of an upper triangle, and the place in the triangle of each entry."""
    off = (rows != columns).nonzero()[0]
    all_rows = np.concatenate([columns[off], rows])
    order = stable_order(all_rows)
    indices = np.concatenate([rows[off], columns])[order]
    matrix = fixed_pattern(np.zeros(order.size), indices, np.bincount(all_rows, minlength=n), n)
    return np.concatenate([off, np.arange(rows.size)])[order], matrix


def fixed_pattern(entries: Array, columns: Array, lengths: Array, n: int) -> sparse.csr_array:
    """A matrix that shares the memory of `entries`. Each row's columns must ascend."""
    pointers = np.zeros(lengths.size + 1, np.int32)
    lengths.cumsum(out=pointers[1:])
    matrix = sparse.csr_array((entries, columns.astype(np.int32), pointers), (lengths.size, n))
    matrix.data, matrix.has_canonical_format = entries, True  # SciPy may have copied a view
    return matrix


class _Wide:
    """The pairs with long gradients, as in a dense fit. A list of their terms would fill memory."""

    def __init__(self, gradients: Gradients, pairs: Array, left: Array, right: Array) -> None:
        self._pairs, self._halves = pairs, np.where(left == right, 0.5, 1)
        self._lengths = gradients.lengths[left]
        self._places = [ranges(gradients.starts[s], gradients.lengths[s]) for s in (left, right)]
        self._factors, used = [], []
        for sums, places in zip((left, right), self._places, strict=True):
            found, columns = np.unique(gradients.columns[places], return_inverse=True)
            lengths = gradients.lengths[sums]
            self._factors.append(fixed_pattern(np.ones(places.size), columns, lengths, found.size))
            used.append(found)
        self._pattern = self._product().nonzero()
        self.rows, self.columns = used[0][self._pattern[0]], used[1][self._pattern[1]]
        self._counts = 1 + (self.rows == self.columns)  # in the product plus its transpose

    def terms(self, weights: Array, entries: Array) -> Array:
        (left, right), scales = self._factors, weights[self._pairs] * self._halves
        left.data[:] = entries[self._places[0]] * scales.repeat(self._lengths)
        right.data[:] = entries[self._places[1]]
        return self._product()[self._pattern] * self._counts

    def _product(self) -> Array | sparse.csr_array:
        left, right = self._factors
        if all(factor.nnz > FILLED * np.prod(factor.shape) for factor in self._factors):
            return left.toarray().T @ right.toarray()
        return (left.T @ right).tocsr()
