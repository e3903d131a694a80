"""The constraints that are active at a point: their multipliers, and moves that respect them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trsqp._arrays import Array, clip, convert, largest, max_norm, namespace, to_host
from trsqp._linalg.factorisation import Factorisation, Factoriser
from trsqp._linalg.matrices import is_dense, row_norms, scaled
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point
from trsqp._termination.backward_error import BackwardError, Feasibility

DAMPING = 1e-10  # at a degenerate vertex the held rows are dependent, and may not quite agree
WEIGHT_RANGE = 1e-5  # of the equations in a least-squares fit: a wider one would lose rank


def factorised(
    factorise: Factoriser, point: Point, is_held: Array, columns: Array
) -> tuple[Factorisation, Array]:
    """The held rows of J · diag(columns) at unit length, with the weights that make them so."""
    xp, matrix = namespace(columns), scaled(point.jacobian, None, columns)
    lengths = row_norms(matrix, columns)
    weights = 1 / xp.where(is_held & (lengths > 0), lengths, math.inf)
    return factorise(scaled(matrix, weights), point.jacobian_error), weights


def tangent_projection(
    factorise: Factoriser, point: Point, is_held: Array, is_fixed: Array
) -> Callable[[Array], Array]:
    """The projection on the moves that change neither a held row nor a fixed variable."""
    xp = namespace(point.x)
    free = xp.astype(~is_fixed, point.x.dtype)
    if not xp.any(is_held):
        return lambda v: free * v
    factor = factorised(factorise, point, is_held, free)[0]
    return lambda v: free * factor.project(free * v)


class Sides(NamedTuple):
    """Whether each row is at its lower and at its upper bound, and the same for each variable."""

    at_low: Array
    at_high: Array
    at_lower: Array
    at_upper: Array


def sides(feasibility: Feasibility, width: float = 0.0) -> Sides:
    """What is at a bound, with `width` times the scales added to the tolerances."""
    evidence = feasibility.evidence
    (low, high), (lower, upper), c, x = evidence.rows, evidence.bounds, evidence.c, evidence.x
    near = feasibility.tolerances.optimality * abs(x) + width * feasibility.scales
    row_near = feasibility.relative + width * feasibility.lengths
    return Sides(c - low <= row_near, high - c <= row_near, x - lower <= near, upper - x <= near)


def fitted_multipliers(
    factorise: Factoriser,
    point: Point,
    test: BackwardError,
    active: Sides | None,
    is_weighted: bool,
) -> Array:
    """Least-squares multipliers. Each variable may be weighted by its tolerance in the `test`.

    They are those of all that is `active`, or else of what had the right sign in the test.
    """
    xp, y, (low, high) = namespace(point.x), test.multipliers, test.feasibility.evidence.rows
    is_held, is_fixed = (low == high) | (y != 0), test.bound_multipliers != 0
    if active is not None:
        is_held = is_held | active.at_low | active.at_high
        is_fixed = is_fixed | active.at_lower | active.at_upper
    if not xp.any(is_held):
        return y
    tolerances = xp.where(is_fixed, 0.0, test.variables.tolerances)
    tolerances = tolerances + WEIGHT_RANGE * (largest(tolerances) or 1.0)
    columns = xp.where(is_fixed, 0.0, 1 / tolerances if is_weighted else point.magnitudes)
    factor, weights = factorised(factorise, point, is_held, columns)
    return y + weights * factor.multipliers(columns * test.residuals)


def best_multipliers(point: Point, test: BackwardError, active: Sides) -> Array | None:
    """The multipliers with the least largest error, by a linear programme. None if it fails.

    At a degenerate vertex many multipliers fit, and least squares seldom finds the right signs.
    """
    from scipy.optimize import linprog  # which takes long to import

    at_low, at_high, at_lower, at_upper = map(to_host, active)
    sizes = to_host(test.variables.tolerances).astype(float)
    sizes = (
        sizes + WEIGHT_RANGE**2 * (sizes.max() or 1.0)
    ) / test.feasibility.tolerances.optimality
    jacobian = point.jacobian if sparse.issparse(point.jacobian) else to_host(point.jacobian)
    matrix = scaled(sparse.csr_array(jacobian, dtype=float), None, 1 / sizes)
    weights = 1 / np.maximum(row_norms(matrix, sizes), 1e-300)
    matrix, gradient = scaled(matrix, weights).T.tocsr(), to_host(point.gradient) / sizes
    # A bound takes up any residual of its own sign, so only the other sign is limited.
    rows = sparse.vstack([matrix[~at_lower], -matrix[~at_upper]])
    lowest, highest = np.where(at_low, -np.inf, 0.0), np.where(at_high, np.inf, 0.0)
    found = linprog(
        np.append(0 * weights, 1.0),
        A_ub=sparse.hstack([rows, np.full((rows.shape[0], 1), -1.0)]),
        b_ub=np.append(-gradient[~at_lower], gradient[~at_upper]),
        bounds=np.column_stack([np.append(lowest, 0.0), np.append(highest, np.inf)]),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return convert(weights * found.x[:-1], point.x) if found.success else None


def projected_on_bounds(
    evaluator: Evaluator,
    factorise: Factoriser,
    point: Point,
    feasibility: Feasibility,
    near: tuple[Array, Array],
) -> Array | None:
    """x with the variables and rows that are `near` a bound put on it. None if nothing moves.

    A barrier stops just short of the bounds. The other variables make up for what the move does to
    the rows, each in proportion to its own distance from a bound.
    """
    assert evaluator.rows is not None
    xp, x, bounds, rows = namespace(point.x), point.x, evaluator.bounds, evaluator.rows
    bound, row_bound = bounds.nearest(x), rows.nearest(point.c)
    is_fixed, is_held = abs(bound - x) <= near[0], abs(row_bound - point.c) <= near[1]
    is_held = is_held | (rows.lower == rows.upper)
    moved = xp.where(is_fixed, bound, x)
    misses = xp.where(is_held, point.c + point.jacobian @ (moved - x) - row_bound, 0.0)
    sizes = xp.where(is_fixed, feasibility.sizes - abs(x) + abs(moved), feasibility.sizes)
    terms = abs(point.c + misses) + feasibility.evidence.absolute(sizes)
    tolerances = xp.minimum(feasibility.rows.tolerances, feasibility.tolerances.feasibility * terms)
    # For a dense Jacobian the correction is cheap enough to make whenever it would show.
    if xp.any(
        abs(misses) > (0.0 if is_dense(point.jacobian) else 1e-2) * tolerances + feasibility.noise
    ):
        columns = xp.where(is_fixed, 0.0, xp.minimum(point.magnitudes, abs(bound - x)))
        factor, weights = factorised(factorise, point, is_held, columns)
        correction = columns * factor.least_squares(weights * misses, DAMPING)
        if max_norm(correction / point.magnitudes) < math.sqrt(feasibility.tolerances.optimality):
            moved = clip(moved + correction, bounds.lower, bounds.upper)
    return moved if max_norm(moved - x) > 0 else None
