"""A barrier stops just short of the bounds. This puts each iterate on those that are active."""

from typing import NamedTuple, Self

from trsqp._arrays import Array, clip, namespace
from trsqp._driver.answer import FARTHEST
from trsqp._driver.errors import AIM
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Rows
from trsqp._lockstep.state import Answer
from trsqp._lockstep.vectors import norm, quotient, times, transposed_times
from trsqp._rules import larger, smaller
from trsqp._termination.backward_error import Tolerances


class Projection(NamedTuple):
    x: Array
    held: Rows  # the active rows, in the variables that are free
    weights: Array  # of those rows, and zero for the others
    columns: Array  # the scales of those variables, and zero for the others

    @classmethod
    def of(
        cls,
        members: Members,
        tolerances: Tolerances,
        interior: Interior,
        iterate: Answer,
        magnitudes: Array,
        objective_scale: Array,
    ) -> Self:
        xp, n, jacobian = (
            namespace(iterate.x),
            iterate.x.shape[1],
            members.derivatives(iterate.x)[1],
        )
        row_lengths = norm(jacobian * magnitudes[:, None, :])
        w = xp.concat([iterate.x, iterate.constraints], axis=1)
        forces = xp.concat([iterate.bound_multipliers, iterate.multipliers], axis=1)
        lengths = xp.concat([magnitudes, row_lengths], axis=1)

        # On the central path force · gap = μ, so of the two the larger tells which is to be zero.
        relative = abs(forces) * lengths / (AIM * objective_scale[:, None])
        near = lengths * smaller(larger(relative, (AIM * tolerances.optimality) ** 2), FARTHEST)
        nearest = xp.where(w - interior.lower < interior.upper - w, interior.lower, interior.upper)
        gaps = abs(nearest - w)
        is_active = (gaps <= near) | ~interior.is_movable
        target = xp.where(is_active, nearest, w)

        # The free variables make up for what that does to the rows, each by its own distance.
        columns = xp.where(is_active[:, :n], 0.0, xp.minimum(magnitudes, gaps[:, :n]))
        weights = quotient(xp.astype(is_active[:, n:], w.dtype), row_lengths)
        held = Rows.of(members, weights[..., None] * jacobian * columns[:, None, :], 0 * weights)
        move = target - w
        misses = weights * (times(jacobian, move[:, :n]) - move[:, n:])
        x = target[:, :n] + columns * held.least_squares(members, misses)[:, :n]
        return cls(clip(x, interior.lower[:, :n], interior.upper[:, :n]), held, weights, columns)

    def multipliers(self, members: Members, gradient: Array, jacobian: Array, y: Array) -> Array:
        """The active rows' multipliers, corrected by least squares for the derivatives at x."""
        xp = namespace(y)
        y = xp.where(self.weights > 0, y, 0.0)
        residuals = self.columns * (gradient + transposed_times(jacobian, y))
        residuals = xp.concat([residuals, xp.zeros_like(y)], axis=1)
        return y + self.weights * self.held.multipliers(members, residuals)
