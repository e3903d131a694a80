"""What the noise of the data does to a solution, from the linearised problem.

The constraints count as observations that are far more precise than the data. If they are too soft,
they add a variance of their own. If they are too hard, the basis has no change that meets them, and
every unknown seems known. The answer is read from the plateau between the two.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

WEIGHTS = 10.0 ** -np.arange(1.0, 5.5, 0.5)  # of the data beside the constraints
PLATEAU = 2.5  # the most that a standard error may change between two of them
RIDGE = 1e-14  # of the largest diagonal entry
RANK, SHARE = 1e-7, 1e-3  # of the largest singular value; and of an undetermined direction


class Linear(NamedTuple):
    """Jacobians, with the columns of the unknowns last, each times a typical change."""

    constraints: np.ndarray
    targets: np.ndarray
    unknowns: int


class Statistics:
    """For targets that each have the standard deviation 1."""

    def __init__(self, linear: Linear) -> None:
        self._linear, self._count = linear, linear.constraints.shape[1] - linear.unknowns

    @cached_property
    def _grams(self) -> list[np.ndarray]:
        return [rows.T @ rows for rows in self._linear[:2]]

    def gains(self, weight: float) -> np.ndarray:
        """The change in the variables for a unit change in each target."""
        return self._solve(weight, slice(None), weight**2 * self._linear.targets.T)

    def freedom(self, gains: np.ndarray, labels: int) -> float:
        """How many numbers the first `labels` targets determine: the trace of the hat matrix."""
        return float(np.sum(self._linear.targets[:labels] * gains.T[:labels]))

    def standard_errors(self) -> np.ndarray:
        """Of the unknowns. They are infinite where there is no plateau."""
        errors = np.array([self._errors(weight) for weight in WEIGHTS])
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(abs(np.diff(np.log(errors), axis=0)), nan=np.inf)
        flattest, each = changes.argmin(axis=0), np.arange(errors.shape[1])
        return np.where(changes[flattest, each] < np.log(PLATEAU), errors[flattest, each], np.inf)

    def _errors(self, weight: float) -> np.ndarray:
        """From what is left of the unknowns' columns once the network has followed them. That is
        formed explicitly, since a Schur complement would lose a null direction in round-off."""
        (of_c, of_r, unknowns), own = self._linear, slice(self._count)
        pulls = (self._grams[0] + weight**2 * self._grams[1])[own, self._count :]
        moves = np.vstack([-self._solve(weight, own, pulls), np.eye(unknowns)])
        left = np.vstack([of_c @ moves / weight, of_r @ moves])
        _, values, right = np.linalg.svd(left, full_matrices=False)
        is_known = values > RANK * values[0]
        errors = np.linalg.norm(right[is_known].T / values[is_known], axis=1)
        return np.where((abs(right[~is_known]) > SHARE).any(axis=0), np.inf, errors)

    def _solve(self, weight: float, part: slice, sides: np.ndarray) -> np.ndarray:
        gram = (self._grams[0] + weight**2 * self._grams[1])[part, part]
        diagonal, ridge = gram.diagonal().copy(), RIDGE
        while True:
            np.fill_diagonal(gram, diagonal + ridge * (diagonal.max() or 1.0))
            try:
                return cho_solve(cho_factor(gram), sides)
            except LinAlgError:
                ridge *= 10
