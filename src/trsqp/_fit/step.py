"""One Levenberg-Marquardt step on ‖F‖², with second-order corrections."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trsqp._fit.linearisation import Linearisation, Refine

# Damping is relative to the largest diagonal entry of AᵀA in the scaled variables.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-16, 1e16
CORRECTIONS = 3  # each costs one evaluation of F, and no Jacobian or factorisation
GOOD_ENOUGH = 0.9  # of the predicted fall: beyond it a correction has little left to win

Values = Callable[[np.ndarray], np.ndarray]  # p -> F(x + p)


class Step(NamedTuple):
    p: np.ndarray
    values: np.ndarray  # F(x + p)
    damping: float  # for the next step


class Search:
    """Steps from one point, where F is `values`."""

    def __init__(
        self, matrix: Linearisation, metric: np.ndarray, values: np.ndarray, evaluate: Values
    ) -> None:
        self._matrix, self._metric, self._values, self._evaluate = matrix, metric, values, evaluate
        self._factorise = matrix.factoriser(metric)
        self._unit = float((matrix.column_norms / metric).max() ** 2) or 1.0
        self.most_promised = 0.0  # the largest fall that a linearisation has predicted

    def step(self, damping: float, negligible: float) -> Step | None:
        """None if no damping gives a step that lowers ‖F‖² by a measurable amount."""
        # Much damping can hide a long, shallow valley, so giving up takes a look without it.
        return self._from(damping, negligible) or self._from(LEAST_DAMPING, negligible)

    def _from(self, damping: float, negligible: float) -> Step | None:
        before, growth = square(self._values), 3.0
        while damping < MOST_DAMPING:
            if refine := self._factorise(damping * self._unit):
                p = refine(np.zeros_like(self._metric), self._values)
                change = self._matrix.times(p)
                promised = -float(change @ (2 * self._values + change))
                self.most_promised = max(self.most_promised, promised)
                if abs(promised) <= negligible:
                    return None
                if promised > 0:  # or else round-off has spoilt the factor
                    p, values = self._corrected(refine, p, before - GOOD_ENOUGH * promised)
                    if (ratio := min(1.0, (before - square(values)) / promised)) > 0:
                        damping *= max(0.5, 1 - (2 * ratio - 1) ** 3)  # after Nielsen (1999)
                        return Step(p, values, max(damping, LEAST_DAMPING))
            damping, growth = damping * growth, min(10.0, 1.5 * growth)
        return None

    def _corrected(
        self, refine: Refine, p: np.ndarray, goal: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bend the step along a curved valley, by solving again with what F turned out to be.

        That is a fixed-point iteration, and Anderson mixing speeds it up.
        """
        values = self._evaluate(p)
        images: list[np.ndarray] = []
        moves = []
        while len(images) < CORRECTIONS and goal < square(values) < math.inf:
            images.append(trial := refine(p, values))
            moves.append(self._metric * (trial - p))
            if not math.isfinite(square(moves[-1])):
                break
            if len(moves) > 1:
                mixture = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1])[0]
                trial = trial - mixture @ np.diff(images, axis=0)
            if not square(found := self._evaluate(trial)) < square(values):
                break
            p, values = trial, found
        return p, values


def square(v: np.ndarray) -> float:
    """‖v‖², and infinity where v is not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(v @ v)
    return math.inf if math.isnan(total) else total
