"""The composite step. The work that depends on the point is done once, for every radius tried."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, dot, norm
from trsqp._linalg.matrices import Matrix
from trsqp._models.box import BACKTRACKS, Box
from trsqp._models.model import Model
from trsqp._step.normal import NormalProblem
from trsqp._step.tangential import TangentialStep, tangential_problem
from trsqp._tune import T

NORMAL_BOX_SHARE = T("nbox", 0.9)


class Step(NamedTuple):
    p: Array
    aim: Array  # p, had there been no box
    length: float
    change: float  # of the objective, as the quadratic model predicts it
    linearised: Array  # r + A p
    progress: float  # ‖r‖ − ‖r + A p‖
    damping: float
    is_cut: bool  # a larger radius would give a longer step
    cg_iterations: int


class Subproblem:
    def __init__(self, model: Model, hessian: Matrix | None, exactly: bool, accuracy: float) -> None:
        """Without a Hessian there is no objective, and the normal step is the whole step."""
        self.model, self._accuracy = model, accuracy
        self.normal = NormalProblem(model.factor, model.residual, may_damp=exactly)
        self._hessian = None if hessian is None else model.curvature(hessian)
        if self._hessian is not None:
            self._tangential = tangential_problem(model.factor, self._hessian, exactly)
            # The same on the null space as the objective's gradient, but with less to cancel.
            self._gradient = model.gradient + model.factor.matrix.T @ model.multipliers

    def solve(self, radius: float, normal_radius: float, damping_guess: float, penalty: float) -> Step:
        normal = self.normal.solve(normal_radius, damping_guess)
        tangential = self._tangent(normal.v, radius)
        aim = p = normal.v + tangential.t
        if (box := self.model.box) is not None and not box.contains(aim):
            p = self._confine(normal.v, tangential.t, box, radius, normal_radius, penalty)
        linearised = self.normal.linearised(p)
        progress = self.model.violation - norm(linearised)
        is_cut = (normal.is_cut or tangential.is_cut) and p is aim
        return Step(p, aim, norm(p), self._change(p), linearised, progress, normal.damping, is_cut, tangential.iterations)

    def _tangent(self, v: Array, radius: float) -> TangentialStep:
        used = norm(v) / radius
        if self._hessian is None or not used < 1:
            return TangentialStep(0 * v, is_cut=False)
        gradient = self._gradient + self._hessian @ v
        return self._tangential.solve(gradient, radius * math.sqrt(1 - used * used), self._accuracy)

    def _change(self, p: Array) -> float:
        if self._hessian is None:
            return 0.0
        return dot(self.model.gradient + 0.5 * (self._hessian @ p), p)

    def _confine(self, v: Array, t: Array, box: Box, radius: float, normal_radius: float, penalty: float) -> Array:
        if self._hessian is None:
            return self.normal.confine(v, box, radius)
        whole = v + t
        candidates = [box.reach(0 * whole, whole) * whole] if T("cwhole", 1) else []
        inner = box.shrunk(NORMAL_BOX_SHARE)
        if not inner.contains(v):
            v = self.normal.confine(v, inner, normal_radius)
            t = self._tangent(v, radius).t
        first = box.reach(v, t)
        candidates += [v + first * t]
        if T("cclip", 1):
            candidates += [box.clip(v + length * t) for length in BACKTRACKS if length > first]
        needed = T("keep", 0.5) * (self.model.violation - norm(self.normal.linearised(v)))

        def merit(p: Array) -> float:
            violation = norm(self.normal.linearised(p))
            if p is not safe and self.model.violation - violation < needed:
                return math.inf
            return self._change(p) + penalty * violation

        safe = candidates[1 if T("cwhole", 1) else 0]
        return min(candidates, key=merit)
