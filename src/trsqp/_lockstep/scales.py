"""The size of each variable, from all that the start reveals."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, epsilon, namespace
from trsqp._lockstep.members import Members
from trsqp._lockstep.vectors import dot, placement, times, transposed_times
from trsqp._rules import larger, smaller

FITS = 3
SCATTER = 3  # in powers of two: a witness further off than this counts for less
NO_BOUND = 1e15  # people write 1e20 for "none"


class _Fit(NamedTuple):
    goes_on: Array
    passes: Array
    scale: Array
    weights: tuple[Array, ...]  # of the witnesses


def variable_scales(
    members: Members, x: Array, widths: Array, slopes: Array, curvatures: Array, heights: Array
) -> Array:
    """Powers of two, by which the witnesses come as near to 1 as they can.

    The witnesses are x, the widths of its box, the `slopes` of the objective and of each row, the
    objective's `curvatures`, and the `heights` by which those functions have to change. This is
    the least-squares fit of logarithms of Curtis and Reid (1972), so other units give the same
    scales in those units. It is reweighted, because a witness may be near zero by accident.
    """
    xp = namespace(x)
    widths = xp.where(widths < NO_BOUND, widths, 0.0)
    witnesses = [_logarithm(a) for a in (x, widths, slopes, curvatures, heights)]
    logarithms, known = zip(*witnesses, strict=True)
    count = xp.zeros_like(x[:, 0])
    first = _Fit(count == 0, count, xp.zeros_like(x), known)
    scale = members.repeat(_refit, (logarithms, known), first).scale
    scale = smaller(scale, xp.log2(_ceiling(x, abs(slopes), curvatures, heights)) + SCATTER)
    return 2.0 ** xp.round(xp.where(xp.isfinite(scale), scale, 0.0))


def _ceiling(x: Array, slopes: Array, curvatures: Array, heights: Array) -> Array:
    """Too large a scale would blunt the success test, and a slope near zero asks for one.

    So a scale outgrows its start only until some function notices the variable. And one that no
    row needs stops where the objective's slope turns, however steep the others are.
    """
    xp = namespace(x)
    terms = times(slopes, abs(x)) + xp.where(heights < math.inf, abs(heights), 0.0)
    noticed = xp.min(xp.where(slopes > 0, terms[..., None] / slopes, math.inf), axis=1)
    turn = xp.where(
        xp.any(slopes[:, 1:, :] > 0, axis=1), math.inf, abs(slopes[:, 0, :] / curvatures)
    )
    ceiling = larger(abs(x), smaller(xp.where(x == 0, math.inf, noticed), turn))
    return xp.where(ceiling > 0, ceiling, math.inf)


def _refit(members: Members, fixed: tuple[tuple, tuple], last: _Fit) -> _Fit:
    """The unknowns are the logarithms of the scales, and those of the functions' sizes."""
    (start, box, slope, curvature, height), known = fixed
    w_start, w_box, w_slope, w_curvature, w_height = last.weights
    xp = namespace(start)
    is_objective = xp.arange(height.shape[1], **placement(start)) == 0
    coupling = w_slope + xp.where(is_objective[:, None], 2 * w_curvature[:, None, :], 0.0)
    own = xp.sum(w_slope, axis=-1) + w_height + 1e-6
    own = own + xp.where(is_objective, xp.sum(w_curvature, axis=-1)[:, None], 0.0)
    load = dot(w_slope, slope) + w_height * height
    load = load + xp.where(is_objective, dot(w_curvature, curvature)[:, None], 0.0)
    stiffness = w_start + w_box + xp.sum(w_slope, axis=1) + 4 * w_curvature
    force = w_start * start + w_box * box - xp.sum(w_slope * slope, axis=1)
    force = force + transposed_times(coupling, load / own) - 2 * w_curvature * curvature
    stiffness = stiffness * (1 + 10 * epsilon(start)) + 1e-4  # what nothing pins down stays at 1
    matrix = coupling.mT @ (coupling / -own[..., None])
    scale = members.solve(members.cholesky(matrix, stiffness)[0], force)
    size = (load + times(coupling, scale)) / own
    misfits = (
        start - scale,
        box - scale,
        slope + scale[:, None, :] - size[..., None],
        curvature + 2 * scale - size[:, :1],
        height - size,
    )
    weights = tuple(k / (1 + (m / SCATTER) ** 2) for k, m in zip(known, misfits, strict=True))
    return _Fit(last.passes + 1 < FITS, last.passes + 1, scale, weights)


def _logarithm(values: Array) -> tuple[Array, Array]:
    """With the weight 1 where it exists, and else 0."""
    xp = namespace(values)
    is_known = (abs(values) > 0) & (abs(values) < math.inf)
    return xp.log2(xp.where(is_known, abs(values), 1.0)), xp.astype(is_known, values.dtype)
