"""The least curvature of a symmetric map on a subspace, from a few of its products."""

import math
from collections.abc import Callable

import numpy as np

from trsqp._arrays import Array, convert, namespace, norm, to_host

Map = Callable[[Array], Array]

EXHAUSTED = 1e-3  # of a product's length: what is left after orthogonalising may be only error


def lowest_mode(times: Map, project: Map, start: Array, count: int) -> tuple[float, Array]:
    """The lowest Ritz pair on the Krylov space of `start`, which `project` leaves as it is.

    The products may be differences, so no recurrence is trusted: the basis is kept.
    """
    xp, vectors, images = namespace(start), [start / norm(start)], []
    while True:
        images.append(image := times(vectors[-1]))
        basis = xp.stack(vectors)
        if len(vectors) == count:
            break
        projected = project(image)
        rest = projected - (basis @ projected) @ basis
        if not (length := norm(rest)) > EXHAUSTED * norm(projected) + 1e-9 * norm(image):
            break
        vectors.append(rest / length)
    small = to_host(basis @ xp.stack(images).T)
    if not np.isfinite(small).all():
        return math.inf, start
    if len(vectors) == 1:
        return float(small[0, 0]), start
    values, modes = np.linalg.eigh((small + small.T) / 2)
    return float(values[0]), convert(modes[:, 0], start) @ basis
