"""The linear system behind the derivative of a solution.

With the active constraints and bounds held as equations, a solution z = (x, y, w) is a
stationary point of Λ = f + y · (c − bound) + w · (x − bound). So ∇²Λ dz = −d(∇Λ) for any change
in the problem's data. The frameworks supply the right side, and this module solves the system.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from trsqp._arrays import Given, dot, epsilon, max_norm, namespace, norm
from trsqp._differences.curvature import LocalCurvature
from trsqp._linalg.elimination import Eliminator
from trsqp._linalg.factorisation import Factorisation, Factoriser
from trsqp._linalg.matrices import Matrix, is_sparse, row_norms, scaled
from trsqp._linalg.saddle import SaddlePoint
from trsqp._lockstep.sensitivity import off_bounds
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.protocol import Problem
from trsqp._problem.units import OFFSET, Units
from trsqp._rules import is_active
from trsqp._scaling.units import estimated_units

SWEEPS = 10  # CG iterations for each variable; round-off spoils its finite termination
PATIENCE = 100  # iterations without a smaller residual, or one for each variable if that is more
DIRECT_FROM = 100  # variables; below this, plain CG costs less than a second factorisation


class KKTSystem:
    """∇²Λ at a solution (x, y, w). The problem is evaluated here, and not again by `solve`.

    It works in the variables' `scale`, best that of the solve: see `fields_of`. Without one, it
    finds them as a solve from x would.
    """

    def __init__(
        self, problem: Problem, x: Given, y: Given, w: Given, *, scale: Given = None
    ) -> None:
        evaluator = Evaluator.of(problem, x)
        with np.errstate(all="ignore"):
            units = _estimated(evaluator, x) if scale is None else _units(scale, x)
        evaluator.adopt(units)
        self._scale, x, w = units.scale, x / units.scale, w * units.scale
        bounds = evaluator.bounds
        inner = x if bounds.is_free else off_bounds(x, bounds.lower, bounds.upper, 1.0)
        point = evaluator.linearise(evaluator.values(inner))
        self._hessian: Matrix = evaluator.hessian(inner, y)
        self._jacobian = point.jacobian
        self._is_finite = self._hessian is not None and point.has_finite_derivatives
        if not self._is_finite:
            return
        assert evaluator.rows is not None
        xp, curvatures = namespace(x), row_norms(self._hessian, x)
        stiffness = curvatures + point.gradient_size / point.size
        scales = 1 / xp.where(point.row_norms > 0, point.row_norms, math.inf)
        row_stiffness = row_norms(scaled(self._jacobian, scales, stiffness), x) * scales * scales
        # Inactive rows get the weight zero, and the others unit length.
        rows = evaluator.rows
        is_held = is_active(rows.lower, rows.upper, point.c, y, row_stiffness)
        self._weights = xp.where(is_held, scales, 0.0)
        is_pinned = is_active(bounds.lower, bounds.upper, x, w, stiffness)
        self._free = xp.where(is_pinned, 0.0, xp.ones_like(x))
        # Along a direction this flat, the gradient that the solve left does not pin down x at all.
        self._flat = 4 * max_norm(self._free * (point.lagrangian_gradient(y) + w)) / point.size
        self._flat += 10 * epsilon(x) * max_norm(self._free * curvatures)

    @cached_property
    def _factor(self) -> Factorisation:
        return Factoriser()(scaled(self._jacobian, self._weights, self._free))

    def solve(self, right_side: Given) -> Given:
        """The dz with ∇²Λ dz = right_side, in which the multipliers of inactive bounds stay zero.

        It is NaN if there is none, as when the solution is not isolated. Redundant constraints
        allow many, and it is one of them.
        """
        if not max_norm(right_side):
            return right_side
        if not self._is_finite:
            return right_side * math.nan
        hessian, jacobian, factor = self._hessian, self._jacobian, self._factor
        weights, free, n = self._weights, self._free, self._free.shape[0]
        scale, targets = self._scale, right_side[n:-n]
        force, pinned = scale * right_side[:n], (1 - free) * right_side[-n:] / scale
        offset = weights * (jacobian @ pinned - targets)
        dx = pinned + free * factor.least_squares(offset)
        load = free * (hessian @ dx - force)
        dx = dx + free * _stationary_point(factor, scaled(hessian, free, free), load, self._flat)
        imbalance = hessian @ dx - force
        dy = weights * factor.multipliers(free * imbalance)
        imbalance = imbalance + jacobian.T @ dy

        tolerance, miss = epsilon(dx) ** (1 / 3), weights * (jacobian @ dx - targets)
        is_balanced = norm(free * imbalance) <= tolerance * (norm(load) + norm(free * force))
        is_feasible = norm(miss) <= tolerance * (norm(offset) + norm(dx))
        change = namespace(dx).concat([scale * dx, dy, (free - 1) * imbalance / scale])
        return change if is_balanced and is_feasible else change * math.nan


def _estimated(evaluator: Evaluator, x: Given) -> Units:
    point = evaluator.linearise(evaluator.values(x))
    curvatures = LocalCurvature(evaluator, point, 0 * point.c).diagonal()
    return estimated_units(evaluator, point, curvatures)


def _units(scale: Given, x: Given) -> Units:
    """Powers of two, by which it is exact to multiply. All stays on the device."""
    xp = namespace(x)
    scale = 2.0 ** xp.round(xp.log2(scale))
    return Units(scale, xp.where(abs(x) > OFFSET * scale, x / scale, 0.0), bool(xp.all(scale == 1)))


def _stationary_point(factor: Factorisation, hessian: Matrix, load: Given, flat: float) -> Given:
    """The t in the null space at which load + H t is orthogonal to it, or the nearest one found.

    Projected CG, which here goes on through negative curvature and stops at none.
    """
    precondition = _preconditioner(factor, hessian, load, flat)
    t, residual = 0 * load, factor.project(load)
    best, least, goal = t, norm(residual), 100 * epsilon(load) * norm(load)
    direction, slope, idle = t, math.inf, 0
    for _ in range(SWEEPS * load.shape[0]):
        if least <= goal or idle > max(PATIENCE, load.shape[0]):
            break
        descent = precondition(residual)
        previous, slope = slope, -dot(residual, descent)
        direction = descent + (slope / previous) * direction
        image = hessian @ direction
        curvature = dot(direction, image)
        if not (abs(curvature) > flat * dot(direction, direction) and slope):
            break
        t = t + (slope / curvature) * direction
        residual = factor.project(residual + (slope / curvature) * image)
        idle += 1
        if (size := norm(residual)) < least:
            best, least, idle = t, size, 0
    return best


def _preconditioner(
    factor: Factorisation, hessian: Matrix, like: Given, flat: float
) -> Callable[[Given], Given]:
    """From a residual to a direction: Newton's where the matrices are explicit and large."""
    (m, n), kinds = factor.matrix.shape, (hessian, factor.matrix)
    if n >= DIRECT_FROM and all(isinstance(a, np.ndarray) or is_sparse(a) for a in kinds):
        curvature = max_norm(hessian.diagonal()) or 1.0
        system = SaddlePoint(hessian, factor.matrix, curvature, Eliminator())
        if inverse := system.inverse(np.full(n, flat), np.zeros(m), pivots=False):

            def newton(residual: Given) -> Given:
                step = inverse.solve(np.pad(-residual.astype(float), (0, m)), 1e-12)[0][:n]
                return factor.project(step.astype(residual.dtype))

            return newton
    return lambda residual: -residual
