"""Laplace's equation on a polygon, by a rational function whose poles cluster at the corners.

This is the "lightning" method of Gopal and Trefethen. By the maximum principle, the error inside is
no larger than the error on the boundary.
"""

from collections.abc import Callable

import numpy as np

POLES, DEGREE = 40, 24  # at each corner; of the polynomial part
CLUSTERING = 3.5
BATCH = 4096

Function = Callable[[np.ndarray], np.ndarray]


def harmonic(corners: np.ndarray, boundary_values: Function) -> Function:
    """z -> u, for complex corners in anticlockwise order and a polygon of about unit size."""
    ahead, behind = np.roll(corners, -1) - corners, np.roll(corners, 1) - corners
    inner_angles = np.angle(behind / ahead) % (2 * np.pi)
    outwards = -ahead / abs(ahead) * np.exp(0.5j * inner_angles)
    distances = _clustered(POLES)
    poles = (corners[:, None] + outwards[:, None] * distances).ravel()

    def basis(z: np.ndarray) -> np.ndarray:
        fractions = np.tile(distances, len(corners)) / (z[:, None] - poles)
        return np.hstack([fractions, np.vander(z / abs(corners).max(), DEGREE + 1)])

    along = np.concatenate([_clustered(4 * POLES), np.linspace(0, 1, 2 * DEGREE)]) / 2
    samples = (corners + np.concatenate([np.outer(along, ahead), np.outer(along, behind)])).ravel()
    matrix = basis(samples)
    parts = np.linalg.lstsq(np.hstack([matrix.real, -matrix.imag]), boundary_values(samples))[0]
    coefficients = [1, 1j] @ parts.reshape(2, -1)

    def solution(z: np.ndarray) -> np.ndarray:
        batches = np.array_split(np.ravel(z), np.size(z) // BATCH + 1)
        values = [(basis(batch) @ coefficients).real for batch in batches]
        return np.concatenate(values).reshape(np.shape(z))

    return solution


def _clustered(count: int) -> np.ndarray:
    """Distances up to 1, which shrink root-exponentially to the same least one for any count."""
    steps = np.linspace(1, POLES, count)
    return np.exp(CLUSTERING * (np.sqrt(steps) - np.sqrt(POLES)))
