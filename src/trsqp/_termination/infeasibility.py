"""The test for a point of least violation: the same kind of test as that for a solution.

With y = w² r for the rows' violations r and any positive weights w, the sum of squares is
stationary where Jᵀ y + z = 0. For linear rows that is Farkas's proof that no point is feasible.
"""

import math

from trsqp._arrays import Array, at_least, dot, largest, max_norm, namespace
from trsqp._differences.curvature import LocalCurvature
from trsqp._linalg.matrices import absolute_product, row_norms, scaled
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point
from trsqp._termination.backward_error import ERROR_MARGIN, Comparison, Feasibility

REMOVABLE = 0.5  # of the violation: a step within the variables' sizes must promise less


def infeasibility_proof(
    evaluator: Evaluator, point: Point, feasibility: Feasibility, weights: Array, tolerance: float
) -> Array | None:
    """The multipliers y, if the violation is above its tolerance and stationary. Else None."""
    assert evaluator.rows is not None
    if float(feasibility.rows.worst) <= 1 or point.has_forward_differences:
        return None
    xp, lengths = namespace(point.x), point.magnitudes
    violations = evaluator.rows.violations(point.c)
    y = weights * weights * violations
    total = dot(abs(y), at_least(abs(violations) - feasibility.noise, 0.0))
    gradient = point.transpose @ y
    errors = 0 * gradient
    if point.errors is not None and point.errors.bounds is not None:
        errors = ERROR_MARGIN * (point.errors.bounds.jacobian.T @ abs(y))
    residuals = at_least(abs(gradient) - errors, 0.0)
    # A bound takes up a residual if going there would remove next to nothing.
    distances = evaluator.bounds.distance(point.x, -gradient)
    is_held = residuals * distances * point.x.shape[0] <= tolerance * total
    residuals = xp.where(is_held, 0.0, residuals)
    if not dot(residuals, lengths) < REMOVABLE * total:
        return None
    # A row that has no part in the conflict holds only as well as the others are stationary.
    sizes = row_norms(scaled(point.jacobian, None, lengths), lengths)
    others = max_norm(y * sizes) / xp.where(sizes > 0, sizes, math.inf)
    terms = absolute_product(point.transpose, others)
    if largest(Comparison(residuals, tolerance * terms).ratios, 0.0) > 1:
        terms = terms + LocalCurvature(evaluator, point, y, has_objective=False).terms(lengths)
    return y if largest(Comparison(residuals, tolerance * terms).ratios, 0.0) <= 1 else None
