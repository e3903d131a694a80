"""A fully connected tanh network, as a list W₁, b₁, W₂, b₂, … of arrays of any library."""

from collections.abc import Sequence
from itertools import pairwise
from types import ModuleType

import numpy as np

from trsqp_pinn._backend import Array


def initial_layers(sizes: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """LeCun normal weights and zero biases."""
    layers = []
    for inputs, outputs in pairwise(sizes):
        layers += [rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs)]
    return layers


def forward(xp: ModuleType, layers: Sequence[Array], box: Array, points: Array) -> Array:
    """The fields at points of shape (..., axes). `box` has a row (lower, upper) for each axis."""
    lower, upper = box[:, 0], box[:, 1]
    signal = (2 * points - (lower + upper)) / (upper - lower)
    for weights, biases in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        signal = xp.tanh(signal @ weights + biases)
    return signal @ layers[-2] + layers[-1]
