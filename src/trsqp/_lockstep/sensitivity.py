"""The linear system behind the derivative of each member's solution; see `adapter.KKTSystem`."""

import math
from typing import NamedTuple

from trsqp import _rules as rules
from trsqp._arrays import Array, clip, epsilon, namespace
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Curvature, Rows
from trsqp._lockstep.newton import Newton
from trsqp._lockstep.vectors import (
    max_norm,
    norm,
    quotient,
    select,
    times,
    transposed_times,
)

REFINEMENTS = 12  # enough for any direction but one that is flat


class Solution(NamedTuple):
    x: Array
    multipliers: Array
    bound_multipliers: Array
    scale: Array
    lower: Array  # of the variables, then of the rows
    upper: Array


class _Change(NamedTuple):
    goes_on: Array
    vector: Array
    dependence: Array  # the squared angle below which active constraints count as dependent


class _Refinement(NamedTuple):
    goes_on: Array
    passes: Array
    step: Array
    multipliers: Array
    error: Array  # relative


def off_bounds(x: Array, lower: Array, upper: Array, scale: Array | float) -> Array:
    """A few last places inside, since on a bound a power of x may have no second derivative."""
    nudge = rules.smaller(4 * epsilon(x) * rules.larger(abs(x), scale), (upper - lower) / 2)
    return clip(x, lower + nudge, upper - nudge)


def sensitivity(members: Members, solution: Solution, succeeded: Array, right: Array) -> Array:
    """The dz with ∇²Λ dz = right. It is NaN where there is none, or no solution to begin with.

    For a right side of zero it is zero, so a member that a loss leaves out adds nothing.
    """
    is_asked = max_norm(right) != 0
    blank = select(is_asked, right * math.nan, right)
    first = _Change(is_asked & succeeded, blank, namespace(right).zeros_like(right[:, 0]))
    return members.repeat(_solve, (solution, right), first).vector


def _solve(members: Members, fixed: tuple[Solution, Array], change: _Change) -> _Change:
    (x, y, w, scale, lower, upper), right = fixed
    xp, n, eps = namespace(x), x.shape[1], epsilon(x)
    inner = off_bounds(x, lower[:, :n], upper[:, :n], scale)
    gradient, jacobian = members.derivatives(inner)
    gradient, jacobian, w = gradient * scale, jacobian * scale[:, None, :], w * scale
    hessian = scale[..., None] * members.hessian(inner, y) * scale[:, None, :]

    hessian_norms, weights = norm(hessian), quotient(xp.ones_like(y), norm(jacobian))
    curvatures = hessian_norms + max_norm(gradient)[:, None]
    jacobian = weights[..., None] * jacobian
    row_curvatures = norm(jacobian * curvatures[:, None, :]) * weights * weights
    c = members.values(inner)[1]
    is_held = rules.is_active(lower[:, n:], upper[:, n:], c, y, row_curvatures)
    is_pinned = rules.is_active(
        lower[:, :n] / scale, upper[:, :n] / scale, x / scale, w, curvatures
    )
    free = xp.astype(~is_pinned, x.dtype)
    # Along a direction this flat, the gradient that the solve left does not pin down x at all.
    flat = 4 * max_norm(free * (gradient + transposed_times(jacobian, quotient(y, weights)) + w))
    flat = flat + 10 * eps * max_norm(free * hessian_norms)

    weights, jacobian = xp.where(is_held, weights, 0.0), xp.where(is_held[..., None], jacobian, 0.0)
    force, pinned = scale * right[:, :n], (1 - free) * right[:, -n:] / scale
    offset = times(jacobian, pinned) - weights * right[:, n:-n]
    load = free * (times(hessian, pinned) - force)
    size = max_norm(free * curvatures)
    size = xp.where(size > 0, size, 1.0)
    block = free[..., None] * hessian * free[:, None, :]
    rows = Rows.of(
        members, jacobian * free[:, None, :], xp.zeros_like(y), change.dependence[:, None]
    )
    curvature = Curvature(block, size[:, None] * xp.concat([1 - free, 1 + 0 * y], axis=1), size)
    newton = Newton.of(members, rows, curvature, flat, xp.zeros_like(flat))

    load, count = xp.concat([load, 0 * offset], axis=1), xp.zeros_like(size)
    first = _Refinement(change.goes_on, count, xp.zeros_like(load), xp.zeros_like(y), count)
    found = members.repeat(_refine, (rows, curvature, newton, load, offset), first)
    dx = pinned + free * found.step[:, :n]
    residual = times(hessian, dx) + transposed_times(jacobian, found.multipliers) - force
    vector = xp.concat(
        [scale * dx, weights * found.multipliers, (free - 1) * residual / scale], axis=1
    )
    # Constraints that all but touch are too nearly dependent to refine, so they count as dependent.
    is_solved = found.error <= eps ** (1 / 3)
    goes_on = ~is_solved & (change.dependence == 0)
    return _Change(goes_on, select(is_solved, vector, change.vector), change.dependence + eps**0.5)


def _refine(
    members: Members, fixed: tuple[Rows, Curvature, Newton, Array, Array], last: _Refinement
) -> _Refinement:
    """Towards H p + Aᵀ y + load = 0 and A p + offset = 0, with the shifted factorisations."""
    (rows, curvature, newton, load, offset), y = fixed, last.multipliers

    def residual(p: Array, y: Array) -> Array:
        return load + curvature.times(p) + rows.transposed_times(y)

    p = last.step + rows.least_squares(members, offset + rows.times(last.step))
    pull = norm(load) + curvature.size * norm(offset)
    p = p - newton.solve(members, rows, rows.project(members, residual(p, y)))
    y = y + rows.multipliers(members, residual(p, y))
    xp, miss = namespace(p), norm(offset + rows.times(p))
    extent = norm(offset) + norm(p) + pull / curvature.size
    error = xp.maximum(quotient(norm(residual(p, y)), pull), quotient(miss, extent))
    goes_on = (error > 100 * epsilon(p)) & (last.passes + 1 < REFINEMENTS)
    return _Refinement(goes_on, last.passes + 1, p, y, error)
