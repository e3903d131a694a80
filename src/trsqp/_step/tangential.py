"""The tangential step t: minimise g · t + ½ t · H t subject to A t = 0, within a radius."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from trsqp._arrays import Array, at_least, dot, epsilon, namespace, norm
from trsqp._linalg.factorisation import Factorisation
from trsqp._linalg.low_rank import LowRank
from trsqp._linalg.matrices import Matrix, is_dense, is_finite
from trsqp._linalg.secular import boundary_shift
from trsqp._step.sphere import to_boundary

FEW_ROWS = 300  # of a dense Jacobian: up to here A Wᵀ is cheaper than iterating
MOST_ITERATIONS = 500


class TangentialStep(NamedTuple):
    t: Array
    is_cut: bool  # by the radius
    iterations: int = 0


class TangentialProblem(Protocol):
    def solve(self, gradient: Array, radius: float, accuracy: float) -> TangentialStep:
        """`accuracy` is the part of the projected gradient that an iterative method may leave."""


def tangential_problem(factor: Factorisation, hessian: Matrix, exactly: bool) -> TangentialProblem:
    if exactly and is_dense(hessian) and factor.null_space is not None and is_finite(hessian):
        return ReducedEigenproblem(factor.null_space, hessian)
    matrix = factor.matrix
    is_thin = exactly and is_dense(matrix) and matrix.shape[0] <= FEW_ROWS
    if is_thin and isinstance(hessian, LowRank) and hessian.products is not None:
        return LowRankDogleg(factor, hessian)
    return ProjectedCG(factor, hessian)


class LowRankDogleg:
    """Powell's dogleg for limited-memory BFGS, whose Newton step costs less than a few CG steps."""

    def __init__(self, factor: Factorisation, hessian: LowRank) -> None:
        self._factor, self._hessian = factor, hessian
        self._newton = hessian.on_null_space(factor.matrix)

    def solve(self, gradient: Array, radius: float, accuracy: float) -> TangentialStep:
        g = self._factor.project(gradient)
        try:
            step, curvature = self._newton(g)
        except np.linalg.LinAlgError:
            step, curvature = g, 0.0
        newton, squared = self._factor.project(step), dot(g, g)
        # Unless round-off has spoilt it, the Newton step gains at least what the Cauchy step does.
        if not (curvature > 0 and -dot(g, newton) * curvature >= 0.5 * squared * squared > 0):
            return ProjectedCG(self._factor, self._hessian).solve(gradient, radius, accuracy)
        if norm(newton) <= radius:
            return TangentialStep(newton, is_cut=False)
        corner = -min(squared / curvature, radius / math.sqrt(squared)) * g
        return TangentialStep(to_boundary(corner, newton - corner, radius), is_cut=True)


class ReducedEigenproblem:
    """The global minimiser, from the spectrum of H on the null space (Moré and Sorensen 1983)."""

    def __init__(self, null_space: Array, hessian: Array) -> None:
        self._basis, self._lowest = null_space, 0.0
        if not null_space.shape[1]:
            return
        reduced = null_space.T @ (hessian @ null_space)
        if reduced.shape[0] == 1:
            values = reduced[0, :]
        else:
            values, vectors = namespace(hessian).linalg.eigh((reduced + reduced.T) / 2)
            self._basis = null_space @ vectors
        lowest, highest = float(values[0]), float(values[-1])
        floor = max(epsilon(hessian) * max(-lowest, highest), epsilon(hessian) ** 4)
        if lowest < -1e3 * floor:
            self._lowest = lowest
        self._curvatures = at_least(values - self._lowest, floor)

    def solve(self, gradient: Array, radius: float, accuracy: float) -> TangentialStep:
        if not self._basis.shape[1]:
            return TangentialStep(0 * gradient, is_cut=False)
        slopes = gradient @ self._basis
        shift = boundary_shift(self._curvatures, slopes, radius)
        coordinates = slopes / -(self._curvatures + shift)
        t, length = self._basis @ coordinates, norm(coordinates)
        if length > radius:
            t = t * (radius / length)
        elif self._lowest < 0:  # the hard case: fill the region along the negative curvature
            t = to_boundary(
                t, math.copysign(1.0, float(coordinates[0])) * self._basis[:, 0], radius
            )
        return TangentialStep(t, is_cut=shift > 0 or self._lowest < 0)


class ProjectedCG:
    """Steihaug's method on the null space, as in Gould, Hribar and Nocedal (2001)."""

    def __init__(self, factor: Factorisation, hessian: Matrix) -> None:
        self._factor, self._hessian = factor, hessian

    def solve(self, gradient: Array, radius: float, accuracy: float) -> TangentialStep:
        limit = min(2 * gradient.shape[0], MOST_ITERATIONS)
        t, residual = 0 * gradient, self._factor.project(gradient)
        direction, squared = -residual, dot(residual, residual)
        noise = 10 * epsilon(gradient) * norm(gradient)
        goal = max(accuracy * accuracy * squared, noise * noise)
        for iteration in range(limit):
            if not squared > goal:
                return TangentialStep(t, False, iteration)
            image = self._hessian @ direction
            curvature = dot(direction, image)
            if not math.isfinite(curvature):
                direction = direction if iteration == 0 else 0 * direction
            length = squared / curvature if curvature > 0 else math.inf
            following = t + length * direction
            if not 0 < norm(following) < radius:
                return TangentialStep(to_boundary(t, direction, radius), True, iteration + 1)
            # Keeping only the projection stops round-off from piling up outside the null space.
            t, residual = following, self._factor.project(residual + length * image)
            previous, squared = squared, dot(residual, residual)
            direction = (squared / previous) * direction - residual
        return TangentialStep(t, False, limit)
