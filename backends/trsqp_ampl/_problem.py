"""The expressions of an `.nl` file as a `trsqp.Problem`."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from trsqp_ampl._arrays import Array
from trsqp_ampl._gradients import Gradients
from trsqp_ampl._graph import graph_of
from trsqp_ampl._hessian import Hessian, fixed_pattern
from trsqp_ampl._operators import MULTIPLY, SQUARE
from trsqp_ampl._trees import Trees
from trsqp_ampl._values import Values


class Problem:
    """It minimises `sense` times the objective. Each method fills the same array every time."""

    exact_derivatives = True
    bounds: tuple[Array, Array]
    constraint_bounds: tuple[Array, Array]
    names: tuple[Sequence[str], Sequence[str]]

    def __init__(self, trees: Trees, sense: int, *, needs_hessian: bool = True) -> None:
        with np.errstate(all="ignore"):
            graph = graph_of(trees)
        self._sense, self._values = sense, Values(graph)
        self.is_negated = sense < 0
        self._gradients = found = Gradients(self._values)
        self._valued_at = self._differentiated_at = b"nowhere"
        start, rows = found.starts[0], found.starts[0] + found.lengths[0]
        self._gradient, self._own = np.zeros(graph.variables), slice(start, rows)
        lengths = found.lengths[1 : graph.outputs]
        self._jacobian = fixed_pattern(
            found.entries[rows:], found.columns[rows:], lengths, graph.variables
        )
        self.linear_rows = np.bincount(graph.inner.target, minlength=graph.outputs) == 0
        self.linear_rows = self.linear_rows[1 : graph.outputs]
        is_quadratic = ((graph.codes == MULTIPLY) | (graph.codes == SQUARE)) & (graph.depths == 0)
        self._has_constant_hessian = bool(is_quadratic.all() and self.linear_rows.all())
        self._hessian: Hessian | None = None
        self.hessian = self._filled_hessian if needs_hessian else None

    def objective(self, x: Array) -> float:
        self._evaluate(x)
        return self._sense * self._values.sums.item(0)

    def constraints(self, x: Array) -> Array:
        self._evaluate(x)
        return self._values.sums[1 : self._values.graph.outputs]

    def gradient(self, x: Array) -> Array:
        self._differentiate(x)
        found = self._gradients
        self._gradient[found.columns[self._own]] = self._sense * found.entries[self._own]
        return self._gradient

    def jacobian(self, x: Array) -> sparse.csr_array:
        self._differentiate(x)
        return self._jacobian

    def _filled_hessian(self, x: Array, multipliers: Array) -> sparse.csr_array:
        if self._hessian is None:
            self._hessian = Hessian(self._values, self._gradients)
        elif self._has_constant_hessian:
            return self._hessian.matrix
        self._differentiate(x)
        with np.errstate(all="ignore"):
            self._hessian.evaluate(np.concatenate([[self._sense], multipliers]))
        return self._hessian.matrix

    def _evaluate(self, x: Array) -> None:
        if (point := x.tobytes()) != self._valued_at:
            self._valued_at = self._differentiated_at = b"nowhere"  # should Ctrl-C come now
            with np.errstate(all="ignore"):
                self._values.evaluate(x)
            self._valued_at = point

    def _differentiate(self, x: Array) -> None:
        self._evaluate(x)
        if self._differentiated_at is not self._valued_at:
            with np.errstate(all="ignore"):
                self._gradients.evaluate()
            self._differentiated_at = self._valued_at
