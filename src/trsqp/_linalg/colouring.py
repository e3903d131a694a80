"""Groups of columns that one product, or one difference, can reveal together."""

from itertools import pairwise

import numpy as np
from scipy import sparse


def greedy_colours(pattern: sparse.csc_array) -> np.ndarray:
    """Columns of one colour share no row (Curtis, Powell and Reid 1974)."""
    taken = [0] * pattern.shape[0]  # for each row, its colours as the bits of an integer
    rows, ends, colours = pattern.indices.tolist(), pattern.indptr.tolist(), []
    for start, end in pairwise(ends):
        used = 0
        for row in rows[start:end]:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in rows[start:end]:
            taken[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)
