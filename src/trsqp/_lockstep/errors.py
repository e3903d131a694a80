"""Cheap measures of how far each member is from a solution, as in `_driver.errors`.

They are in scaled variables. They say when the termination test is due and how low μ may go, and
never grant a success.
"""

from trsqp._arrays import Array, epsilon, namespace
from trsqp._driver.errors import AIM
from trsqp._lockstep.barrier import Linearisation
from trsqp._lockstep.vectors import max_norm
from trsqp._rules import choose, larger, smaller
from trsqp._termination.backward_error import ROUND_OFF, Tolerances

DEGENERATE = 1e2  # a multiplier this many times its natural size balances another one, not f


class Errors:
    def __init__(self, here: Linearisation, tolerances: Tolerances, tightening: Array) -> None:
        kkt, magnitudes, scale = here.kkt, here.memory.magnitudes, here.objective_scale
        xp, answer = namespace(scale), kkt.answer(magnitudes)
        self.answer = answer

        # As a distance, and in units of the tolerance, as are the next two.
        violations = larger(abs(kkt.violations) - ROUND_OFF * epsilon(scale) * here.row_terms, 0.0)
        lengths = choose(here.row_lengths > 0, here.row_lengths, 1 / here.weights)
        self.violation = max_norm(violations / lengths) / tolerances.feasibility
        stationarity = max_norm(kkt.lagrangian_gradient * xp.minimum(magnitudes, kkt.distances))
        optimality = xp.maximum(stationarity, kkt.complementarity) / (tolerances.optimality * scale)
        self.error = xp.maximum(optimality, self.violation)
        self.tightened = self.error / tightening

        # The aims include the residuals in the user's units, as far as they readily go.
        relative = tolerances.stated_optimality or tolerances.optimality
        stated_aim = relative * larger(max_norm(kkt.gradient), 1.0)
        is_stated = tolerances.stated_optimality == tolerances.optimality
        feasibility = tolerances.stated_feasibility or AIM * tolerances.feasibility
        self.meets_aims = (
            (self.tightened <= (1.0 if is_stated else AIM))
            & (answer.optimality <= stated_aim)
            & (max_norm(violations) <= feasibility)
        )

        # The μ at which the barrier no longer stands between the point and the aims.
        total = larger(xp.sum(abs(kkt.gradient) * magnitudes, axis=1), scale)
        shared = smaller(scale, 100 * total / kkt.point.w.shape[1])  # small gaps add up
        least = 0.1 * AIM * tolerances.optimality * tightening * shared
        finer = larger(AIM * AIM * least, smaller(least, 0.1 * stated_aim))
        is_short = (self.tightened <= 1) & (answer.optimality > stated_aim)
        self.least_barrier = choose(is_short, finer, least)

        # Where two constraints touch, the barrier closes the way between them, and each one's
        # multiplier grows to balance the other's. The way may well go on beyond.
        forces = max_norm(kkt.multipliers * here.row_lengths) / total
        self.is_degenerate = (forces > DEGENERATE) & xp.any(here.interior.is_bounded, axis=(1, 2))
