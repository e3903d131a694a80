"""The network's derivatives at many points, and their gradients in its weights, in NumPy.

A jet holds the Taylor coefficients of a signal in the coordinates. Jets go forwards through the
layers and their adjoints come back, so that a row of the Jacobian is, for each layer, a sum of a
few outer products. Generic differentiation repeats the network for each derivative instead.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

Orders: TypeAlias = tuple[int, ...]  # of a derivative, along each axis


class Trace(NamedTuple):
    """One pass through the network. Each jet has the shape (terms, points, units)."""

    inputs: list[np.ndarray]  # of each layer
    slopes: list[np.ndarray]  # the activation's derivative in each hidden layer
    derivatives: np.ndarray  # of the fields


class Jets:
    """Arithmetic on jets that hold the wanted derivatives, and all that those need."""

    def __init__(self, wanted: Iterable[Orders], box: np.ndarray, first_layer: str) -> None:
        self._first = self._sine if first_layer == "sine" else self._tanh
        below = {lower for orders in wanted for lower in product(*(range(k + 1) for k in orders))}
        self.terms = sorted(below, key=lambda orders: (sum(orders), orders))
        place = {orders: index for index, orders in enumerate(self.terms)}
        # For each term, the pairs of terms whose product adds to it.
        self._pairs = [
            [
                (place[part], place[rest])
                for part in self.terms
                if (rest := tuple(a - b for a, b in zip(whole, part, strict=True))) in place
            ]
            for whole in self.terms
        ]
        self._degrees = [sum(orders) for orders in self.terms]
        factorials = [math.prod(map(math.factorial, orders)) for orders in self.terms]
        self._factorials = np.array(factorials, float)[:, None, None]
        self._middle, self._half = box.mean(axis=1), (box[:, 1] - box[:, 0]) / 2
        self._seed = np.array([np.multiply(k, sum(k) == 1) / self._half for k in self.terms])

    def forward(self, layers: Sequence[np.ndarray], points: np.ndarray) -> Trace:
        signal = np.repeat(self._seed[:, None], len(points), axis=1)
        signal[0] = (points - self._middle) / self._half
        inputs = [signal]
        slopes: list[np.ndarray] = []
        for weights, biases in zip(layers[:-2:2], layers[1:-2:2], strict=True):
            activation = self._tanh if slopes else self._first
            signal, slope = activation(_affine(signal, weights, biases))
            inputs.append(signal)
            slopes.append(slope)
        return Trace(inputs, slopes, _affine(signal, *layers[-2:]) * self._factorials)

    def backward(
        self, layers: Sequence[np.ndarray], trace: Trace, adjoint: np.ndarray, rows: np.ndarray
    ) -> None:
        """Fill `rows` with each point's gradient of Σ adjoint · derivatives in the flat layers."""
        adjoint, end = adjoint * self._factorials, sum(layer.size for layer in layers)
        for depth in reversed(range(len(trace.inputs))):
            weights, biases = layers[2 * depth : 2 * depth + 2]
            start, middle = end - biases.size - weights.size, end - biases.size
            rows[:, middle:end] = adjoint[0]
            block = rows[:, start:middle].reshape(len(rows), *weights.shape)  # a view
            np.matmul(trace.inputs[depth].transpose(1, 2, 0), adjoint.transpose(1, 0, 2), out=block)
            if depth:
                adjoint = self._pull(_affine(adjoint, weights.T, 0.0), trace.slopes[depth - 1])
            end = start

    def _tanh(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The jets of h = tanh z and of s = 1 − h², degree by degree from dh = s dz."""
        h, s = np.empty_like(z), np.empty_like(z)
        with np.errstate(over="ignore"):  # NumPy's own tanh takes three times as long
            np.subtract(1, 2 / (np.exp(2 * z[0]) + 1), out=h[0])
        np.subtract(1, h[0] * h[0], out=s[0])
        minus_twice = -2 * h[0]
        for k in range(1, len(z)):
            np.multiply(z[k], s[0], out=h[k])
            inner = [(i, j) for i, j in self._pairs[k] if i and j]
            for i, j in inner:
                h[k] += self._degrees[i] / self._degrees[k] * z[i] * s[j]
            np.multiply(minus_twice, h[k], out=s[k])
            for i, j in inner:
                s[k] -= h[i] * h[j]
        return h, s

    def _sine(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The jets of sin z and cos z. The first layer's z is linear in the coordinates."""
        h, s = np.empty_like(z), np.empty_like(z)
        h[0], s[0] = np.sin(z[0]), np.cos(z[0])
        for k in range(1, len(z)):
            i, j = next((i, j) for i, j in self._pairs[k] if self._degrees[i] == 1)
            rate = z[i, 0] / self.terms[k][self.terms[i].index(1)]
            np.multiply(rate, s[j], out=h[k])
            np.multiply(-rate, h[j], out=s[k])
        return h, s

    def _pull(self, adjoint: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The transpose of multiplication by the jet `slope`."""
        pulled = adjoint * slope[0]
        for k, pairs in enumerate(self._pairs):
            for i, j in pairs:
                if j:
                    pulled[i] += adjoint[k] * slope[j]
        return pulled


def _affine(jet: np.ndarray, weights: np.ndarray, biases: np.ndarray | float) -> np.ndarray:
    mapped = (jet.reshape(-1, jet.shape[-1]) @ weights).reshape(*jet.shape[:2], weights.shape[1])
    mapped[0] += biases
    return mapped
