"""Scales for a large problem. Its variables come in families (weights, states on a grid) that share
one scale, however near zero a member happens to be."""

import itertools

from trsqp._arrays import Array, namespace, to_host

GAP = 16.0  # sizes that no others bridge by steps of this factor are different families
STRAGGLERS = 0.02  # a smaller share of entries below a family are its members near zero
SCATTERED = 100.0  # between the quartiles of a family, whose members then have units of their own
ORDINARY = 32.0  # a scale this near 1 differs from it by the accident of a start


def is_ordinary(scale: Array) -> Array:
    return (scale <= ORDINARY) & (scale >= 1 / ORDINARY)


def shared_scales(size: Array, width: Array) -> Array:
    """From the entries' sizes, of which zero says nothing, and the widths of their boxes."""
    xp, n = namespace(size), size.shape[0]
    size = xp.minimum(size, width)
    ordered, scale = xp.sort(size), xp.ones_like(size)
    if count := int(xp.count_nonzero(size)):
        gaps = to_host(xp.nonzero(ordered[1:] > GAP * ordered[:-1])[0]) + 1
        edges = sorted({n - count, *gaps.tolist(), n})
        for first, end in reversed(list(itertools.pairwise(edges))):
            places = (first + min(k * (end - first) // 4, end - first - 1) for k in range(5))
            least, low, middle, high, most = (float(ordered[place]) for place in places)
            if end == n or end - first >= STRAGGLERS * count:
                typical = middle
            is_member = (least <= size) & (size <= most)
            scale = xp.where(is_member, size if high > SCATTERED * low else typical, scale)
        if count < n <= 4 * count:
            ranked = xp.sort(xp.where(size > 0, scale, 0.0))
            scale = xp.where(size > 0, scale, ranked[n - (count + 1) // 2])
    scale = xp.where(width > 0, xp.minimum(scale, width), 1.0)
    return xp.where(is_ordinary(scale), 1.0, scale)
