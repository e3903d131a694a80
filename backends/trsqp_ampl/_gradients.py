"""The sparse gradient of every sum in a graph, by the chain rule in forward mode.

All indices are worked out once. An evaluation then takes a few NumPy calls for each stage.
"""

import numpy as np

from trsqp_ampl._arrays import Array, Terms, by_stage, distinct, ranges
from trsqp_ampl._values import Values


class Gradients:
    """Attributes:
    entries, columns: Of all the gradients. Those of the outputs come last, row after row.
    starts, lengths: Where each sum's entries lie.
    edges: From the operands of a node to the sums that hold it, in the order of the stages.
    parts: The edges into each stage.
    weights: The partial derivative along each edge.
    """

    def __init__(self, values: Values) -> None:
        self._values, size = values, values.sums.size
        self._partials = np.zeros(size)  # of each node, in the place of its operand
        self._calls = [
            (
                kind.operator.first,
                kind.of(values.sums),
                values.nodes[kind.nodes],
                kind.of(self._partials),
            )
            for kind in values.kinds
            if kind.operator.first
        ]
        self.edges, self.parts = _edges(values)
        self.weights = np.zeros(self.edges.target.size)
        self.starts, self.lengths = np.zeros((2, size), np.intp)
        self.columns = np.empty(0, np.intp)
        self._sweeps: list[tuple[Array, Array, Array]] = []
        self._constants = self._analyse()
        self.entries = self._constants.copy()

    def _analyse(self) -> Array:
        """Find the patterns and the sweeps. Returns the part of the entries that is constant."""
        values, graph, n = self._values, self._values.graph, self._values.graph.variables
        in_stages = by_stage(values.stages[graph.linear.target], values.stage_count)
        members = by_stage(values.stages, values.stage_count)
        constants, size = [], 0
        for terms, sums, part in zip(in_stages, members, self.parts, strict=True):
            linear, edges = graph.linear.at(terms), self.edges.at(part)
            counts = self.lengths[edges.source]
            sources = ranges(self.starts[edges.source], counts)
            passed = (edges.target * n).repeat(counts) + self.columns[sources]
            keys = np.concatenate([linear.target * n + linear.source, passed])
            keys, places = distinct(keys, values.sums.size * n)
            starts, ends = keys.searchsorted(sums * n), keys.searchsorted((sums + 1) * n)
            self.starts[sums], self.lengths[sums] = size + starts, ends - starts
            if size + keys.size > self.columns.size:
                self.columns = np.concatenate([self.columns, np.empty(size + keys.size, np.intp)])
            self.columns[size : size + keys.size] = keys - (sums * n).repeat(ends - starts)
            constants.append(np.bincount(places[: terms.size], linear.coefficient, keys.size))
            if sources.size:
                along = np.arange(part.start, part.stop).repeat(counts)
                self._sweeps.append((size + places[terms.size :], sources, along))
            size += keys.size
        self.columns = self.columns[:size]
        return np.concatenate(constants, dtype=float)

    def evaluate(self) -> None:
        """At the point that the values have."""
        if not self._sweeps:
            return
        partials, entries, weights = self._partials, self.entries, self.weights
        for first, operands, results, out in self._calls:
            out[...] = first(operands, results)
        if not np.isfinite(partials.sum()):
            partials[~self.has_effect()] = 0
        np.multiply(self.edges.coefficient, partials[self.edges.source], out=weights)
        entries[:] = self._constants
        for targets, sources, along in self._sweeps:
            np.add.at(entries, targets, weights[along] * entries[sources])

    def has_effect(self) -> Array:
        """Whether each sum reaches an output's derivative. A branch that is not taken does not.

        Zero times the NaN in such a branch must be zero. Elsewhere it must not: at 0, the
        derivative of (√x)² is not zero.
        """
        values, edges = self._values, self.edges
        is_open = np.ones(values.sums.size, bool)
        for kind in values.kinds:
            if kind.operator.selects:
                is_open[kind.operands] = self._partials[kind.operands] != 0
        reaches, is_open = np.arange(is_open.size) < values.graph.outputs, is_open[edges.source]
        for part in reversed(self.parts):
            reaches[edges.source[part][is_open[part] & reaches[edges.target[part]]]] = True
        return reaches


def _edges(values: Values) -> tuple[Terms, list[slice]]:
    graph, varies = values.graph, np.zeros(values.nodes.size, bool)
    for kind in values.kinds:
        varies[kind.nodes] = kind.operator.first is not None
    inner = graph.inner.at(varies[graph.inner.source])
    in_stages = by_stage(values.stages[inner.target], values.stage_count)
    inner = inner.at(np.concatenate(in_stages))
    arities = graph.arities[inner.source]
    operands = ranges(values.firsts[inner.source], arities)
    edges = Terms(inner.target.repeat(arities), operands, inner.coefficient.repeat(arities))
    ends = np.bincount(values.stages[edges.target], minlength=values.stage_count).cumsum().tolist()
    return edges, [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
