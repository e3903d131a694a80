"""Begin the barrier from guessed multipliers, as far along its path as they deserve."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

from trsqp._arrays import Array, at_least, clip, epsilon, max_norm, namespace
from trsqp._driver.iterate import Iterate
from trsqp._driver.method import Method
from trsqp._models.barrier import BarrierModel
from trsqp._problem.checks import as_vector
from trsqp._problem.point import Point
from trsqp._problem.residuals import Residuals

TRUST = 1e-3  # μ begins at this part of the guess's KKT error
NEWTON_TRUST = 0.1  # Newton steps lower it faster, and jam sooner
LEAST_BARRIER = 0.6  # as a power of the machine's precision


class Guess(NamedTuple):
    """Multipliers for a warm start, in the user's units and with the signs of a `Result`."""

    multipliers: Array
    bound_multipliers: Array


def checked(guess: Guess, point: Point) -> Guess:
    y = as_vector("warm_start.multipliers", guess.multipliers, point.c.shape[0], point.x)
    z = as_vector(
        "warm_start.bound_multipliers", guess.bound_multipliers, point.x.shape[0], point.x
    )
    if not math.isfinite(max_norm(y) + max_norm(z)):
        raise ValueError("warm_start has multipliers that are not finite")
    return Guess(y, z)


def from_guess(method: Method, cold: Iterate, guess: Guess) -> Iterate:
    model, point, setting, (y, z) = cold.model, cold.model.point, method.setting, guess
    if model.estimate is not None:  # trust-region steps fit their own
        model = replace(model, estimate=y)
    if not model.barrier:
        return cold.on(model)
    model = cast(BarrierModel, model)
    xp, interior, n = namespace(y), model.interior, point.x.shape[0]
    kkt = Residuals.at(point, y, setting.bounds, setting.rows)
    error = max(kkt.error, model.gradient_scale * max_norm(model.weights * model.violations))
    trust = TRUST if model.estimate is None else NEWTON_TRUST
    barrier = min(
        model.barrier, max(trust * error, epsilon(y) ** LEAST_BARRIER * model.gradient_scale)
    )

    # Each gap opens until dual · gap = μ, or where the dual is slight, until the two are alike.
    pushes = xp.concat([z * point.units.scale, interior.of_slacks(y)])
    duals = at_least(xp.stack([-pushes, pushes]), 0.0)
    weights = xp.concat([1 + 0 * z, interior.of_slacks(model.weights)])
    gaps = barrier / xp.maximum(duals, (barrier * model.gradient_scale) ** 0.5 * weights)
    gaps = xp.minimum(gaps, (interior.upper - interior.lower) / 4)
    w = xp.concat([point.x, interior.of_slacks(point.c)])
    w = clip(w, interior.lower + gaps[0, :], interior.upper - gaps[1, :])
    if max_norm(w[:n] - point.x) > 0:
        moved = method.evaluator.finite_point(w[:n], point.accuracy)
        model = replace(model, point=moved or point)
    duals = xp.maximum(duals, barrier / interior.gaps(interior.confine(w)))
    return cold.on(model.resumed(w[n:], duals, barrier))
