"""Whatever the problem, a solve ends with a status and no warning, and a success is true."""

import numpy as np
from hypothesis import given, settings

from core.problems import KINDS, generators, problem
from trsqp import Options, solve

SHAPES = [
    (lambda u: u, lambda u: 1 + 0 * u, lambda u: 0 * u),
    (lambda u: u**2, lambda u: 2 * u, lambda u: 2 + 0 * u),
    (lambda u: u**3, lambda u: 3 * u**2, lambda u: 6 * u),
    (np.exp, np.exp, np.exp),
    (np.sin, np.cos, lambda u: -np.sin(u)),
    (lambda u: np.log(u + 3), lambda u: 1 / (u + 3), lambda u: -1 / (u + 3) ** 2),
    (abs, np.sign, lambda u: 0 * u),
]


def wild_problem(rng):
    """Rows of any number, rank, shape and size; often infeasible or unbounded."""
    n, m = rng.integers(1, 6), rng.integers(0, 7)
    a = rng.integers(-2, 3, (m + 3, n)) * 10.0 ** (rng.choice([0, 0, 3]) * rng.normal(size=n))
    sizes = 10.0 ** (rng.choice([0, 0, 3, 60]) * rng.normal(size=m + 3))
    shapes, wrap = rng.integers(0, len(SHAPES), m + 3), KINDS[rng.choice(list(KINDS))]

    def rows(x, order):
        return sizes * [SHAPES[k][order](u) for k, u in zip(shapes, a @ x, strict=True)]

    def limits(centre):
        widths = rng.choice([0, 1e-12, 1, np.inf, np.inf], (2, centre.size))
        return centre - widths[0], centre + widths[1]

    with np.errstate(all="ignore"):
        level = np.nan_to_num(rows(rng.normal(size=n), 0)[3:], posinf=0) * rng.choice([0, 1, 1])
    return problem(
        lambda x: rows(x, 0)[:3].sum(),
        lambda x: rows(x, 1)[:3] @ a[:3],
        lambda x: rows(x, 0)[3:],
        lambda x: wrap(rows(x, 1)[3:, None] * a[3:]),
        hessian=lambda x, y: wrap(a.T * (rows(x, 2) * np.r_[1, 1, 1, y]) @ a),
        bounds=limits(rng.normal(size=n)) if rng.random() < 0.5 else (-np.inf, np.inf),
        constraint_bounds=limits(level) if rng.random() < 0.5 else (level, level),
        x0=(rng.normal(size=n) * rng.choice([0, 1, 1, 30])).astype(rng.choice(["f4", "f8", "f8"])),
    )


def dense(matrix, x):
    return np.array([matrix @ e for e in np.eye(x.size)]).T


def check(rng):
    p = wild_problem(rng)
    options = Options(
        hessian=rng.choice(["exact", "sr1", "bfgs"]),
        memory=rng.choice([None, 3]),
        rules=rng.choice(["adaptive", "adaptive", "paper"]),
        max_iterations=80,
    )
    result = solve(p, p.x0, options=options)
    if result.success and result.x.dtype == float:
        with np.errstate(all="ignore"):
            c, g, jacobian = p.constraints(result.x), p.gradient(result.x), p.jacobian(result.x)
        # The statement of the test, with terms that this function works out for itself.
        x, start = result.x, np.clip(p.x0, *p.bounds)
        sizes = abs(x) + 1e-2 * abs(start) + 2e-4 * max(1, abs(x).max(), abs(start).max())
        jacobian, hessian = (dense(a, x) for a in (jacobian, p.hessian(x, result.multipliers)))
        violations = abs(c - np.clip(c, *p.constraint_bounds))
        assert np.all(violations <= np.maximum(1e-6, 1e-14 * (abs(c) + abs(jacobian) @ abs(x))))
        assert np.all((p.bounds[0] <= x) & (x <= p.bounds[1]))
        residual = g + jacobian.T @ result.multipliers + result.bound_multipliers
        terms = abs(g) + abs(jacobian.T) @ abs(result.multipliers) + abs(hessian) @ sizes
        assert np.all(abs(residual) <= 1e-6 * max(1, terms.max()))
    return result


@settings(max_examples=200)
@given(generators)
def test_no_exception_and_no_false_success(rng):
    check(rng)
