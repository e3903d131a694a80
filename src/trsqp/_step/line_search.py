"""Follow a Newton direction as far as is acceptable.

A point is acceptable if it lowers the objective or the violation, within a ceiling on the
violation that sinks whenever the objective is given up (Kiessling, Leyffer and Vanaret 2024).
"""

import math
from typing import NamedTuple

from trsqp._arrays import epsilon, norm
from trsqp._models.model import Trial
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Noise
from trsqp._rules import ROUND_OFF, penalty_floor, ratio_of
from trsqp._step.attempt import Attempt
from trsqp._step.newton import Direction, Newton
from trsqp._step.subproblem import Step

SUFFICIENT = 1e-5  # the least ratio of actual to predicted reduction
BACKTRACKS = 10
SHORTEST = 1e-3  # of the Newton step
WILD = 1e3  # no gain in feasibility is worth this many times the rise that it might explain
FIRST_CEILING = 100.0  # times the violation
SINKING = 0.9  # of the distance to the ceiling. It only has to break cycles.
CONTRACTION = 0.99  # of the violation, that a correction must achieve to be followed by another


class Found(NamedTuple):
    attempt: Attempt
    direction: Direction
    length: float  # the part of it that was taken
    ceiling: float


def line_search(
    evaluator: Evaluator,
    newton: Newton,
    direction: Direction,
    ceiling: float,
    gradient_scale: float,
    noise: Noise,
    corrections: int,
) -> Found | None:
    model, descent = newton.model, newton.descent(direction)
    violation, round_off = norm(newton.residual), ROUND_OFF * epsilon(model.point.x)
    price = penalty_floor(norm(model.multipliers), gradient_scale)
    row_noise = round_off * model.residual_terms * math.sqrt(model.residual.shape[0])
    row_noise += 0.0 if noise.c is None else 2 * norm(model.weights * noise.c)
    allowance = 2 * noise.f + round_off * abs(model.objective) + price * row_noise
    if ceiling == math.inf:
        ceiling = max(FIRST_CEILING * violation, model.point.size)
    ceiling = max(ceiling, violation, row_noise)
    left, vanishing = norm(model.residual - newton.residual), newton.vanishing
    removable = min(violation, max(0.0, model.violation - left))

    def evaluate(along: Direction, length: float) -> Trial:
        w = model.after(length * along.w)
        trial = model.trial(evaluator.values(w[: model.point.x.shape[0]]), w)
        return newton.measured(trial, along, length)

    def judged(trial: Trial, along: Direction, taken: float, length: float) -> Found | None:
        reached, gain = norm(trial.residual), model.objective - trial.objective
        p = taken * along.w[: model.point.x.shape[0]]
        span = norm(p)
        foreseen = (
            price * violation
            + length * abs(descent)
            + gradient_scale * span * (1 + span)
            + allowance
        )
        if not (reached <= ceiling and -WILD * foreseen < gain < math.inf):
            return None
        ratio = ratio_of(gain, -length * descent, allowance)
        is_descent = -length * descent > price * violation
        if not is_descent:
            ratio = ratio_of(violation - reached, length * violation, row_noise)
            if ratio < SUFFICIENT:
                ratio = ratio_of(gain, price * violation, allowance) if gain > -allowance else ratio
        if not ratio >= SUFFICIENT:
            return None
        promised = length * removable + vanishing
        step = Step(p, p, span, length * descent, trial.residual, promised, 0.0, False, 0)
        is_lost = abs(descent) + price * violation <= allowance
        is_kept = gain > 0 and (is_descent or reached > violation)
        lower = ceiling if is_kept else violation + SINKING * (ceiling - violation)
        return Found(Attempt(step, trial, price, ratio, is_lost), along, taken, lower)

    length = direction.longest_step
    for backtracks in range(BACKTRACKS):
        if length < SHORTEST:
            break
        trial = evaluate(direction, length)
        if found := judged(trial, direction, length, length):
            return found
        residual, taken, reached = newton.residual, length, norm(trial.residual)
        for _ in range(corrections if not backtracks and violation <= reached < math.inf else 0):
            residual = taken * residual + trial.residual
            bent = newton.towards(residual)
            trial, taken, previous = evaluate(bent, bent.longest_step), bent.longest_step, reached
            if found := judged(trial, bent, taken, length):
                return found
            if not (reached := norm(trial.residual)) < CONTRACTION * previous:
                break
        length /= 2
    return None
