"""The units of a solve by the main solver: the first ones, and their revisions along the path."""

from dataclasses import replace

import numpy as np

from trsqp._arrays import Array, full, max_norm, namespace
from trsqp._differences.curvature import LocalCurvature
from trsqp._linalg.matrices import Matrix, is_sparse
from trsqp._linalg.operator import Operator
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point
from trsqp._problem.units import Units
from trsqp._scaling.estimate import ORDINARY, SCATTER, Observations, ScaleFit

REWEIGHTINGS = 2
ENOUGH_ROWS = 1000  # of a dense Jacobian
TAIL = 0.2  # of the ordinary scales: more small ones than this are no accident
CANCELLED = 1e-12
PROBES = 3  # of the curvature at the start, each in the units that the one before has led to


def is_automatic(options: Options) -> bool:
    """Whoever takes the identity for the Hessian means it in their own units."""
    return options.x_scale is None and options.rules != "paper" and options.hessian != "identity"


def given_units(options: Options, x: Array) -> Units:
    if options.x_scale is None:
        return Units.trivial(x)
    if (given := np.array(options.x_scale)).shape not in ((), (x.shape[0],)):
        raise ValueError(
            f"x_scale has {given.size} entries; give one, or one for each of {x.shape[0]}"
        )
    return Units.near(np.full(x.shape[0], given), x)


def in_estimated_units(evaluator: Evaluator, point: Point, curvatures: Array | None) -> Point:
    """The point, in the units that its derivatives suggest. The evaluator adopts them."""
    evaluator.adopt(units := estimated_units(evaluator, point, curvatures))
    return point.in_units(units)


def with_probed_curvature(
    evaluator: Evaluator, point: Point, finds_units: bool
) -> tuple[Point, Array]:
    """The point in the units that its curvature suggests, and the objective's Hessian diagonal."""
    for _ in range(PROBES):
        local, before = LocalCurvature(evaluator, point, 0 * point.c), point.units
        curvatures = local.diagonal()
        if not finds_units or evaluator.has_only_differences:
            break
        point = in_estimated_units(evaluator, point, curvatures)
        curvatures = curvatures * (point.units.scale / before.scale) ** 2
        if local.hessian is not None or not differ(point.units, before, 1e2):
            break
    return point, curvatures


def estimated_units(evaluator: Evaluator, point: Point, curvatures: Array | None) -> Units:
    """`curvatures` are the sizes of the Hessian's diagonal entries, in the point's units."""
    assert evaluator.rows is not None
    scale = point.units.scale
    stated = point.in_units(Units.trivial(point.x))
    if stated.errors is not None and (errors := stated.errors.bounds) is not None:
        gradient = _resolved(stated.gradient, errors.gradient)
        stated = replace(
            stated, gradient=gradient, jacobian=_resolved(stated.jacobian, errors.jacobian)
        )
    heights, jacobian = abs(point.c) + abs(evaluator.rows.violations(point.c)), stated.jacobian
    # Where a row's terms cancel, its value says nothing of their size.
    heights = namespace(scale).where(heights > CANCELLED * point.row_terms, heights, 0.0)
    if isinstance(jacobian, Operator):
        heights, jacobian = heights[:0], full((0, scale.shape[0]), 0.0, scale)
    elif not is_sparse(jacobian):  # each of its rows tells of all the variables
        stride = max(1, heights.shape[0] // max(ENOUGH_ROWS, 2 * scale.shape[0]))
        heights, jacobian = heights[::stride], jacobian[::stride, :]
    curvatures = 0 * scale if curvatures is None else curvatures / (scale * scale)
    f = full(1, point.f, scale)
    fit = ScaleFit(Observations(stated.x, f, stated.gradient, curvatures, heights, jacobian))
    for _ in range(REWEIGHTINGS):
        if max_norm((scales := fit.scales) - 1) == 0:
            break
        fit.refine()
    else:
        scales = fit.scales
    if is_sparse(jacobian):
        # On a fine mesh a control has tiny derivatives, which are no sign that it is huge.
        scales = np.minimum(_without_tail(scales), np.maximum(abs(stated.x), 1.0))
    return Units.near(scales, stated.x)


def _without_tail(scales: np.ndarray) -> np.ndarray:
    """Of many values in one unit, as along a mesh, a few are tiny by chance. Those thin out from
    the ordinary ones with no gap between, and get the scale 1."""
    logs = np.log2(scales)
    small = np.sort(-logs[logs < 0])
    if not 0 < small.size <= TAIL * np.count_nonzero(logs == 0):
        return scales
    is_linked = np.logical_and.accumulate(np.diff(small, prepend=ORDINARY) <= SCATTER)
    least = 2.0 ** -small[is_linked].max(initial=0.0)
    return np.where((scales >= least) & (scales < 1), 1.0, scales)


def _resolved(slopes: Matrix, errors: Matrix) -> Matrix:
    """The derivatives without the differences that are all error."""
    if isinstance(slopes, Operator):
        return slopes
    errors = errors.toarray() if is_sparse(errors) and not is_sparse(slopes) else errors
    return slopes * (abs(slopes) > 4 * errors)


def differ(units: Units, others: Units, factor: float = 16.0) -> bool:
    ratios = units.scale / others.scale
    return max_norm(namespace(ratios).maximum(ratios, 1 / ratios)) > factor
