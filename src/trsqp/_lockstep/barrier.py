"""The barrier problem at each member's point: minimise f − μ Σ log(gap) subject to c(x) = s."""

from trsqp import _rules as rules
from trsqp._arrays import Array, clip, namespace
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Curvature, Model, Rows
from trsqp._lockstep.residuals import Residuals
from trsqp._lockstep.scaling import Scaling, objective_scale, row_weights, updated_memory
from trsqp._lockstep.state import State
from trsqp._lockstep.vectors import max_norm, norm, times
from trsqp._models.barrier import BOUNDARY_FRACTION, DUAL_SPREAD, SLACK_UNIT
from trsqp._rules import choose, larger

LOWERINGS = 3  # of μ, at most, in one iteration
BARRIER_SHARE = 1e-2  # of the objective's scale: the most that D Σ D may be


class Linearisation:
    """All that is known at a point before μ is chosen."""

    def __init__(
        self, members: Members, interior: Interior, scaling: Scaling, state: State
    ) -> None:
        point, x = state.point, state.point.x
        xp, n = namespace(x), x.shape[1]
        self.interior, self.point, self.duals = interior, point, state.duals
        gradient, jacobian = members.derivatives(x)
        self.memory = updated_memory(state, scaling, gradient)
        self.objective_scale = objective_scale(gradient, self.memory)
        magnitudes = self.memory.magnitudes
        self.row_lengths = norm(jacobian * magnitudes[:, None, :])
        self.row_terms = abs(point.c) + times(abs(jacobian), abs(x))
        violations = interior.split(n)[1].violations(point.c)
        self.weights = weights = row_weights(self.row_lengths, violations, state.weights)
        self.residual = weights * (point.c - point.slacks)

        # D is a magnitude far from a bound. It shrinks well before the bound cuts off the step.
        self.gaps = interior.gaps(point.w)
        self._sigma = xp.sum(state.duals / self.gaps, axis=1)
        free = xp.concat([magnitudes, SLACK_UNIT / weights], axis=1)
        most = BARRIER_SHARE * self.objective_scale[:, None]
        stretch = free / xp.sqrt(1 + free * (free * self._sigma / most))
        self.stretch = xp.where(interior.is_movable, stretch, 0.0)
        block = weights[..., None] * jacobian * self.stretch[:, None, :n]
        self.rows = Rows.of(members, block, weights * self.stretch[:, n:])

        # The duals are steadier than μ / gap, which jumps whenever μ falls.
        self._gradient = xp.concat([gradient, xp.zeros_like(point.c)], axis=1)
        self._stationarity, self._multipliers = (
            self._gradient_with(state.duals),
            xp.zeros_like(point.c),
        )
        for _ in range(2):  # the normal equations lose digits, which a second pass recovers
            change = self.rows.multipliers(members, self._stationarity)
            self._multipliers = self._multipliers + change
            self._stationarity = self._stationarity + self.rows.transposed_times(change)
        self.kkt = Residuals.at(interior, point, gradient, jacobian, weights * self._multipliers)
        self.hessian = members.hessian(x, self.kkt.multipliers)

    def _gradient_with(self, forces: Array) -> Array:
        """The gradient in p, with the bounds pushing back by these forces."""
        return self.stretch * (self._gradient - forces[:, 0, :] + forces[:, 1, :])

    def lowered(self, barrier: Array, least: Array, insists: Array) -> Array:
        """μ, lowered for as long as the point nearly solves the barrier problem."""
        error = larger(max_norm(self._stationarity), self.objective_scale * max_norm(self.residual))
        products = choose(self.interior.is_bounded, self.duals * self.gaps, 0.0)
        complementarity, entries = max_norm(max_norm(products)), self.gaps.shape[2]
        for attempt in range(LOWERINGS):
            is_due = rules.is_centred(error, complementarity, barrier, entries)
            falls = (barrier > 1.5 * least) & (is_due if attempt else is_due | insists)
            barrier = choose(
                falls, rules.next_barrier(barrier, self.objective_scale, least), barrier
            )
        return barrier

    def model(self, barrier: Array) -> Model:
        n, stretch = self.hessian.shape[1], self.stretch
        block = stretch[:, :n, None] * self.hessian * stretch[:, None, :n]
        size = larger(max_norm(namespace(block).reshape(block, (-1, n * n))), self.objective_scale)
        # What cannot move has no curvature, and gets some so that the matrix can be factorised.
        sigma = choose(stretch > 0, stretch * (stretch * self._sigma), size[:, None])
        curvature = Curvature(block, sigma, size)
        fraction = larger(1 - (barrier / self.objective_scale) ** 0.5, BOUNDARY_FRACTION)
        distances = fraction[:, None, None] * self.gaps / stretch[:, None, :]
        gradient = self._gradient_with(barrier[:, None, None] / self.gaps)
        box = -distances[:, 0, :], distances[:, 1, :]
        return Model(self.rows, curvature, gradient, self.residual, self._multipliers, box)

    def barrier_error(self, barrier: Array, p: Array) -> Array:
        """By how much the barrier terms rise more than their quadratic model says."""
        xp, change = namespace(p), self.stretch * p
        parts = xp.stack([change, -change], axis=1) / self.gaps
        exact = barrier[:, None] * xp.sum(parts - xp.log1p(parts), axis=1)
        return xp.sum(exact - change * change * self._sigma / 2, axis=1)

    def moved_duals(self, barrier: Array, aim: Array, w: Array) -> Array:
        """A Newton step on dual · gap = μ, for the step to w. `aim` tells how hard bounds push."""
        xp, change, barrier = namespace(w), self.stretch * aim, barrier[:, None, None]
        newton = (barrier - self.duals * xp.stack([change, -change], axis=1)) / self.gaps
        central = barrier / self.interior.gaps(w)
        duals = xp.where(newton > 0, newton, xp.minimum(self.duals, central))
        return clip(duals, central / DUAL_SPREAD, central * DUAL_SPREAD)
