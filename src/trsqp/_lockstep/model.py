"""The barrier problem around a point, in the coordinates p of the step: w changes by D p.

The weighted constraints have the Jacobian A = [B, −diag(d)], which is never put together.
"""

from typing import NamedTuple, Self

from trsqp._arrays import Array, epsilon, namespace
from trsqp._lockstep.members import Members
from trsqp._lockstep.vectors import diagonal, times, transposed_times


class Rows(NamedTuple):
    """A, with A Aᵀ factorised."""

    block: Array  # B
    slack: Array  # d
    squares: Array  # of the rows' lengths
    factor: Array

    @classmethod
    def of(cls, members: Members, block: Array, slack: Array, more: Array | float = 0.0) -> Self:
        xp, gram = namespace(block), block @ block.mT
        squares = diagonal(gram) + slack * slack
        squares = xp.where(squares > 0, squares, 1.0)
        # With this much more on the diagonal, rows that depend on others count as absent.
        more = (more + 2 * (block.shape[1] + 4) ** 0.5 * epsilon(block)) * squares
        factor, _ = members.cholesky(gram, squares - diagonal(gram) + more)
        return cls(block, slack, squares, factor)

    def times(self, p: Array) -> Array:
        n = self.block.shape[2]
        return times(self.block, p[:, :n]) - self.slack * p[:, n:]

    def transposed_times(self, y: Array) -> Array:
        return namespace(y).concat([transposed_times(self.block, y), -self.slack * y], axis=1)

    def least_squares(self, members: Members, residual: Array) -> Array:
        """The shortest p that minimises ‖residual + A p‖."""
        return -self.transposed_times(members.solve(self.factor, residual))

    def multipliers(self, members: Members, gradient: Array) -> Array:
        """The y that minimises ‖gradient + Aᵀ y‖."""
        return -members.solve(self.factor, self.times(gradient))

    def project(self, members: Members, p: Array) -> Array:
        """The projection on the null space."""
        return p + self.least_squares(members, self.times(p))


class Curvature(NamedTuple):
    """The Hessian of the barrier problem's Lagrangian."""

    block: Array  # the Lagrangian's, for the variables
    diagonal: Array  # the barrier's, for variables and slacks
    size: Array  # the largest entry of the block, or the objective's scale

    def times(self, p: Array) -> Array:
        n = self.block.shape[2]
        parts = [transposed_times(self.block, p[:, :n]), 0 * p[:, n:]]
        return namespace(p).concat(parts, axis=1) + self.diagonal * p


class Model(NamedTuple):
    rows: Rows
    curvature: Curvature
    gradient: Array
    residual: Array
    multipliers: Array  # of the weighted rows
    box: tuple[Array, Array]  # lower ≤ 0 ≤ upper, the bounds on p
