"""Accurate solves with K = [[H + diag(primal), Aᵀ], [A, −diag(dual)]], on the host in float64.

What is factorised is K with a small shift that makes it quasi-definite, and so safe in any order
of elimination (Vanderbei 1995). Krylov steps take the shift's effect out again. Where they cannot,
K is so badly conditioned that only pivoting will do.
"""

from dataclasses import dataclass

import numpy as np

from trsqp._arrays import dot, norm
from trsqp._linalg.elimination import Eliminator, Solve
from trsqp._linalg.low_rank import LowRank
from trsqp._linalg.matrices import Matrix, squared, transposed

# The shifts of the two blocks' scaled diagonals. Round-off swamps a product far below ε.
LIFT = 1e-5
DROPS = 1e-11, 1e-8, 1e-5
SOFT_ROWS = 1e-3  # their part of that, since they have a diagonal of their own
TILT = 1e-3  # pivots avoid H if it is scaled down, and so square no condition number (Björck 1967)
ROUND_OFF = 1e-13  # the residual that is allowed beside the solution
REFINEMENTS = 10
FAIR = 1e3  # times what was wanted


class SaddlePoint:
    def __init__(
        self, hessian: Matrix | None, matrix: Matrix, curvature: float, eliminate: Eliminator
    ) -> None:
        """`curvature` is the size of a diagonal entry of H that counts as ordinary."""
        self._hessian, self._eliminate, self.curvature = hessian, eliminate, curvature
        self.matrix, self._transpose, self._squares = matrix, transposed(matrix), squared(matrix)
        self._diagonal = np.zeros(matrix.shape[1])
        if hessian is not None:
            self._diagonal += hessian.scale if isinstance(hessian, LowRank) else hessian.diagonal()

    def compliance(self, primal: np.ndarray | float) -> np.ndarray:
        """About the diagonal of A (H + diag(primal))⁻¹ Aᵀ."""
        return self._squares @ (1 / np.maximum(abs(self._diagonal) + primal, self.curvature))

    def inverse(
        self, primal: np.ndarray, dual: np.ndarray, pivots: bool, slacks: np.ndarray | None = None
    ) -> "Inverse | None":
        """None unless H + diag(primal) is positive definite where the rows leave it free.

        `slacks` are the positions of the rows that have one.
        """
        diagonal = abs(self._diagonal) + primal
        columns = np.maximum(diagonal, self.curvature)
        rows = self._squares @ (1 / columns) + dual
        rows[rows == 0] = 1 / self.curvature
        scale, n = 1 / np.sqrt(np.concatenate([columns, rows])), primal.size
        tilted = np.append(TILT * scale[:n], scale[n:] / TILT) if pivots else scale
        lift = np.maximum((0.0 if pivots else LIFT) * self.curvature - diagonal, 1e-15 * columns)
        low = self._hessian if isinstance(self._hessian, LowRank) else None
        is_soft = dual > DROPS[-1] * rows
        if slacks is not None:
            is_soft[slacks] = True
        rows[is_soft] *= SOFT_ROWS
        for drop in (0.0,) if pivots else DROPS:
            d = np.concatenate([primal + lift + (low.scale if low else 0.0), -dual - drop * rows])
            solve, excess = self._eliminate(
                None if low else self._hessian, self.matrix, d, tilted, pivots
            )
            if excess >= 0:  # too few negative eigenvalues are always round-off, or a loss of rank
                break
        if solve is None or excess or (low and (solve := low.updated(solve, d.size)) is None):
            return None
        return Inverse(self, solve, primal, dual, scale)

    def times(self, x: np.ndarray, primal: np.ndarray, dual: np.ndarray) -> np.ndarray:
        u, v = x[: primal.size], x[primal.size :]
        top = primal * u + self._transpose @ v
        if self._hessian is not None:
            top += self._hessian @ u
        return np.concatenate([top, self.matrix @ u - dual * v])


@dataclass(frozen=True)
class Inverse:
    system: SaddlePoint
    estimate: Solve  # with the shifted factor alone
    primal: np.ndarray
    dual: np.ndarray
    scale: np.ndarray  # that brings K's diagonal, and its Schur complement's, to about 1

    def solve(
        self, b: np.ndarray, accuracy: float, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """The solution, and whether each block has that `accuracy` or is within its `noise`.

        The refinement is by conjugate residuals (Eisenstat, Elman and Schultz 1983).
        """
        n, scale, x = self.primal.size, self.scale, self.estimate(b)
        sides, sizes = scale * b, x / scale
        top, bottom = norm(sizes[:n]), norm(sizes[n:])
        wanted = accuracy * norm(sides[n:]) + ROUND_OFF * top + 1e-300
        wanted += 0.0 if noise is None else norm(scale[n:] * noise)
        weights = scale / wanted
        weights[:n] = scale[:n] / (accuracy * (norm(sides[:n]) + top) + ROUND_OFF * bottom + 1e-300)
        residual = weights * (b - self.system.times(x, self.primal, self.dual))
        first, error, basis = x, norm(residual), list[tuple[np.ndarray, np.ndarray]]()
        while error > 1 and len(basis) < REFINEMENTS:
            change = self.estimate(residual / weights)
            image = weights * self.system.times(change, self.primal, self.dual)
            for earlier, its_image in basis:
                overlap = dot(image, its_image)
                change, image = change - overlap * earlier, image - overlap * its_image
            if not 0 < (length := norm(image)) < np.inf:
                break
            basis.append((change / length, image / length))
            share = dot(residual, image) / length / length
            x, residual = x + share * change, residual - share * image
            error = norm(residual)
        if len(basis) > 2:  # the recurrence drifts
            error = norm(weights * (b - self.system.times(x, self.primal, self.dual)))
        # Beside the solution of a singular system, any residual looks like round-off.
        top, bottom, side = norm(x[:n] / scale[:n]), norm(x[n:] / scale[n:]), norm(sides)
        is_sane = ROUND_OFF * top <= side / FAIR and ROUND_OFF * bottom <= (top + side) / FAIR
        return (x, True) if error <= FAIR and is_sane else (first, False)
