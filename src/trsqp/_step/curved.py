"""A step on the violation alone that knows how the constraints curve.

Gauss-Newton steps crawl where the residual is large and the Jacobian nearly singular, which is
just how a least violation looks. Dennis, Gay and Welsch (1981) add the missing term.
"""

import math

import numpy as np

from trsqp._arrays import Array, convert, dot, norm, to_host
from trsqp._linalg.matrices import Matrix
from trsqp._models.model import Model
from trsqp._models.restoration import RestorationModel
from trsqp._step.subproblem import Region, Step
from trsqp._step.tangential import ReducedEigenproblem

SLOW = 0.8  # a step that leaves more of the violation than this (Fletcher and Xu 1987)


class CurvedSubproblem:
    def __init__(self, model: RestorationModel, curvature: Matrix) -> None:
        """`curvature` is that of the constraints along the residual's direction."""
        self.model, self._curvature, matrix = model, curvature, model.factor.matrix
        self._gradient = matrix.T @ model.residual
        free = np.flatnonzero(to_host(model.is_unpinned))
        basis = convert(np.eye(curvature.shape[0])[:, free], curvature)
        self._problem = ReducedEigenproblem(basis, matrix.T @ matrix + model.violation * curvature)

    def solve(self, region: Region) -> Step:
        model, curvature = self.model, self._curvature
        aim, is_cut, _ = self._problem.solve(self._gradient, region.radius, 0.0)
        p = aim
        if model.box is not None and not model.box.contains(aim):
            p = min(model.box.projections(aim), key=lambda p: _predict(model, curvature, p)[1])
        linearised, violation = _predict(model, curvature, p)
        progress = model.violation - violation
        return Step(
            p, aim, norm(p), 0.0, linearised, progress, region.damping, is_cut and p is aim, 0
        )


def needs_curvature(model: Model, curvature: Matrix, p: Array, reached: float) -> bool:
    """Whether the step p was slow, and the curved model foretold its end the better."""
    if reached <= SLOW * model.violation:
        return False
    linearised, curved = _predict(model, curvature, p)
    return abs(curved - reached) < abs(norm(linearised) - reached)


def _predict(model: Model, curvature: Array, p: Array) -> tuple[Array, float]:
    """The linearised residual after the step p, and the violation with curvature."""
    linearised = model.residual + model.factor.matrix @ p
    squared = dot(linearised, linearised) + model.violation * dot(p, curvature @ p)
    return linearised, math.sqrt(max(0.0, squared))
