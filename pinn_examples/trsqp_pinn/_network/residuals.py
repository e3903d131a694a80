"""The residuals of one equation on the network, at many sites, with their Jacobian.

The framework differentiates only the equation, a small function of the derivatives that it names.
Those derivatives, and the chain rule back to the weights, come from `Jets`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from trsqp_pinn._backend import Array, Backend
from trsqp_pinn._network.jets import Jets, Trace
from trsqp_pinn._statement.conditions import Condition
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.point import Derivative, Point
from trsqp_pinn._statement.sampling import box_of

Equation = Callable[[Point], Any]

BATCH = 384  # sites whose jets stay in the cache


class Variables(NamedTuple):
    layers: Sequence[Array]
    unknowns: Array

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers) + len(self.unknowns)


def equations(pde: PDE) -> list[Equation]:
    """In the order of the sites from `collocation`."""
    return [pde.equation, *(partial(_imposed, condition, pde) for condition in pde.conditions)]


def _imposed(condition: Condition, pde: PDE, p: Point) -> Array:
    return condition.residual(p, pde.domain.get(condition.axis, (0.0, 1.0)))


def fields_of(p: Point) -> list[Array]:
    return [getattr(p, name) for name in p._fields]


def evaluate(
    equation: Equation,
    pde: PDE,
    backend: Backend,
    derivative: Callable[[Derivative], Array],
    unknowns: Sequence[Array],
    site: Array,
) -> Array:
    """The vector of an equation's residuals at one site."""
    named = dict(zip(pde.unknowns, unknowns, strict=True))
    values = equation(Point(backend.xp, [*pde.domain], [*pde.fields], named, derivative, site))
    if values is None:
        raise TypeError("an equation returned None; it must return its residual")
    return backend.xp.stack(values if isinstance(values, tuple | list) else [values])


class Residuals:
    """Of one equation or condition, whose sites have `columns` entries."""

    def __init__(
        self, equation: Equation, pde: PDE, backend: Backend, first_layer: str, columns: int
    ) -> None:
        self._box = box_of(pde)
        wanted: dict[Derivative, int] = {}

        def note(derivative: Derivative) -> Array:
            wanted.setdefault(derivative, len(wanted))
            return backend.array(1.0)

        def local(inputs: Array, site: Array) -> Array:
            unknowns = [inputs[len(wanted) + k] for k in range(len(pde.unknowns))]
            return evaluate(equation, pde, backend, lambda d: inputs[wanted[d]], unknowns, site)

        guesses = [backend.array(guess) for guess in pde.unknowns.values()]
        probe = backend.array(np.resize(self._box.mean(axis=1), columns))
        self.size = len(evaluate(equation, pde, backend, note, guesses, probe))
        self._values, self._slopes = backend.batched(local)
        self._jets = Jets(
            [(0,) * len(self._box), *(d.orders for d in wanted)], self._box, first_layer
        )
        self.has_derivatives = len(self._jets.terms) > 1
        self._ends = list(dict.fromkeys(d.across for d in wanted))
        self._places = [
            (self._ends.index(d.across), self._jets.terms.index(d.orders), d.field) for d in wanted
        ]

    def values(self, variables: Variables, sites: np.ndarray) -> np.ndarray:
        """Of shape (size, sites)."""
        inputs = [
            self._inputs(variables, self._traces(variables, sites[batch]), len(sites[batch]))
            for batch in _batches(sites)
        ]
        return self._values(np.concatenate(inputs), sites).T

    def jacobian(
        self, variables: Variables, sites: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Of shape (size, sites, variables)."""
        rows = np.empty((self.size, len(sites), variables.size)) if out is None else out
        passes = [(batch, self._traces(variables, sites[batch])) for batch in _batches(sites)]
        inputs = [self._inputs(variables, traces, len(sites[batch])) for batch, traces in passes]
        slopes = self._slopes(np.concatenate(inputs), sites).transpose(1, 0, 2)
        weights = rows.shape[-1] - len(variables.unknowns)
        rows[..., weights:] = slopes[..., len(self._places) :]
        for batch, traces in passes:
            for slope, block in zip(slopes[:, batch], rows[:, batch, :weights], strict=True):
                self._chain(variables.layers, traces, slope, block)
        return rows

    def _traces(self, variables: Variables, sites: np.ndarray) -> list[Trace]:
        traces = []
        for across in self._ends:
            points = sites[:, : len(self._box)].copy()
            if across is not None:
                points[:, across] = self._box[across, 1]
            traces.append(self._jets.forward(variables.layers, points))
        return traces

    def _inputs(self, variables: Variables, traces: list[Trace], count: int) -> np.ndarray:
        columns = [traces[end].derivatives[term, :, field] for end, term, field in self._places]
        return np.column_stack([*columns, np.tile(variables.unknowns, (count, 1))])

    def _chain(
        self, layers: Sequence[Array], traces: list[Trace], slopes: np.ndarray, rows: np.ndarray
    ) -> None:
        adjoints = [np.zeros_like(trace.derivatives) for trace in traces]
        for (end, term, field), slope in zip(self._places, slopes.T, strict=False):
            adjoints[end][term, :, field] = slope
        if not traces:  # an equation in the unknowns alone
            rows[:] = 0
        for end, (trace, adjoint) in enumerate(zip(traces, adjoints, strict=True)):
            part = np.empty_like(rows) if end else rows
            self._jets.backward(layers, trace, adjoint, part)
            if end:
                rows += part


def _batches(sites: np.ndarray) -> list[slice]:
    return [slice(start, start + BATCH) for start in range(0, len(sites), BATCH)]
