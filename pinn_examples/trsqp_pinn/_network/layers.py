"""A fully connected network, as a list W₁, b₁, W₂, b₂, … of arrays of any library.

The hidden layers have tanh, but the first may have sines. Those are Fourier features whose
frequencies are learned, and they spare a network its slow start on anything that oscillates.
"""

from collections.abc import Sequence
from itertools import pairwise
from types import ModuleType

import numpy as np

from trsqp_pinn._backend import Array

FREQUENCY, QUIET = 2.0, 0.1  # beside LeCun's, the size of the first and of the last weights


def initial_layers(
    sizes: Sequence[int], first_layer: str, rng: np.random.Generator
) -> list[np.ndarray]:
    """LeCun normal weights and zero biases. Sines get phases, and start the fields near zero."""
    layers = []
    for inputs, outputs in pairwise(sizes):
        layers += [rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs)]
    if first_layer == "sine":
        layers[:2] = FREQUENCY * layers[0], rng.normal(0, 1, sizes[1])
        layers[-2] *= QUIET
    return layers


def forward(
    xp: ModuleType, layers: Sequence[Array], first_layer: str, box: Array, points: Array
) -> Array:
    """The fields at points of shape (..., axes). `box` has a row (lower, upper) for each axis."""
    lower, upper = box[:, 0], box[:, 1]
    signal = (2 * points - (lower + upper)) / (upper - lower)
    activation = xp.sin if first_layer == "sine" else xp.tanh
    for weights, biases in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        signal, activation = activation(signal @ weights + biases), xp.tanh
    return signal @ layers[-2] + layers[-1]
