"""Gauss-Legendre rules over a domain. Each draw warps the nodes, and keeps their accuracy."""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.shapes import Shape

WARP = 0.3  # the largest change in the spacing of the nodes
FEWEST = 4  # nodes along an axis, or between two corners of a shape

_gauss = functools.cache(roots_legendre)


class Rule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray  # they add up to the volume

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()


def rule(pde: PDE, count: int, rng: np.random.Generator) -> Rule:
    """With about `count` points."""
    each, intervals = max(FEWEST, round(count ** (1 / len(pde.domain)))), [*pde.domain.values()]
    if isinstance(pde.domain, Shape):
        first, intervals = [_in_plane(pde.domain, each, rng)], intervals[2:]
    else:
        first = []
    return functools.reduce(_product, [*first, *(_along(*ends, each, rng) for ends in intervals)])


def _along(lower: float, upper: float, count: int, rng: np.random.Generator) -> Rule:
    (nodes, weights), warp = _gauss(count), rng.uniform(-WARP, WARP)
    nodes, weights = nodes + warp * (1 - nodes**2) / 2, weights * (1 - warp * nodes)
    half = (upper - lower) / 2
    return Rule((lower + half * (nodes + 1))[:, None], half * weights)


def _product(a: Rule, b: Rule) -> Rule:
    left, right = np.indices((len(a.weights), len(b.weights))).reshape(2, -1)
    return Rule(np.hstack([a.points[left], b.points[right]]), a.weights[left] * b.weights[right])


def _in_plane(shape: Shape, each: int, rng: np.random.Generator) -> Rule:
    """Along the chords of each strip. A chord's length may have a square root at the ends of a
    strip, which nodes in the angle of a cosine take out."""
    width, height = (upper - lower for lower, upper in list(shape.values())[:2])
    rules = []
    for left, right in pairwise(shape._strips):
        count = max(FEWEST, math.ceil(each * math.sqrt((right - left) / width)))
        angles, weights = _along(0, math.pi, count, rng)
        half = (right - left) / 2
        spans = half * weights * np.sin(angles[:, 0])
        spans *= 2 * half / spans.sum()
        for x, span in zip(left + half * (1 - np.cos(angles[:, 0])), spans, strict=True):
            for low, high in shape._chords(x):
                across = _along(low, high, max(2, math.ceil(each * (high - low) / height)), rng)
                rules.append(_product(Rule(np.array([[x]]), np.array([span])), across))
    return Rule(*map(np.concatenate, zip(*rules, strict=True)))
