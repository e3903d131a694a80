"""One Levenberg-Marquardt step, with second-order corrections."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trsqp._arrays import Array, dot
from trsqp._fit.functions import Point, square
from trsqp._fit.subproblem import Proposal

# Damping is relative to the largest diagonal entry of AᵀA in the scaled variables.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-16, 1e16
CORRECTIONS = 3  # each costs one evaluation of the functions, and no Jacobian or factorisation
GOOD_ENOUGH = 0.9  # of the predicted fall: beyond it a correction has little left to win


class Step(NamedTuple):
    point: Point
    damping: float  # for the next step


class Search:
    """Steps from `start` that lower its merit at this weight."""

    def __init__(
        self,
        start: Point,
        weight: float,
        metric: Array,
        propose: Callable[[float], Proposal | None],
        evaluate: Callable[[Array], Point],
    ) -> None:
        self._start, self._weight, self._metric = start, weight, metric
        self._propose, self._evaluate = propose, evaluate
        self.most_promised = 0.0  # the largest fall that a linearisation has predicted

    def step(self, damping: float, negligible: float) -> Step | None:
        """None if no damping gives a step that lowers the merit by a measurable amount."""
        # Much damping can hide a long, shallow valley, so giving up takes a look without it.
        return self._from(damping, negligible) or self._from(LEAST_DAMPING, negligible)

    def _from(self, damping: float, negligible: float) -> Step | None:
        before, growth = self._start.merit(self._weight), 3.0
        while damping < MOST_DAMPING:
            if proposal := self._propose(damping):
                promised = proposal.promised
                self.most_promised = max(self.most_promised, promised)
                if abs(promised) <= negligible:
                    return None
                if promised > 0:  # or else round-off has spoilt the factor
                    point = self._corrected(proposal, before - GOOD_ENOUGH * promised)
                    if (ratio := min(1.0, (before - point.merit(self._weight)) / promised)) > 0:
                        damping *= max(0.5, 1 - (2 * ratio - 1) ** 3)  # after Nielsen (1999)
                        return Step(point, max(damping, LEAST_DAMPING))
            damping, growth = damping * growth, min(10.0, 1.5 * growth)
        return None

    def _corrected(self, proposal: Proposal, goal: float) -> Point:
        """Bend the step along a curved valley, by solving again with the values that it led to.

        That is a fixed-point iteration, and Anderson mixing speeds it up.
        """
        p, weight = proposal.p, self._weight
        point = self._evaluate(self._start.x + p)
        images: list[Array] = []
        moves = []
        while len(images) < CORRECTIONS and goal < point.merit(weight) < math.inf:
            images.append(proposal.refine(p, point))
            moves.append(self._metric * (images[-1] - p))
            if not math.isfinite(square(moves[-1])):
                break
            trial = _mixed(images, moves)
            found = self._evaluate(self._start.x + trial)
            if not found.merit(weight) < point.merit(weight):
                break
            p, point = trial, found
        return point


def _mixed(images: list[Array], moves: list[Array]) -> Array:
    """The affine combination of the images whose moves combine to the shortest."""
    changes = [move - moves[-1] for move in moves[:-1]]
    if not changes:
        return images[-1]
    gram = [[dot(a, b) for b in changes] for a in changes]
    shares = np.linalg.lstsq(gram, [-dot(a, moves[-1]) for a in changes])[0].tolist()
    pairs = zip(shares, images, strict=False)
    return sum((share * (image - images[-1]) for share, image in pairs), images[-1])
