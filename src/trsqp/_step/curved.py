"""A step on the violation alone that knows how the constraints curve.

Gauss-Newton steps crawl where the residual is large and the Jacobian nearly singular, which is
just how a least violation looks. Dennis, Gay and Welsch (1981) add the missing term.
"""

import math

import numpy as np

from trsqp._arrays import Array, convert, dot, norm, to_host
from trsqp._models.restoration import RestorationModel
from trsqp._step.subproblem import Step
from trsqp._step.tangential import ReducedEigenproblem


def curved_violation(linearised: Array, violation: float, curvature: Array, p: Array) -> float:
    """‖r‖ after the step p, where `curvature` is that of the constraints along r / ‖r‖."""
    squared = dot(linearised, linearised) + violation * dot(p, curvature @ p)
    return math.sqrt(max(0.0, squared))


class CurvedSubproblem:
    def __init__(self, model: RestorationModel, curvature: Array) -> None:
        self._model, self._curvature, matrix = model, curvature, model.factor.matrix
        self._gradient = matrix.T @ model.residual
        free = np.flatnonzero(to_host(model.is_unpinned))
        basis = convert(np.eye(curvature.shape[0])[:, free], curvature)
        hessian = matrix.T @ matrix + model.violation * curvature
        self._problem = ReducedEigenproblem(basis, hessian)

    def solve(self, radius: float, normal_radius: float, damping_guess: float, penalty: float) -> Step:
        model = self._model
        aim, is_cut, _ = self._problem.solve(self._gradient, radius, 0.0)
        p = aim
        if model.box is not None and not model.box.contains(aim):
            p, is_cut = min(model.box.projections(aim), key=self._violation_after), False
        linearised = model.residual + model.factor.matrix @ p
        progress = model.violation - self._violation_after(p)
        return Step(p, aim, norm(p), 0.0, linearised, progress, damping_guess, is_cut, 0)

    def _violation_after(self, p: Array) -> float:
        model = self._model
        linearised = model.residual + model.factor.matrix @ p
        return curved_violation(linearised, model.violation, self._curvature, p)
