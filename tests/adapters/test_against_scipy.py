"""Random problems, solved in each array library and by trust-constr."""

import functools
import warnings

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from adapters.frameworks import complex_step, differences, everywhere, host

N = 5
seeds = st.integers(0, 2**32 - 1)


@functools.cache  # the same function objects, so that JAX compiles them once
def functions(xp):
    def fun(x, root, pull, rows, inside, bend):
        return ((root @ x) ** 2).sum() + 0.1 * (x @ x) + xp.log(xp.exp(x).sum()) + pull @ x

    def constraints(x, root, pull, rows, inside, bend):
        return rows @ (x - inside) + bend * xp.sin(x - inside)[:2]

    def inequalities(x, root, pull, rows, inside, bend):
        return (((x - inside) ** 2).sum() - 1)[None]

    return {"fun": fun, "constraints": constraints, "inequalities": inequalities}


def draw(seed, bend):
    """A start, the functions' arguments, and bounds around a feasible point."""
    rng = np.random.default_rng(seed)
    x0, pull, inside = rng.normal(size=(3, N))
    args = rng.normal(size=(N, N)) / 2, 2 * pull, rng.normal(size=(2, N)), inside, np.array(bend)
    return x0, args, (inside - rng.uniform(0.2, 1, N), inside + rng.uniform(0.2, 1, N))


def bound(args):
    return [lambda x, f=f: f(x, *args) for f in functions(np).values()]


def solve(fw, x0, args, bounds):
    x0, args = fw.array(x0), tuple(map(fw.array, args))
    stated = functions(fw.xp) | ({"bounds": bounds} if bounds else {"inequalities": None})
    return fw.minimize(x0=x0, args=args, **stated)


@functools.cache
def trust_constr(seed, limited):
    _, args, bounds = draw(seed, 0.0)
    f, c, g = bound(args)

    def constraint(function, lower):
        jacobian = functools.partial(complex_step, function)
        return optimize.NonlinearConstraint(
            function, lower, 0, jacobian, lambda x, y: differences(lambda x: y @ jacobian(x), x)
        )

    gradient = functools.partial(complex_step, f)
    with warnings.catch_warnings(action="ignore"):
        return optimize.minimize(
            f,
            args[3],
            method="trust-constr",
            jac=gradient,
            hess=functools.partial(differences, gradient),
            bounds=optimize.Bounds(*bounds) if limited else None,
            constraints=[constraint(c, 0), constraint(g, -np.inf)][: 1 + limited],
            # Its gtol is met with the barrier still large, so the test on the barrier must end it.
            options={"gtol": 0 if limited else 1e-10, "barrier_tol": 1e-10, "maxiter": 80},
        )


@everywhere
@settings(max_examples=10, suppress_health_check=["differing_executors", "too_slow"])
@given(seeds, st.booleans())
def test_convex_problems_have_trust_constrs_point_and_multipliers(fw, seed, limited):
    x0, args, bounds = draw(seed, 0.0)
    theirs = trust_constr(seed, limited)
    assume(theirs.optimality < 1e-6)
    ours = solve(fw, x0, args, bounds if limited else None)
    assert ours.success
    assert_allclose(host(ours.x), theirs.x, atol=4 * fw.atol)
    found = (ours.multipliers, ours.inequality_multipliers, ours.bound_multipliers)
    for multipliers, expected in zip(found, theirs.v, strict=False):
        assert_allclose(host(multipliers), expected, atol=20 * fw.atol, rtol=20 * fw.atol)


@everywhere
@settings(max_examples=15)
@given(seeds)
def test_nonconvex_problems_end_at_a_kkt_point(fw, seed):
    x0, args, _ = draw(seed, 0.7)
    result = solve(fw, x0, args, None)
    assert result.success
    (f, c, _), x = bound(args), host(result.x).astype(float)
    gradient, jacobian = complex_step(f, x), complex_step(c, x)
    residual = gradient - np.linalg.pinv(jacobian) @ (jacobian @ gradient)
    assert abs(residual).max() < fw.atol * max(1, abs(gradient).max())
    assert abs(c(x)).max() < fw.atol
