"""An equation as a small function of the derivatives that it names, and of the unknowns.

The framework differentiates only this function. It knows no network.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from trsqp_pinn._backend import Array, Backend
from trsqp_pinn._statement.conditions import Condition
from trsqp_pinn._statement.pde import PDE, guesses, local_conditions
from trsqp_pinn._statement.point import Derivative, Point
from trsqp_pinn._statement.sampling import box_of

Equation = Callable[[Point], Any]


def equations(pde: PDE) -> list[Equation]:
    """In the order of the sites from `collocation`."""
    return [pde.equation, *(partial(_imposed, c, pde) for c in local_conditions(pde))]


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


class Expression:
    """Of sites with `columns` entries. Its inputs have a row for each site: the values of `wanted`,
    then the unknowns."""

    def __init__(self, equation: Equation, pde: PDE, backend: Backend, columns: int) -> None:
        wanted: dict[Derivative, int] = {}

        def note(derivative: Derivative) -> Array:
            wanted.setdefault(derivative, len(wanted))
            return backend.array(1.0)

        def local(inputs: Array, site: Array) -> Array:
            unknowns = [inputs[len(wanted) + k] for k in range(len(pde.unknowns))]
            return evaluate(equation, pde, backend, lambda d: inputs[wanted[d]], unknowns, site)

        unknowns = [backend.array(guess) for guess in guesses(pde)]
        probe = backend.array(np.resize(box_of(pde).mean(axis=1), columns))
        self.size = len(evaluate(equation, pde, backend, note, unknowns, probe))
        self.wanted = list(wanted)
        self.fields = np.array([d.field for d in wanted], int)
        self.orders = np.array([d.orders for d in wanted], int).reshape(-1, len(pde.domain))
        self._values, self._slopes = backend.batched(local)

    @cached_property
    def has_derivatives(self) -> bool:
        return bool(self.orders.any())

    def values(self, inputs: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Of shape (size, sites)."""
        return self._values(inputs, sites).T

    def slopes(self, inputs: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Of shape (size, sites, inputs)."""
        return self._slopes(inputs, sites).transpose(1, 0, 2)

    def pattern(self, inputs: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Which residual depends on which input, found by where a NaN spreads."""
        before, columns = self.values(inputs, sites), np.arange(inputs.shape[1])
        changed = [self.values(np.where(columns == k, np.nan, inputs), sites) for k in columns]
        return (np.reshape(changed, (-1, *before.shape)) != before).any(axis=2).T
