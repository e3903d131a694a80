"""Recognise complementarity that is written as a product, such as x y ≤ 0 with x, y ≥ 0.

No point inside the bounds satisfies such a row, so a barrier method must relax it (Scholtes 2001).
"""

import numpy as np

from trsqp._arrays import epsilon
from trsqp._linalg.matrices import is_sparse, scaled
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point


def product_rows(point: Point, bounds: Intervals, violations: np.ndarray) -> np.ndarray:
    """Marks the rows whose violation has a variable's distance from its bound for a factor, or is
    a sum of products of two such distances. By Euler's theorem, the derivatives show both."""
    if bounds.is_free or not violations.any():
        return np.zeros(violations.size, bool)
    gaps, tolerance = point.x - bounds.nearest(point.x), epsilon(point.x) ** 0.5
    gaps[np.isinf(gaps)] = 0.0
    reciprocals = 1 / np.where(violations == 0, np.inf, violations)
    is_product = abs(reciprocals * (point.jacobian @ gaps) - 2) < tolerance
    shares = scaled(point.jacobian, reciprocals, gaps)
    if not is_sparse(shares):
        return is_product | (abs(shares - 1) < tolerance).any(axis=1)
    factors = np.flatnonzero(abs(shares.data - 1) < tolerance)
    is_product[np.searchsorted(shares.indptr, factors, side="right") - 1] = True
    return is_product
