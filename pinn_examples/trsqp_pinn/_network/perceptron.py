"""What the trainer asks of a network, and the built-in network that answers in NumPy."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from trsqp_pinn._backend import Array
from trsqp_pinn._network.jets import Jets, Orders

BATCH = 384  # points whose jets stay in the cache


class Scales(NamedTuple):
    """A field is its offset plus its size times a number of order one."""

    offsets: np.ndarray
    sizes: np.ndarray
    unknowns: np.ndarray  # their sizes


class Network(Protocol):
    """A map from coordinates to fields, with a flat vector of weights.

    Jacobians lie where the network computes. All else is NumPy's.
    """

    start: np.ndarray

    def derivatives(
        self, weights: np.ndarray, points: np.ndarray, wanted: tuple[Orders, ...]
    ) -> np.ndarray:
        """Of shape (wanted, points, fields)."""

    def gradients(
        self,
        weights: np.ndarray,
        points: np.ndarray,
        wanted: tuple[Orders, ...],
        adjoints: np.ndarray,
        tail: np.ndarray,
    ) -> Array:
        """For each of several adjoints and each point, the gradient of Σ adjoint · derivatives in
        the weights, followed by the columns of `tail`."""

    def place(self, values: np.ndarray) -> Array:
        """Where the Jacobians are."""


class Perceptron:
    def __init__(
        self, layers: Sequence[np.ndarray], first_layer: str, box: np.ndarray, scales: Scales
    ) -> None:
        self.start = np.concatenate([layer.ravel() for layer in layers])
        self.first_layer, self._box, self._scales = first_layer, box, scales
        self._shapes = [layer.shape for layer in layers]
        self._ends = np.cumsum([layer.size for layer in layers])
        self._jets: dict[tuple[Orders, ...], tuple[Jets, list[int]]] = {}

    def layers(self, weights: np.ndarray) -> list[np.ndarray]:
        pieces = zip(np.split(weights, self._ends), self._shapes, strict=False)
        return [piece.reshape(shape) for piece, shape in pieces]

    def derivatives(
        self, weights: np.ndarray, points: np.ndarray, wanted: tuple[Orders, ...]
    ) -> np.ndarray:
        (jets, places), layers = self._arithmetic(wanted), self.layers(weights)
        found = np.empty((len(jets.terms), len(points), len(self._scales.sizes)))
        for batch in _batches(points):
            found[:, batch] = jets.forward(layers, points[batch]).derivatives * self._scales.sizes
        found[0] += self._scales.offsets
        return found[places]

    def gradients(
        self,
        weights: np.ndarray,
        points: np.ndarray,
        wanted: tuple[Orders, ...],
        adjoints: np.ndarray,
        tail: np.ndarray,
    ) -> np.ndarray:
        (jets, places), layers = self._arithmetic(wanted), self.layers(weights)
        rows = np.empty((len(adjoints), len(points), weights.size + tail.shape[-1]))
        rows[..., weights.size :] = tail
        for batch in _batches(points):
            trace = jets.forward(layers, points[batch])
            whole = np.zeros_like(trace.derivatives)
            for adjoint, block in zip(adjoints, rows, strict=True):
                whole[places] = adjoint[:, batch] * self._scales.sizes
                jets.backward(layers, trace, whole, block[batch, : weights.size])
        return rows

    def place(self, values: np.ndarray) -> np.ndarray:
        return values

    def _arithmetic(self, wanted: tuple[Orders, ...]) -> tuple[Jets, list[int]]:
        if wanted not in self._jets:
            jets = Jets(wanted, self._box, self.first_layer)
            self._jets[wanted] = jets, [jets.terms.index(orders) for orders in wanted]
        return self._jets[wanted]


def _batches(points: np.ndarray) -> list[slice]:
    return [slice(start, start + BATCH) for start in range(0, len(points), BATCH)]
