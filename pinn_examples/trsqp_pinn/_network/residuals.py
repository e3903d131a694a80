"""An `Expression` on a network, at many sites, with its Jacobian by the chain rule.

The variables x are the network's weights, followed by the unknowns.
"""

from collections.abc import Iterator

import numpy as np

from trsqp_pinn._backend import Array
from trsqp_pinn._network.expression import Expression
from trsqp_pinn._network.jets import Orders
from trsqp_pinn._network.perceptron import Network


class Residuals:
    def __init__(self, network: Network, box: np.ndarray, fields: int) -> None:
        self.network, self._box, self._fields = network, box, fields

    def inputs(self, expression: Expression, x: np.ndarray, sites: np.ndarray) -> np.ndarray:
        weights, unknowns = np.split(x, [self.network.start.size])
        inputs = np.empty((len(sites), len(expression.wanted) + unknowns.size))
        inputs[:, len(expression.wanted) :] = unknowns
        for points, wanted, columns, terms in self._ends(expression, sites):
            found = self.network.derivatives(weights, points, wanted)
            inputs[:, columns] = found[terms, :, expression.fields[columns]].T
        return inputs

    def values(self, expression: Expression, x: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Of shape (size, sites)."""
        return expression.values(self.inputs(expression, x, sites), sites)

    def rows(
        self, expression: Expression, x: np.ndarray, sites: np.ndarray, slopes: np.ndarray
    ) -> Array:
        """The Jacobian, of shape (size, sites, variables), from the expression's `slopes`."""
        weights, tail = x[: self.network.start.size], slopes[..., len(expression.wanted) :]
        total = None
        for points, wanted, columns, terms in self._ends(expression, sites):
            adjoints = np.zeros((len(slopes), len(wanted), len(sites), self._fields))
            for column, term in zip(columns, terms, strict=True):
                adjoints[:, term, :, expression.fields[column]] = slopes[..., column]
            rows = self.network.gradients(weights, points, wanted, adjoints, tail)
            total, tail = rows if total is None else total + rows, np.zeros_like(tail)
        if total is None:  # an equation in the unknowns alone
            return self.network.place(np.pad(tail, [(0, 0), (0, 0), (weights.size, 0)]))
        return total

    def _ends(
        self, expression: Expression, sites: np.ndarray
    ) -> Iterator[tuple[np.ndarray, tuple[Orders, ...], list[int], list[int]]]:
        """For the sites, and for those across from them in a periodic condition: the points, the
        derivatives wanted there, the inputs that take them, and which one each takes."""
        for across in dict.fromkeys(d.across for d in expression.wanted):
            points = sites[:, : len(self._box)].copy()
            if across is not None:
                points[:, across] = self._box[across, 1]
            orders = {k: d.orders for k, d in enumerate(expression.wanted) if d.across == across}
            wanted = tuple(sorted(set(orders.values())))
            yield points, wanted, list(orders), [wanted.index(k) for k in orders.values()]
