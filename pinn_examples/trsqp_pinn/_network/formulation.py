"""A PDE as an optimisation problem in the network's weights and the unknown coefficients."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from trsqp_pinn._backend import Array, Backend
from trsqp_pinn._network.layers import forward, initial_layers
from trsqp_pinn._network.model import Model
from trsqp_pinn._settings import Settings
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.point import Point
from trsqp_pinn._statement.sampling import Labels, box_of

Variables = Sequence[Array]  # the layers, then the unknowns

FEW_POINTS = 30  # up to here the whole Jacobian is cheaper than the means to multiply by it


class Formulation:
    """Minimise the misfit to the labels, subject to a zero residual at each collocation point.

    The functions are made once, so that a problem on new points needs no new compilation.
    """

    def __init__(
        self,
        pde: PDE,
        settings: Settings,
        backend: Backend,
        labels: Labels,
        rng: np.random.Generator,
    ) -> None:
        self._pde, self._backend = pde, backend
        sizes = [len(pde.domain), *[settings.width] * settings.depth, len(pde.fields)]
        guesses = [np.array(guess, float) for guess in pde.unknowns.values()]
        self._start = [*initial_layers(sizes, rng), *guesses]
        self.x0 = np.concatenate([part.ravel() for part in self._start])

        observed = np.isfinite(labels.values)
        self._count = int(observed.sum())
        self._divisor = max(1, self._count) if settings.objective == "mean" else 1
        self._box, self._points = backend.array(box_of(pde)), backend.array(labels.points)
        self._observed = backend.array(observed)
        self._values = backend.array(np.nan_to_num(labels.values))

        equations = [pde.equation]
        equations += [partial(c.residual, interval=pde.domain[c.axis]) for c in pde.conditions]
        self._residuals = [partial(self._residual, equation) for equation in equations]

    def problem(
        self, points: Sequence[np.ndarray], *, products: bool = False, data: bool = True
    ) -> Any:
        """A `trsqp.Problem`. With `products` its Jacobian may be an operator, as for L-BFGS."""
        adapter, array = self._backend.adapter, self._backend.array
        blocks = [
            adapter.pointwise(residual, array(where))
            for residual, where in zip(self._residuals, points, strict=False)
            if len(where)
        ]
        return adapter.Problem(
            self._objective if data and self._count else _nothing,
            [array(part) for part in self._start],
            constraints=blocks,
            jacobian="operator" if products and sum(map(len, points)) > FEW_POINTS else "dense",
            on_device=False,
        )

    def model(self, x: np.ndarray) -> Model:
        pieces = np.split(np.array(x), np.cumsum([part.size for part in self._start])[:-1])
        layers, unknowns = self._split(
            [piece.reshape(part.shape) for piece, part in zip(pieces, self._start, strict=True)]
        )
        learned = {name: float(value) for name, value in unknowns.items()}
        return Model(dict(self._pde.domain), tuple(self._pde.fields), learned, layers)

    def misfit(self, objective: float) -> float:
        """The root mean square that a value of the objective stands for."""
        return math.sqrt(objective * self._divisor / self._count) if self._count else math.nan

    def _split(self, variables: Variables) -> tuple[Variables, dict[str, Array]]:
        end = len(variables) - len(self._pde.unknowns)
        return variables[:end], dict(zip(self._pde.unknowns, variables[end:], strict=True))

    def _objective(self, variables: Variables) -> Array:
        predicted = forward(self._backend.xp, self._split(variables)[0], self._box, self._points)
        return (self._observed * (predicted - self._values) ** 2).sum() / self._divisor

    def _residual(self, equation: Callable[[Point], Any], variables: Variables, z: Array) -> Array:
        backend, pde = self._backend, self._pde
        layers, unknowns = self._split(variables)
        network = partial(forward, backend.xp, layers, self._box)
        values = equation(Point(backend, list(pde.domain), list(pde.fields), unknowns, network, z))
        if values is None:
            raise TypeError("an equation returned None; it must return its residual")
        return backend.xp.stack(values if isinstance(values, tuple | list) else [values])


def _nothing(variables: Variables) -> Array:
    return 0 * variables[0].sum()
