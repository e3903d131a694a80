"""The composite step. The work that depends on the point is done once, for every radius tried."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, dot, norm
from trsqp._linalg.matrices import Matrix
from trsqp._models.box import BACKTRACKS, Box
from trsqp._models.model import Model
from trsqp._rules import NORMAL_SHARE
from trsqp._step.normal import NormalProblem
from trsqp._step.tangential import TangentialStep, tangential_problem

NORMAL_BOX_SHARE = 0.9  # as with the radius, the normal step leaves room for the tangential one


class Region(NamedTuple):
    """What the method asks of the next step."""

    radius: float = 1.0
    normal_share: float = NORMAL_SHARE
    damping: float = 0.0  # of the latest normal step, as a guess for this one
    penalty: float = 0.0
    is_curved: bool = False  # a step on the violation alone uses the constraints' curvature
    shift: float = 0.0  # the latest that a Newton step needed
    ceiling: float = math.inf  # on the violation after a Newton step
    is_convex: bool = False  # the latest step was Newton's, and needed no shift
    is_cg_slow: bool = False
    allows_newton: bool = True
    is_monotone: bool = False  # Newton steps keep μ until its barrier problem is solved

    @property
    def normal_radius(self) -> float:
        return self.normal_share * self.radius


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
    def __init__(
        self, model: Model, hessian: Matrix | None, exactly: bool, accuracy: float
    ) -> None:
        """Without a Hessian there is no objective, and the normal step is the whole step."""
        self.model, self._accuracy = model, accuracy
        self._normal = NormalProblem(model.factor, model.residual, may_damp=exactly)
        self._hessian = None if hessian is None else model.curvature(hessian)
        if self._hessian is not None:
            self._tangential = tangential_problem(model.factor, self._hessian, exactly)
            # The same on the null space as the objective's gradient, but with less to cancel.
            self._gradient = model.gradient + model.factor.matrix.T @ model.multipliers

    def solve(self, region: Region) -> Step:
        if self._hessian is None:
            region = region._replace(normal_share=1.0)
        v, damping, is_normal_cut = self._normal.solve(region.normal_radius, region.damping)
        t, is_tangent_cut, iterations = self._tangent(v, region.radius)
        aim = p = v + t
        if (box := self.model.box) is not None and not box.contains(aim):
            p = self._confine(v, t, box, region)
        linearised = self._normal.linearised(p)
        progress = self.model.violation - norm(linearised)
        is_cut = (is_normal_cut or is_tangent_cut) and p is aim
        return Step(
            p, aim, norm(p), self._change(p), linearised, progress, damping, is_cut, iterations
        )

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

    def _confine(self, v: Array, t: Array, box: Box, region: Region) -> Array:
        """The best, by the model of the merit function, of a few ways to fit v + t in the box."""
        if self._hessian is None:
            return self._normal.refit(v, box, region.radius, self.model.setting.factorise)
        shortened = box.longest_step(0 * v, v + t) * (v + t)
        if not (inner := box.shrunk(NORMAL_BOX_SHARE)).contains(v):
            v = self._normal.confine(v, inner, region.normal_radius)
            t = self._tangent(v, region.radius).t
        first = box.longest_step(v, t)
        projected = [box.clip(v + length * t) for length in BACKTRACKS if length > first]
        # Leaving the null space may undo at most half of what the normal step achieved.
        kept = norm(self._normal.linearised(v))
        allowed = (self.model.violation + kept) / 2
        candidates = [(v + first * t, kept)]
        for p in (shortened, *projected):
            if (violation := norm(self._normal.linearised(p))) <= allowed:
                candidates.append((p, violation))
        return min(candidates, key=lambda c: self._change(c[0]) + region.penalty * c[1])[0]
