"""A positive definite matrix that is diagonal, but for a few directions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from trsqp._linalg.elimination import Solve
from trsqp._linalg.normal_equations import RANK_LOSS_SHIFT
from trsqp._linalg.operator import Operator


@dataclass(frozen=True, kw_only=True)
class LowRank(Operator):
    """B = γ I + Wᵀ M W, on the host."""

    scale: Any  # γ, or a diagonal in its place
    rows: np.ndarray  # W
    middle: np.ndarray  # M
    products: np.ndarray | None = None  # W Wᵀ, where γ is a number

    def updated(self, solve: Solve, size: int) -> Solve | None:
        """From a solve with a matrix that has γ I in its corner, one with B there (Woodbury)."""
        rows, n = self.rows.astype(float, copy=False), self.shape[0]
        solved, padded = np.empty((len(rows), size)), np.zeros(size)
        for k, padded[:n] in enumerate(rows):
            solved[k] = solve(padded)
        try:
            kernel = np.eye(len(rows)) + self.middle @ (rows @ solved[:, :n].T)
            kernel = np.linalg.solve(kernel, self.middle)
        except np.linalg.LinAlgError:
            return None

        def corrected(b: np.ndarray) -> np.ndarray:
            x = solve(b)
            return x - (kernel @ (rows @ x[:n])) @ solved

        return corrected

    def on_null_space(self, matrix: np.ndarray) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
        """For a g with A g = 0: a vector whose projection is the Newton step, and g · B g.

        With the projector P, B acts there as γ I + (W P)ᵀ M (W P). Woodbury's identity inverts
        that, given W P Wᵀ = W Wᵀ − W Aᵀ (A Aᵀ)⁻¹ A Wᵀ.
        """
        gram, cross = matrix @ matrix.T, matrix @ self.rows.T
        gram += RANK_LOSS_SHIFT * (gram.trace() or 1.0) * np.eye(len(gram))
        projected = self.products - cross.T @ np.linalg.solve(gram, cross)
        kernel = self.scale * np.eye(len(projected)) + self.middle @ projected

        def newton(g: np.ndarray) -> tuple[np.ndarray, float]:
            coordinates = self.rows @ g
            image = self.middle @ coordinates
            step = (np.linalg.solve(kernel, image) @ self.rows - g) / self.scale
            return step.astype(g.dtype), float(self.scale * (g @ g) + coordinates @ image)

        return newton
