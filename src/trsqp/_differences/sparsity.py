"""Find the pattern of the Lagrangian's Hessian from first derivatives alone.

A row of the constraints can couple only the variables in which its gradient changes. If those are
few, that is taken for its pattern. The other rows and the objective are searched together, by
moving ever smaller blocks of variables and seeing which entries of the gradient change.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from trsqp._differences.hessian import (
    MOST_GROUPS,
    Pattern,
    inward_steps,
    long_rows,
    round_off,
    shares,
)
from trsqp._linalg.colouring import greedy_colours
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point

REACH = 1e-3  # of a probe, in magnitudes
FEW = 12  # variables of one row
PARTS = 4  # into which a block is split
SAMPLES = 3  # single columns, which show a dense Hessian at little cost

Probe = Callable[[np.ndarray], np.ndarray]  # from moved variables to changed gradient entries


class _Undefined(Exception):
    """A probe met a point without derivatives."""


def find_pattern(evaluator: Evaluator, point: Point, known: Pattern | None) -> Pattern | None:
    """The pattern, with the `known` entries. None if it needs too many groups, or cannot be had."""
    try:
        entries = _entries(evaluator, point)
    except _Undefined:
        return None
    if entries is None:
        return None
    rows, columns = (entries if known is None else entries + known.entries).nonzero()
    pattern = Pattern.of(rows, columns, point.x.size)
    return pattern if pattern.groups <= MOST_GROUPS else None


def _entries(evaluator: Evaluator, point: Point) -> sparse.csr_array | None:
    def at(x: np.ndarray) -> Point:
        if (there := evaluator.finite_point(x, point.accuracy)) is None:
            raise _Undefined
        return there

    # At a start of zeros, many entries vanish by accident.
    lengths = REACH * point.magnitudes
    base = at(point.x + inward_steps(evaluator, point.x, lengths * shares(lengths, 1)))
    steps = inward_steps(evaluator, base.x, lengths * shares(lengths, 2))
    moved = at(base.x + steps)
    curved = sparse.csr_array(moved.jacobian != base.jacobian)
    is_wide = np.diff(curved.indptr) > FEW
    weights = is_wide * shares(point.c, 3) / np.where(base.row_norms > 0, base.row_norms, 1.0)
    weights *= base.gradient_size or 1.0
    here, least = base.lagrangian_gradient(weights), round_off(base, weights)

    def changed(there: Point) -> np.ndarray:
        return abs(there.lagrangian_gradient(weights) - here) > least

    nonlinear = np.flatnonzero(changed(moved) & (steps != 0))

    def probe(is_moved: np.ndarray) -> np.ndarray:
        x = base.x.copy()
        x[nonlinear[is_moved]] += steps[nonlinear[is_moved]]
        return np.flatnonzero(changed(at(x))[nonlinear])

    if (found := _searched(probe, nonlinear.size)) is None:
        return None
    places = nonlinear[found.row], nonlinear[found.col]
    narrow = curved[~is_wide]
    return narrow.T @ narrow + sparse.csr_array((found.data, places), shape=(steps.size,) * 2)


def _searched(probe: Probe, n: int) -> sparse.coo_array | None:
    """Each entry or its transpose. Blocks that no row shares are split in the same probes."""
    columns, width = np.arange(n), 1
    samples = columns[n // (2 * SAMPLES) :: n // SAMPLES + 1] if n > MOST_GROUPS else ()
    if len(samples) and all(probe(columns == j).size > MOST_GROUPS for j in samples):
        return None
    while width < n:
        width *= PARTS
    blocks, is_long = sparse.csr_array(np.ones((n, min(n, 1)), bool)), np.zeros(n, bool)
    while width > 1:
        is_long |= long_rows(blocks)  # the other rows will find these as columns
        blocks = sparse.csr_array(blocks.multiply(~is_long[:, None]))
        blocks.eliminate_zeros()
        if np.diff(blocks.indptr).max() + np.count_nonzero(is_long) > MOST_GROUPS:
            return None
        colours, width = greedy_colours(blocks.tocsc()), width // PARTS
        if (count := PARTS * (colours.max() + 1)) > PARTS * MOST_GROUPS:
            return None
        parts = np.arange(-(-n // width))
        groups = PARTS * colours[parts // PARTS] + parts % PARTS
        is_hit, of_columns = np.zeros((count, n), bool), groups[columns // width]
        for group in np.unique(groups):
            is_hit[group, probe(of_columns == group)] = True
        known = blocks.tocoo()
        rows = np.repeat(known.row, PARTS)
        within = (PARTS * known.col[:, None] + np.arange(PARTS)).ravel()
        rows, within = rows[within < parts.size], within[within < parts.size]
        is_kept = is_hit[groups[within], rows]
        places = rows[is_kept], within[is_kept]
        blocks = sparse.csr_array((is_kept[is_kept], places), shape=(n, parts.size))
    marks = sparse.csr_array(is_long[None, :])
    return sparse.coo_array(blocks + marks.T @ marks)
