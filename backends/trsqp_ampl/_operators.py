"""The operators of an `.nl` file, by their numbers in Gay (2005), with their derivatives.

Each is applied to many nodes at once: `t` has a row for each operand and a column for each node,
and `u` holds the nodes' values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from trsqp_ampl._arrays import Array

Derivative = Callable[[Array, Array], Any]

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, NEGATE, SUM = 0, 1, 2, 3, 5, 16, 54
LISTS = (11, 12, SUM, 70, 71)  # the next line has the number of operands
REFUSED = {
    55: "div", 56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof",
    64: "a piecewise-linear term", 74: "alldiff",
}  # fmt: skip
# Codes of our own, above those of the files: special powers, and the other parts of a tree.
SQUARE, FIXED_POWER, DEFINITION, OUTPUT, NUMBER, VARIABLE, REFERENCE, CODES = range(100, 108)


@dataclass(frozen=True)
class Operator:
    """Attributes:
    first: The partial derivatives, in the shape of `t`. None if they are zero.
    second: A row of second derivatives for each of the `pairs` of operands.
    selects: Whether an operand with a zero partial derivative has no effect at all.
    """

    arity: int
    value: Callable[[Array], Array]
    first: Derivative | None = None
    second: Derivative | None = None
    pairs: tuple[tuple[int, int], ...] = ()
    selects: bool = False


def _smooth(function: Callable[[Array], Array], first: Derivative, second: Derivative) -> Operator:
    return Operator(1, function, first, second, ((0, 0),))


def _comparison(holds: np.ufunc) -> Operator:
    """A condition on an undefined value is undefined, and not just false."""
    return Operator(2, lambda t: np.where(np.isnan(t).any(axis=0), np.nan, holds(t[0], t[1])))


def _first_truth(t: Array, decides: Array) -> Array:
    """The operands after the one that decides may be undefined."""
    return abs(np.sign(t[decides.argmax(axis=0), np.arange(t.shape[1])]))


def _choice(t: Array) -> Array:
    return np.where(np.isnan(t[0]), np.nan, np.where(t[0] != 0, t[1], t[2]))


def _chosen(t: Array, places: Array) -> Array:
    return np.arange(len(t))[:, None] == places


def _monomial(factor: Array, base: Array, exponent: Array) -> Array:
    return factor * base ** np.where(factor == 0, 0, exponent)


def _times_log(value: Array, base: Array) -> Array:
    """A power of zero vanishes faster than the logarithm grows, so 0**b is constant in b > 0."""
    return np.where(value == 0, 0, value * np.log(base))


def _power_first(t: Array, u: Array) -> tuple[Array, Array]:
    a, b = t
    return _monomial(b, a, b - 1), _times_log(u, a)


def _power_second(t: Array, u: Array) -> tuple[Array, ...]:
    (a, b), lower = t, t[0] ** (t[1] - 1)
    mixed = lower + b * _times_log(lower, a)
    return _monomial(b * (b - 1), a, b - 2), mixed, _times_log(_times_log(u, a), a)


def _atan2_second(t: Array, _: Array) -> Array:
    a, b = t
    return np.array([-2 * a * b, a * a - b * b, 2 * a * b]) / (a * a + b * b) ** 2


_ALL_PAIRS = ((0, 0), (0, 1), (1, 1))
_LN10 = np.log(10)
OPERATORS = {
    MULTIPLY: Operator(2, lambda t: t[0] * t[1], lambda t, u: t[::-1], lambda t, u: 1, ((0, 1),)),
    DIVIDE: Operator(
        2,
        lambda t: t[0] / t[1],
        lambda t, u: (1 / t[1], -u / t[1]),
        lambda t, u: (-1 / t[1] / t[1], 2 * u / t[1] / t[1]),
        ((0, 1), (1, 1)),
    ),
    4: Operator(
        2, lambda t: np.fmod(*t), lambda t, u: (np.ones_like(u), np.rint((u - t[0]) / t[1]))
    ),
    POWER: Operator(2, lambda t: t[0] ** t[1], _power_first, _power_second, _ALL_PAIRS),
    6: Operator(  # AMPL's "less"
        2, lambda t: np.maximum(t[0] - t[1], 0), lambda t, u: (u > 0, -np.sign(u)), selects=True
    ),
    11: Operator(0, lambda t: t.min(axis=0), lambda t, u: _chosen(t, t.argmin(0)), selects=True),
    12: Operator(0, lambda t: t.max(axis=0), lambda t, u: _chosen(t, t.argmax(0)), selects=True),
    13: Operator(1, np.floor),
    14: Operator(1, np.ceil),
    # A slope of zero at the kink would make a maximum look like a minimum.
    15: Operator(1, np.abs, lambda t, u: np.where(t < 0, -1.0, 1.0)),
    20: Operator(2, lambda t: _first_truth(t, t != 0)),
    21: Operator(2, lambda t: _first_truth(t, ~(abs(t) > 0))),
    22: _comparison(np.less),
    23: _comparison(np.less_equal),
    24: _comparison(np.equal),
    28: _comparison(np.greater_equal),
    29: _comparison(np.greater),
    30: _comparison(np.not_equal),
    34: Operator(1, lambda t: 1 - abs(np.sign(t))),
    35: Operator(3, _choice, lambda t, u: _chosen(t, 1 + (t[0] == 0)), selects=True),
    37: _smooth(np.tanh, lambda t, u: np.cosh(t) ** -2, lambda t, u: -2 * u * np.cosh(t) ** -2),
    38: _smooth(np.tan, lambda t, u: 1 + u * u, lambda t, u: 2 * u * (1 + u * u)),
    39: _smooth(np.sqrt, lambda t, u: 0.5 / u, lambda t, u: -0.25 / (u * t)),
    40: _smooth(np.sinh, lambda t, u: np.cosh(t), lambda t, u: u),
    41: _smooth(np.sin, lambda t, u: np.cos(t), lambda t, u: -u),
    42: _smooth(np.log10, lambda t, u: 1 / (_LN10 * t), lambda t, u: -1 / (_LN10 * t * t)),
    43: _smooth(np.log, lambda t, u: 1 / t, lambda t, u: -1 / (t * t)),
    44: _smooth(np.exp, lambda t, u: u, lambda t, u: u),
    45: _smooth(np.cosh, lambda t, u: np.sinh(t), lambda t, u: u),
    46: _smooth(np.cos, lambda t, u: -np.sin(t), lambda t, u: -u),
    47: _smooth(np.arctanh, lambda t, u: 1 / (1 - t * t), lambda t, u: 2 * t / (1 - t * t) ** 2),
    48: Operator(
        2,
        lambda t: np.arctan2(*t),
        lambda t, u: np.array([t[1], -t[0]]) / (t * t).sum(axis=0),
        _atan2_second,
        _ALL_PAIRS,
    ),
    49: _smooth(np.arctan, lambda t, u: 1 / (1 + t * t), lambda t, u: -2 * t / (1 + t * t) ** 2),
    50: _smooth(np.arcsinh, lambda t, u: (1 + t * t) ** -0.5, lambda t, u: -t / (1 + t * t) ** 1.5),
    51: _smooth(np.arcsin, lambda t, u: (1 - t * t) ** -0.5, lambda t, u: t / (1 - t * t) ** 1.5),
    52: _smooth(np.arccosh, lambda t, u: (t * t - 1) ** -0.5, lambda t, u: -t / (t * t - 1) ** 1.5),
    53: _smooth(
        np.arccos, lambda t, u: -((1 - t * t) ** -0.5), lambda t, u: -t / (1 - t * t) ** 1.5
    ),
    70: Operator(0, lambda t: _first_truth(t, ~(abs(t) > 0))),
    71: Operator(0, lambda t: _first_truth(t, t != 0)),
    SQUARE: _smooth(np.square, lambda t, u: 2 * t, lambda t, u: 2),
    FIXED_POWER: Operator(
        2,
        lambda t: t[0] ** t[1],
        lambda t, u: _monomial(t[1], t[0], t[1] - 1),  # the exponent has no gradient to multiply
        lambda t, u: _monomial(t[1] * (t[1] - 1), t[0], t[1] - 2),
        ((0, 0),),
    ),
    DEFINITION: Operator(1, lambda t: t, lambda t, u: 1),
}

# By code. −1 is an operator that is not supported, and 0 a list or a leaf.
ARITIES = np.full(CODES, -1)
ARITIES[list(OPERATORS)] = [operator.arity for operator in OPERATORS.values()]
ARITIES[[ADD, SUBTRACT, NEGATE, SUM, OUTPUT]] = 2, 2, 1, 0, 1
ARITIES[[NUMBER, VARIABLE, REFERENCE]] = 0


def refusal(code: float) -> str:
    return f"trsqp does not support {REFUSED.get(int(code), f'the operator o{code:.0f}')}"
