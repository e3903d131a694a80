"""Scales for a large problem. Its variables come in families (weights, states on a grid) that share
one scale, however near zero a member happens to be."""

import numpy as np

from trsqp._units.probes import Vector

GAP = 16.0  # sizes that no others bridge by steps of this factor are different families
STRAGGLERS = 0.02  # a smaller share of entries below a family are its members near zero
SCATTERED = 100.0  # between the quartiles of a family, whose members then have units of their own
ORDINARY = 32.0  # a scale this near 1 differs from it by the accident of a start


def is_ordinary(scale: Vector) -> Vector:
    return (scale <= ORDINARY) & (scale >= 1 / ORDINARY)


def shared_scales(size: Vector, width: Vector) -> Vector:
    """From the entries' sizes, of which zero says nothing, and the widths of their boxes."""
    size = np.minimum(size, width)
    ordered = np.sort(size[size > 0])
    scale = np.ones(size.size)
    if ordered.size:
        families = np.split(ordered, np.flatnonzero(ordered[1:] > GAP * ordered[:-1]) + 1)
        typical = families[-1][families[-1].size // 2]
        for family in reversed(families):
            if family.size >= STRAGGLERS * ordered.size:
                typical = family[family.size // 2]
            is_member = (family[0] <= size) & (size <= family[-1])
            is_scattered = family[3 * family.size // 4] > SCATTERED * family[family.size // 4]
            scale[is_member] = size[is_member] if is_scattered else typical
        if 4 * ordered.size >= size.size:
            scale[size == 0] = np.median(scale[size > 0])
    scale = np.where(width > 0, np.minimum(scale, width), 1.0)
    return np.where(is_ordinary(scale), 1.0, scale)
