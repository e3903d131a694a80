"""A PDE as an optimisation problem in the network's weights and the unknown coefficients."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from trsqp_pinn._backend import Array, Backend
from trsqp_pinn._network.expression import Equation, equations, evaluate
from trsqp_pinn._network.layers import forward, initial_layers
from trsqp_pinn._network.model import Model
from trsqp_pinn._network.own import OwnNetwork
from trsqp_pinn._network.perceptron import Network, Perceptron, Scales
from trsqp_pinn._network.residuals import Residuals
from trsqp_pinn._network.scales import estimate_scales, unscaled
from trsqp_pinn._network.system import System
from trsqp_pinn._settings import Settings, is_relaxed
from trsqp_pinn._statement.pde import PDE, guesses, unknown_bounds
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
        *,
        start: Model | None = None,
        network: Any = None,
        is_scaled: bool = True,
    ) -> None:
        """Only relaxed constraints scale the fields, and only if `is_scaled`."""
        self._pde, self._backend, self.box = pde, backend, box_of(pde)
        observed = np.isfinite(labels.values)
        self.system = System(pde, backend, observed.any(axis=0))
        self.scales = unscaled(pde)
        if is_scaled and is_relaxed(settings):
            self.scales = estimate_scales(pde, self.system, labels)
        self.system.smooth_open_fields(self.scales.sizes)

        self.network: Network
        if network is not None:
            self.network = OwnNetwork(network, len(pde.domain), len(pde.fields))
        elif start is not None:
            layers = _rescaled(start, self.scales)
            self.network = Perceptron(layers, start.first_layer, self.box, self.scales)
        else:
            sizes = [len(pde.domain), *[settings.width] * settings.depth, len(pde.fields)]
            layers = initial_layers(sizes, settings.first_layer, rng)
            self.network = Perceptron(layers, settings.first_layer, self.box, self.scales)
        self.residuals = Residuals(self.network, self.box, len(pde.fields))

        learned, (lower, upper) = start.unknowns if start else {}, unknown_bounds(pde)
        unknowns = [learned.get(*pair) for pair in zip(pde.unknowns, guesses(pde), strict=True)]
        self.x0 = np.concatenate([self.network.start, np.clip(unknowns, lower, upper)])
        self.bounds = None
        if np.isfinite([lower, upper]).any():
            free = np.full(self.network.start.size, np.inf)
            self.bounds = np.r_[-free, lower], np.r_[free, upper]

        self._count = int(observed.sum())
        self._divisor = max(1, self._count) if settings.objective == "mean" else 1
        self._box, self._points = backend.array(self.box), backend.array(labels.points)
        self._observed = backend.array(observed)
        self._values = backend.array(np.nan_to_num(labels.values))

        self._equations = [partial(self._residual, equation) for equation in equations(pde)]

    def problem(
        self, points: Sequence[np.ndarray], *, products: bool = False, data: bool = True
    ) -> Any:
        """A `trsqp.Problem`. With `products` its Jacobian may be an operator, as for L-BFGS."""
        adapter, array = self._backend.adapter, self._backend.array
        blocks = [
            adapter.pointwise(residual, array(where))
            for residual, where in zip(self._equations, points, strict=False)
            if len(where)
        ]
        return adapter.Problem(
            self._objective if data and self._count else _nothing,
            [array(part) for part in (*self._built_in.layers(self.x0), *self._unknowns(self.x0))],
            constraints=blocks,
            jacobian="operator" if products and sum(map(len, points)) > FEW_POINTS else "dense",
            on_device=False,
        )

    def x_scale(self, x: np.ndarray) -> np.ndarray:
        """The size of a typical change in each variable."""
        sizes = np.maximum(abs(self._unknowns(x)), self.scales.unknowns)
        return np.concatenate([np.ones(self.network.start.size), sizes])

    def model(self, x: np.ndarray, module: Any = None) -> Model:
        """`module` is the user's network, once it has the weights of x."""
        pde, weights = self._pde, np.array(x[: self.network.start.size])
        learned = dict(zip(pde.unknowns, self._unknowns(x).tolist(), strict=True))
        pairs = zip(self.scales.offsets.tolist(), self.scales.sizes.tolist(), strict=True)
        scales = dict(zip(pde.fields, pairs, strict=True))
        named = partial(Model, dict(pde.domain), tuple(pde.fields), learned, scales=scales)
        if isinstance(self.network, Perceptron):
            return named(self.network.layers(weights), first_layer=self.network.first_layer)
        return named([], network=module, _own=(self.network, weights))

    def misfit(self, objective: float) -> float:
        """The root mean square that a value of the objective stands for."""
        return math.sqrt(objective * self._divisor / self._count) if self._count else math.nan

    @property
    def _built_in(self) -> Perceptron:
        assert isinstance(self.network, Perceptron)
        return self.network

    def _unknowns(self, x: np.ndarray) -> np.ndarray:
        return x[self.network.start.size :]

    def _split(self, parts: Parts) -> tuple[Parts, Parts]:
        end = len(parts) - len(self._pde.unknowns)
        return parts[:end], parts[end:]

    def _fields(self, layers: Parts, points: Array) -> Array:
        backend, first_layer = self._backend, self._built_in.first_layer
        outputs = forward(backend.xp, layers, first_layer, self._box, points)
        return backend.array(self.scales.offsets) + backend.array(self.scales.sizes) * outputs

    def _objective(self, parts: Parts) -> Array:
        predicted = self._fields(self._split(parts)[0], self._points)
        return (self._observed * (predicted - self._values) ** 2).sum() / self._divisor

    def _residual(self, equation: Equation, parts: Parts, site: Array) -> Array:
        backend, (layers, unknowns) = self._backend, self._split(parts)
        units = np.eye(len(self._pde.domain))

        def derivative(wanted: Derivative) -> Array:
            def f(z: Array) -> Array:
                return self._fields(layers, z)[wanted.field]

            for unit in np.repeat(units, wanted.orders, axis=0):
                f = partial(backend.slope, f, backend.array(unit))
            z = site[: len(units)]
            if (axis := wanted.across) is not None:
                z = z + (self._box[axis, 1] - self._box[axis, 0]) * backend.array(units[axis])
            return f(z)

        return evaluate(equation, self._pde, backend, derivative, unknowns, site)


def _rescaled(model: Model, scales: Scales) -> list[np.ndarray]:
    """Layers that give the model's fields under other scales."""
    (*hidden, weights, biases), old = model.layers, model._scales()
    biases = (old.offsets - scales.offsets + old.sizes * biases) / scales.sizes
    return [*hidden, weights * (old.sizes / scales.sizes), biases]


def _nothing(parts: Parts) -> Array:
    return 0 * parts[0].sum()
