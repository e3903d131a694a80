"""A PDE as an optimisation problem in the network's weights and the unknown coefficients."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from trsqp_pinn._backend import Array, Backend
from trsqp_pinn._network.layers import forward, initial_layers
from trsqp_pinn._network.model import Model
from trsqp_pinn._network.residuals import Equation, Variables, equations, evaluate
from trsqp_pinn._settings import Settings
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.point import Derivative
from trsqp_pinn._statement.sampling import Labels, box_of

Parts = Sequence[Array]  # the layers, then the unknowns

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
        self._pde, self._backend, self._first_layer = pde, backend, settings.first_layer
        sizes = [len(pde.domain), *[settings.width] * settings.depth, len(pde.fields)]
        guesses = [np.array(guess, float) for guess in pde.unknowns.values()]
        self._start = [*initial_layers(sizes, settings.first_layer, rng), *guesses]
        self.x0 = np.concatenate([part.ravel() for part in self._start])

        observed = np.isfinite(labels.values)
        self._count = int(observed.sum())
        self._divisor = max(1, self._count) if settings.objective == "mean" else 1
        self._box, self._points = backend.array(box_of(pde)), backend.array(labels.points)
        self._observed = backend.array(observed)
        self._values = backend.array(np.nan_to_num(labels.values))

        self._residuals = [partial(self._residual, equation) for equation in equations(pde)]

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

    def variables(self, x: np.ndarray) -> Variables:
        pieces = np.split(x, np.cumsum([part.size for part in self._start]))
        parts = [
            piece.reshape(part.shape) for piece, part in zip(pieces, self._start, strict=False)
        ]
        layers, unknowns = self._split(parts)
        return Variables(layers, np.array(unknowns, float))

    def model(self, x: np.ndarray) -> Model:
        layers, unknowns = self.variables(np.array(x))
        learned = dict(zip(self._pde.unknowns, unknowns.tolist(), strict=True))
        domain, fields = dict(self._pde.domain), tuple(self._pde.fields)
        return Model(domain, fields, learned, layers, first_layer=self._first_layer)

    def misfit(self, objective: float) -> float:
        """The root mean square that a value of the objective stands for."""
        return math.sqrt(objective * self._divisor / self._count) if self._count else math.nan

    def _split(self, parts: Parts) -> Variables:
        end = len(parts) - len(self._pde.unknowns)
        return Variables(parts[:end], parts[end:])

    def _objective(self, parts: Parts) -> Array:
        layers = self._split(parts).layers
        predicted = forward(self._backend.xp, layers, self._first_layer, self._box, self._points)
        return (self._observed * (predicted - self._values) ** 2).sum() / self._divisor

    def _residual(self, equation: Equation, parts: Parts, site: Array) -> Array:
        backend, (layers, unknowns) = self._backend, self._split(parts)
        units = np.eye(len(self._pde.domain))

        def derivative(wanted: Derivative) -> Array:
            def f(z: Array) -> Array:
                return forward(backend.xp, layers, self._first_layer, self._box, z)[wanted.field]

            for unit in np.repeat(units, wanted.orders, axis=0):
                f = partial(backend.slope, f, backend.array(unit))
            z = site[: len(units)]
            if (axis := wanted.across) is not None:
                z = z + (self._box[axis, 1] - self._box[axis, 0]) * backend.array(units[axis])
            return f(z)

        return evaluate(equation, self._pde, backend, derivative, unknowns, site)


def _nothing(parts: Parts) -> Array:
    return 0 * parts[0].sum()
