"""Newton steps for a sparse problem that has no Hessian, and the way back to limited memory."""

from trsqp._arrays import is_single
from trsqp._curvature import initial_curvature, sparse_curvature
from trsqp._differences.hessian import MOST_GROUPS
from trsqp._differences.sparsity import find_pattern
from trsqp._driver.iterate import Iterate
from trsqp._linalg.matrices import Matrix
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator
from trsqp._step.choice import (
    FEW_ROWS,
    MANY_VARIABLES,
    has_sparse_rows,
    is_eligible,
    suits_sparse_curvature,
)

LEAST_BUDGET = 30 * MOST_GROUPS  # evaluations. A smaller one might be spent before the end.


def with_differenced_hessian(
    evaluator: Evaluator, options: Options, iterate: Iterate
) -> tuple[Iterate, Matrix | None]:
    """The iterate and a Hessian by differences, or None where another kind is to serve."""
    memory, model = iterate.memory, iterate.model
    pattern, point = memory.pattern, model.point
    if pattern is None and not (memory.seeks_pattern and _is_suited(evaluator, options, iterate)):
        return iterate, None
    y = model.kkt.multipliers
    found = pattern.estimate(evaluator, point, y) if pattern else None
    is_doubtful = found and (not found.fits_most or (memory.seeks_pattern and not found.fits_each))
    if pattern is None or is_doubtful:  # a branch of a function may have brought new entries
        pattern = find_pattern(evaluator, point, pattern)
        found = pattern.estimate(evaluator, point, y) if pattern else None
        # A misfit that a search does not cure is a kink, or noise.
        iterate = iterate.noting(pattern=pattern, seeks_pattern=bool(found and found.fits_each))
    if found and found.fits_most:
        return iterate._replace(curvature=None), found.matrix
    if iterate.curvature is None:
        build = sparse_curvature if suits_sparse_curvature(model) else initial_curvature
        curvature = build(options, point.x, iterate.gradient_scale / point.size)
        iterate = iterate._replace(curvature=curvature)
    return iterate.noting(pattern=None, seeks_pattern=False), None


def unlearned_hessian(evaluator: Evaluator, iterate: Iterate) -> Matrix | None:
    """The problem's own, or else by differences. None where it is undefined."""
    point, y = iterate.model.point, iterate.model.kkt.multipliers
    if (pattern := iterate.memory.pattern) is None:
        return evaluator.hessian(point.x, y)
    found = pattern.estimate(evaluator, point, y)
    return found and found.matrix


def _is_suited(evaluator: Evaluator, options: Options, iterate: Iterate) -> bool:
    model = iterate.model
    if evaluator.has_hessian or not evaluator.has_derivatives or is_single(model.point.x):
        return False
    is_left_open = (options.hessian, options.memory, options.rules) == ("auto", None, "adaptive")
    m, n = model.point.jacobian.shape
    is_thin = m <= FEW_ROWS and n > MANY_VARIABLES and is_eligible(model)
    return is_left_open and evaluator.budget >= LEAST_BUDGET and (has_sparse_rows(model) or is_thin)
