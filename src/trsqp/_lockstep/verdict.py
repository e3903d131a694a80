"""Whether a point is a solution."""

import math
from typing import NamedTuple

from trsqp._arrays import Array, clip, epsilon, is_single, namespace
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.vectors import max_norm, transposed_times, times
from trsqp._options import Options
from trsqp._rules import larger, smaller


class Verdict(NamedTuple):
    error: Array  # in units of the tolerances
    optimality: Array
    violation: Array
    multipliers: Array
    bound_multipliers: Array


def judge(options, interior, x, c, gradient, jacobian, y, scales, weights, unit) -> Verdict:
    xp, n = namespace(x), x.shape[1]
    tol, ftol = (1e-3, 1e-4) if is_single(x) else (1e-6, 1e-6)

    def room(v, lo, hi, d):
        return larger(xp.where(d > 0, hi - v, v - lo) - 4 * epsilon(v) * abs(v), 0.0)

    lo, hi = interior.lower[:, n:], interior.upper[:, n:]
    r = xp.where(lo < hi, room(c, lo, hi, y), 0.0)
    y = xp.where(r < math.inf, y, 0.0)
    compl = max_norm(y * xp.where(r < math.inf, r, 0.0))
    res = gradient + transposed_times(jacobian, y)
    gap = room(x, interior.lower[:, :n], interior.upper[:, :n], -res)
    z = xp.where(gap < scales, -res, 0.0)
    optimality = larger(max_norm(res * smaller(gap, 1.0)), compl)
    excess = c - clip(c, lo, hi)
    violation = max_norm(excess)
    rel = larger(max_norm(res * smaller(gap, scales)), compl) / unit
    error = xp.maximum(xp.maximum(optimality / larger(max_norm(gradient), 1.0), rel) / tol, xp.maximum(violation, max_norm(weights * excess)) / ftol)
    return Verdict(error, optimality, violation, y, z)
