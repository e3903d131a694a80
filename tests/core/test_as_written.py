"""Problems as people write them: in their own units, with no derivatives and no options."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, special
from scipy.integrate import solve_ivp

from trsqp import Status, minimize

POSITIVE = (0, None)


class Case(NamedTuple):
    f: object
    x0: object
    best: object  # a minimiser
    rows: object = ()
    bounds: object = None
    gap: float = 1e-6  # the part of the possible fall that may remain
    status: Status = Status.SUCCESS  # most kinks and stairs leave the answer unconfirmed


def equal(c):
    return {"type": "eq", "fun": c}


def at_least_zero(c):
    return {"type": "ineq", "fun": c}


def squares(v):
    return np.sum(np.square(v))


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def fitted(curve, t, best, x0, **more):
    seen = curve(t, *best)
    return Case(lambda p: squares(curve(t, *p) - seen), x0, best, **more)


def normal_likelihood(unit):
    data = unit * np.random.default_rng(0).normal(3, 0.5, 200)

    def f(p):
        return data.size * np.log(p[1]) + squares(data - p[0]) / (2 * p[1] ** 2)

    start = [np.median(data), np.ptp(data)]
    return Case(f, start, [data.mean(), data.std()], bounds=[(None, None), POSITIVE])


def gamma_likelihood(unit):
    data = unit * np.random.default_rng(1).gamma(2.5, 1, 300)
    spread = np.log(data.mean()) - np.log(data).mean()
    shape = optimize.brentq(lambda k: np.log(k) - special.digamma(k) - spread, 0.1, 50)

    def f(p):
        z = data / p[1]
        return np.sum(z - (p[0] - 1) * np.log(z) + special.gammaln(p[0]) + np.log(p[1]))

    return Case(f, [1, data.mean()], [shape, data.mean() / shape], bounds=2 * [POSITIVE])


def regression(unit, offset):
    t = np.linspace(0, 1, 25)
    design = np.column_stack([np.ones(25), offset + 40 * t, unit * np.cos(5 * t)])
    seen = design @ [3e4, 120, 5e3 / unit] + 300 * np.sin(40 * t)
    sizes = abs(design).max(axis=0)
    best = np.linalg.lstsq(design / sizes, seen)[0] / sizes
    return Case(lambda p: squares(design @ p - seen), np.zeros(3), best)


def can(volume):
    r = np.cbrt(volume / (2 * np.pi))
    holds = equal(lambda x: np.pi * x[0] ** 2 * x[1] - volume)
    return Case(lambda x: x[0] * (x[0] + x[1]), [3 * r, 3 * r], [r, 2 * r], holds, 2 * [POSITIVE])


def least_variance(variance, n):
    d = variance * np.linspace(1, 4, n)
    whole = equal(lambda w: w.sum() - 1)
    return Case(lambda w: d @ w**2, np.full(n, 1 / n), 1 / d / sum(1 / d), whole, n * [(0, 1)])


def allocation(budget, n):
    shares = np.geomspace(1, 1e-3, n) / np.geomspace(1, 1e-3, n).sum()
    spent = at_least_zero(lambda x: budget - x.sum())
    start = np.full(n, budget / n)
    return Case(lambda x: -shares @ np.log(x), start, budget * shares, spent, n * [POSITIVE])


def diet(unit, price):
    a, b = np.array([[2.0, 1], [1, 3]]), unit * np.array([4.0, 7])
    rows = at_least_zero(lambda x: a @ x - b)
    return Case(
        lambda x: price * (x @ [3, 4]), [5 * unit] * 2, [unit, 2 * unit], rows, 2 * [POSITIVE]
    )


def sphere_in_its_box(radius):
    slope, on = np.array([2.0, -6, 3]), equal(lambda x: squares(x) - radius**2)
    start, box = radius * np.array([0.6, 0.8, 0]), 3 * [(-radius, radius)]
    return Case(lambda x: slope @ x, start, -radius * slope / 7, on, box)


def two_wells(unit):
    return Case(lambda x: ((x[0] / unit) ** 2 - 1) ** 2 + (x[1] / unit) ** 2, [0, 0], [unit, 0])


def weighted_median(unit):
    data = unit * np.array([1.0, 2, 4, 7, 30])
    return Case(
        lambda x: abs(x - data).sum(), [data.mean()], data[2:3], (), None, 1e-4, Status.STALLED
    )


def rounded(digits, x0):
    def f(x):
        return round(squares(x - [0.6, -0.2]) + np.sum((x - [0.6, -0.2]) ** 4), digits)

    status = Status.SUCCESS if digits >= 6 else Status.STALLED
    return Case(f, x0, [0.6, -0.2], gap=10.0 ** (1 - digits) / f(np.array(x0)), status=status)


def cooling(t, rate, ambient):
    return solve_ivp(lambda _, y: -rate * (y - ambient), (0, t[-1]), [360.0], t_eval=t).y[0]


def line(t, height, centre, width):
    return height / (1 + ((t - centre) / width) ** 2)


def saturation(s, most, half):
    return most * s / (half + s)


def growth(t, ceiling, rate, midpoint):
    return ceiling * special.expit(rate * (t - midpoint))


def arrhenius(temperature, factor, energy):
    return np.log(factor) - energy / (8.314 * temperature)


def diode(volts, leak, thermal):
    return leak * np.expm1(volts / thermal)


def bond(x):
    return 4 * 1.65e-21 * ((3.4e-10 / x[0]) ** 12 - (3.4e-10 / x[0]) ** 6)


GRID = np.linspace(0, 1, 40)
CASES = {
    **{f"normal likelihood {u:g}": normal_likelihood(u) for u in (1e-12, 1e-6, 1e9)},
    **{f"gamma likelihood {u:g}": gamma_likelihood(u) for u in (1e-8, 1e7)},
    **{f"regression {u:g}, {o:g}": regression(u, o) for u, o in ((1e-7, 0), (1e6, 1980))},
    **{f"can {v:g}": can(v) for v in (1e-18, 3.3e-4, 1e12)},
    **{f"least variance {v:g}, {n}": least_variance(v, n) for v, n in ((1e-8, 5), (1e-5, 30))},
    **{f"allocation {b:g}, {n}": allocation(b, n) for b, n in ((1e-9, 4), (1e12, 12))},
    **{f"diet {u:g}, {p:g}": diet(u, p) for u, p in ((1e-9, 1), (1e8, 1e-15))},
    **{f"sphere in its box {r:g}": sphere_in_its_box(r) for r in (1e-7, 6.4e6)},
    **{f"two wells {u:g}": two_wells(u) for u in (1e-6, 1, 1e5)},
    **{f"median {u:g}": weighted_median(u) for u in (1e-8, 1e6)},
    **{f"rounded {d}, {x}": rounded(d, x) for d in (2, 4, 6) for x in ([-2, 3], [1, 1], [0, 0])},
    "a spectral line in hertz": fitted(
        line, 4.57e14 + 1e9 * (GRID - 0.5), [2e-6, 4.57e14, 8e7], [1e-6, 4.57e14 + 5e7, 1e8]
    ),
    "an event on a Unix time": fitted(
        line, 1.7e9 + 60 * GRID, [500, 1.7e9 + 25, 4], [300, 1.7e9 + 28, 6]
    ),
    "enzyme kinetics in molar": fitted(
        saturation, 1e-5 * GRID, [4e-9, 2e-6], [1e-9, 1e-6], bounds=2 * [POSITIVE]
    ),
    "a population by year": fitted(growth, 1900 + 120 * GRID, [3e8, 0.04, 1965], [2e8, 0.1, 1950]),
    "an activation energy": fitted(
        arrhenius, 300 + 100 * GRID, [1e13, 8e4], [1e12, 5e4], bounds=2 * [POSITIVE]
    ),
    "a diode": fitted(diode, 0.6 * GRID, [1e-12, 0.03], [3e-12, 0.033], bounds=2 * [POSITIVE]),
    "cooling through an ODE solver": fitted(
        cooling, 3600 * GRID, [1e-3, 293], [2e-3, 280], gap=1e-4
    ),
    "a bond in metres and joules": Case(bond, [4.5e-10], [2 ** (1 / 6) * 3.4e-10]),
    "a valley in mixed units": Case(lambda x: valley(x / [1e-9, 1e9]), [-1.2e-9, 1e9], [1e-9, 1e9]),
    "the same from zeros": Case(lambda x: valley(x / [1e-6, 1e6]), [0, 0], [1e-6, 1e6]),
    "a valley above a large constant": Case(lambda x: 1e6 + valley(x), [-1.2, 1], [1, 1]),
    "a steep bowl beside a valley": Case(
        lambda x: valley(x) + 1e10 * (x[2] - 2) ** 2, [-1.2, 1, 1], [1, 1, 2], gap=1e-15
    ),
    "a dear slack in a row": Case(
        lambda x: valley(x) + 1e9 * x[2],
        [-1.2, 1, 1],
        [1, 1, 0],
        at_least_zero(lambda x: 3 + x[2] - x[0] - x[1]),
        [(None, None), (None, None), POSITIVE],
        gap=1e-14,
    ),
    "a rectangle in a circle, from zeros": Case(
        lambda x: -x.prod(), [0, 0], [50, 50], at_least_zero(lambda x: 5000 - squares(x))
    ),
    "concave costs in millions, split evenly": Case(
        lambda x: np.sum((x + 1e5) ** 0.7),
        [1e6] * 3,
        [3e6, 0, 0],
        equal(lambda x: x.sum() - 3e6),
        3 * [POSITIVE],
    ),
    "a cosine from its top": Case(lambda x: 1e-9 * np.cos(x[0] / 1e3), [0], [1e3 * np.pi]),
    "the best uniform line": Case(
        lambda p: abs(p[0] + p[1] * np.linspace(0, 1e3, 21) - np.linspace(0, 1, 21) ** 2).max(),
        [0, 0],
        [-0.125, 1e-3],
        gap=1e-4,
        status=Status.STALLED,
    ),
    "a hinge that reaches zero": Case(lambda x: squares(np.maximum(x - [1, 2], 0)), [4, 3], [0, 0]),
    "a hinge above a constant": Case(lambda x: 5 + np.maximum(x - 1, 0).sum(), [4, 3], [0, 0]),
    "a lasso": Case(
        lambda x: squares(x - [3, 0.2, -2]) + abs(x).sum(),
        [1, 1, 1],
        [2.5, 0, -1.5],
        gap=1e-4,
    ),
}


def outcome(case):
    """The result, and the part of the possible fall that is left."""
    result = minimize(case.f, case.x0, constraints=case.rows, bounds=case.bounds)
    first, least = (case.f(np.array(x, float)) for x in (case.x0, case.best))
    # An objective below the least is bought with a violation, and is as wrong as one above it.
    return result, abs((result.fun - least) / (first - least))


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_right_and_claimed(name):
    result, left = outcome(case := CASES[name])
    assert left <= case.gap
    assert result.status is case.status, result.message
    assert result.nfev <= 3000
