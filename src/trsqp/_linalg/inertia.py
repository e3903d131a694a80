"""Negative curvature on a null space, from the inertia of a saddle-point matrix."""

import numpy as np

from trsqp._arrays import max_norm, noise
from trsqp._linalg.elimination import Eliminator
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.saddle import SaddlePoint

GROWTH = 4.0  # of the shift. The less it overshoots, the faster inverse iteration converges.
SHIFTS = 40
ITERATIONS = 12
FIXED = 1e30  # times the least shift: the curvature that holds a variable still


def negative_curvature(
    hessian: Matrix, rows: Matrix, is_fixed: np.ndarray, least: float, eliminate: Eliminator
) -> np.ndarray | None:
    """A direction that keeps the `rows` and the fixed variables, along which the Hessian curves
    down most. None if it nowhere does so by more than `least`."""
    m, n = rows.shape
    system = SaddlePoint(hessian, rows, least, eliminate)
    for growths in range(SHIFTS):
        diagonal = np.where(is_fixed, FIXED, GROWTH**growths) * least
        if inverse := system.inverse(diagonal, np.zeros(m), pivots=False):
            break
    if inverse is None or not growths:
        return None
    direction = noise(n, 3, np.zeros(0))
    for _ in range(ITERATIONS):
        direction = inverse.estimate(np.append(direction, np.zeros(m)))[:n]
        direction = direction / (max_norm(direction) or 1.0)
    return direction
