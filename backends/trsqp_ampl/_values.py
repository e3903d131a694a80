"""Evaluate a graph in stages of equal depth, with one NumPy call for all nodes of a kind."""

from typing import NamedTuple

import numpy as np

from trsqp_ampl._arrays import Array, by_stage
from trsqp_ampl._graph import Graph
from trsqp_ampl._operators import OPERATORS, Operator


class Group(NamedTuple):
    """Neighbouring nodes with the same operator and arity, and the sums that are their operands."""

    operator: Operator
    nodes: slice
    operands: slice

    def of(self, sums: Array) -> Array:
        """A view with a row for each operand, and a column for each node."""
        return sums[self.operands].reshape(self.nodes.stop - self.nodes.start, -1).T


class Values:
    """Attributes:
    sums, nodes: Their values at the point last given.
    firsts: Each node's first operand.
    stages: Of each sum: its node's depth. The outputs have the last stage to themselves.
    kinds: The largest groups.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, arities, depths = graph, graph.arities, graph.depths
        self.sums, self.nodes = np.empty(graph.constants.size), np.empty(arities.size)
        self.firsts = graph.outputs + arities.cumsum() - arities
        last = int(depths.max(initial=-1)) + 1
        self.stages = np.concatenate([np.full(graph.outputs, last), depths.repeat(arities)])
        self.stage_count = last + 1
        self.kinds = self._groups(graph.codes, arities)
        self._terms = [
            graph.inner.at(part) for part in by_stage(self.stages[graph.inner.target], last + 1)
        ]
        self._calls: list[list[tuple[Operator, Array, Array]]] = [[] for _ in self._terms]
        for group in self._groups(graph.codes, arities, depths):
            call = group.operator, group.of(self.sums), self.nodes[group.nodes]
            self._calls[depths[group.nodes.start]].append(call)

    def _groups(self, *keys: Array) -> list[Group]:
        if not self.nodes.size:
            return []
        table = np.array(keys)
        starts = [0, *((table[:, 1:] != table[:, :-1]).any(axis=0).nonzero()[0] + 1).tolist()]
        nodes, sums = [*starts, self.nodes.size], [*self.firsts[starts].tolist(), self.sums.size]
        return [
            Group(OPERATORS[code], slice(*nodes[i : i + 2]), slice(*sums[i : i + 2]))
            for i, code in enumerate(self.graph.codes[starts].tolist())
        ]

    def evaluate(self, x: Array) -> None:
        sums, nodes, linear = self.sums, self.nodes, self.graph.linear
        sums[:] = self.graph.constants
        np.add.at(sums, linear.target, linear.coefficient * x[linear.source])
        for (target, source, coefficient), calls in zip(self._terms, self._calls, strict=True):
            if target.size:
                np.add.at(sums, target, coefficient * nodes[source])
            for operator, operands, results in calls:
                results[:] = operator.value(operands)
