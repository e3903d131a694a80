"""Choose the units of a solve, and revise them when the variables outgrow them."""

import math

import numpy as np

from trsqp._arrays import Array, clip, convert, epsilon, to_host
from trsqp._options import Options
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point
from trsqp._problem.units import Units
from trsqp._units.shared import is_ordinary, shared_scales
from trsqp._units.survey import MANY_VARIABLES, SEVERAL, survey

REVISIONS = 3


def is_automatic(options: Options) -> bool:
    """Whoever takes the identity for the Hessian means it in their own units."""
    return options.x_scale is None and options.rules != "paper" and options.hessian != "identity"


def first_units(evaluator: Evaluator, options: Options, x: Array) -> tuple[Units, float]:
    """With the objective's stiffness in them, or zero if finding them did not show it."""
    n = x.shape[0]
    if options.x_scale is not None:
        if (given := np.array(options.x_scale)).shape not in ((), (n,)):
            raise ValueError(f"x_scale has {given.size} entries; give one, or one for each of {n}")
        return Units.near(np.full(n, given), x), 0.0
    if not is_automatic(options):
        return Units.trivial(x), 0.0
    box = evaluator.bounds
    if n > MANY_VARIABLES:
        scale = shared_scales(abs(clip(x, box.lower, box.upper)), box.upper - box.lower)
        return Units.near(scale, x).without_offsets(), 0.0
    start, lower, upper = (to_host(v).astype(float) for v in (x, box.lower, box.upper))
    size = np.minimum(abs(start), upper - lower)
    if n > SEVERAL:  # zeros alone are then no reason to look
        size = np.where(size > 0, size, np.minimum(upper - lower, 1.0))
    if evaluator.has_derivatives and is_ordinary(size).all():
        return Units.trivial(x), 0.0

    def look(z: np.ndarray) -> np.ndarray:
        # At the first point, an exception is the user's to see.
        call = evaluator.values if evaluator.rows is None else evaluator.explore
        values = call(convert(z, x))
        assert evaluator.rows is not None
        both = np.empty(evaluator.rows.lower.shape[0] + 1)
        both[0], both[1:] = (np.nan, np.nan) if values is None else (values.f, to_host(values.c))
        return both

    def rows() -> tuple[np.ndarray, np.ndarray]:
        assert evaluator.rows is not None
        return to_host(evaluator.rows.lower), to_host(evaluator.rows.upper)

    scale, bend = survey(look, start, (lower, upper), rows, epsilon(x))
    units = Units.near(scale, convert(np.clip(start, lower, upper), x))
    return units, float(np.max(2 * bend * to_host(units.scale) ** 2))


def revised_units(point: Point, growth: Array) -> Units:
    units = point.units
    x, sizes = point.x * units.scale, units.scale * growth
    if x.shape[0] > MANY_VARIABLES:
        return Units.near(shared_scales(sizes, sizes + math.inf), x).without_offsets()
    return Units.near(sizes, x)
