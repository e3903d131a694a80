"""The covariance of a fit under its constraints, from the Jacobians at its end.

Each active constraint counts as an observation whose standard deviation is the tolerance:

    C = (RᵀR / s² + JᵀJ / tolerance²)⁻¹

For independent constraints that is the textbook's s² Z (ZᵀRᵀR Z)⁻¹ Zᵀ, with Z a basis of J's null
space. Unlike that, it stays meaningful when they are nearly dependent.
"""

import math
from typing import Any, NamedTuple, Self

from scipy import sparse

from trsqp._arrays import Array, full, identity, largest, namespace
from trsqp._fit.functions import Limits, Point, square
from trsqp._fit.linearisation import column_squares, only_rows
from trsqp._linalg.memory import require_room

RANK = 1e-12  # of the largest singular value: a smaller one is zero
SHARE = 1e-6  # of an undetermined direction: a variable with more is undetermined too


class Uncertainty(NamedTuple):
    covariance: Array  # infinite on the diagonal, and NaN off it, for an undetermined variable
    noise: float  # the standard deviation of one residual
    freedom: float  # the residuals, less the directions that they determine


class Evidence(NamedTuple):
    r: Array
    of_r: Any
    of_c: Any  # zero in the rows of inactive inequalities
    held: Array  # the variables at a bound
    tolerance: float

    @classmethod
    def of(
        cls, point: Point, of_c: Any, of_r: Any, bounds: Limits, held: Array, tolerance: float
    ) -> Self:
        """With copies, since the user may fill the same buffers again."""
        active = (bounds[0] == bounds[1]) | (point.excess != 0)
        return cls(point.r, 1.0 * of_r, only_rows(of_c, active), held, tolerance)

    def uncertainty(self) -> Uncertainty:
        xp, (m, n) = namespace(self.r), self.of_r.shape
        shape = (m + self.of_c.shape[0] + n, n)
        require_room("The Jacobians, for the covariance,", shape, "Fit fewer variables.")
        of_r, of_c = (
            xp.where(self.held, 0.0, a.toarray() if sparse.issparse(a) else a)
            for a in (self.of_r, self.of_c)
        )
        # A perfect fit has no noise to compare the tolerance with, and its constraints still hold.
        of_c = of_c * (math.sqrt(square(self.r) / m) / self.tolerance or 1.0)
        in_r, in_c = xp.sqrt(column_squares(of_r)), xp.sqrt(column_squares(of_c))
        stiffest = largest(xp.where(in_r > 0, in_c / xp.where(in_r > 0, in_r, 1.0), 0.0)) or 1.0
        lengths = xp.where(in_r > 0, in_r, xp.where(in_c > 0, in_c / stiffest, 1.0))

        # In the basis of J's singular vectors the stiff directions can be scaled down one by one.
        padded = xp.concat([of_c / lengths, full((n, n), 0.0, self.r)])
        _, stiffness, turn = xp.linalg.svd(padded, full_matrices=False)
        stiffness = xp.where(stiffness > RANK * largest(stiffness), stiffness, 0.0)
        shrink = 1 / xp.sqrt(1 + stiffness**2)
        basis, unit = turn.T * shrink, identity(n, self.r)
        stack = xp.concat([of_r / lengths @ basis, unit * (stiffness * shrink)])
        left, values, right = xp.linalg.svd(stack, full_matrices=False)
        is_known, directions = values > RANK * largest(values), basis @ right.T

        freedom = m - float(xp.sum(xp.where(is_known, left[:m, :] ** 2, 0.0)))
        noise = math.sqrt(square(self.r) / freedom) if freedom > 0.5 else math.nan
        root = directions / xp.where(is_known, values, math.inf) / lengths[:, None]
        root = noise * xp.where(self.held[:, None], 0.0, root)
        shares = xp.max(xp.where(is_known, 0.0, abs(directions)), axis=1)
        is_open = (shares > SHARE) & ~self.held
        covariance = xp.where(is_open[:, None] | is_open, math.nan, root @ root.T)
        return Uncertainty(xp.where(is_open & (unit > 0), math.inf, covariance), noise, freedom)
