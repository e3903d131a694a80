"""No function is called where a kept row is violated, and the answer is the same."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import aslinearoperator

import trsqp


def only_where(is_inside, function):
    def guarded(x, *rest):
        assert is_inside(x.real), x
        return function(x, *rest)

    return guarded


def lens(seed):
    """Balls that all hold the origin, the first on its edge, and a target outside them."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    centres, target = rng.normal(size=(n + 1, n)), rng.normal(0, 4, n)
    limits = np.sum(centres**2, axis=1) + np.append(0, rng.uniform(0.05, 1, n))
    return centres, limits, target, 10.0 ** rng.uniform(-3, 3)


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_curved_rows_from_a_start_on_their_edge(seed, is_exact):
    centres, limits, target, unit = lens(seed)

    def balls(x):
        return np.sum((x / unit - centres) ** 2, axis=1)

    def solve(keep):
        def guard(function):
            return only_where(lambda x: not keep or (balls(x) <= limits).all(), function)

        jac = (lambda x: 2 * (x / unit - centres) / unit) if is_exact else "2-point"
        return trsqp.minimize(
            guard(lambda x: np.sum((x / unit - target) ** 2)),
            0 * target,
            jac=guard(lambda x: 2 * (x / unit - target) / unit) if is_exact else None,
            constraints=NonlinearConstraint(balls, -np.inf, limits, jac, keep_feasible=keep),
        )

    kept, free = solve(True), solve(False)
    assert kept.success and free.success
    assert_allclose(kept.x / unit, free.x / unit, atol=1e-5)
    assert_allclose(kept.v[0], free.v[0], atol=1e-4)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_the_tip_of_a_wedge_where_no_axis_leads_inside(form, scheme):
    a = np.array([[3.0, -2.0], [-2.0, 3.0]])
    f = only_where(lambda x: (a @ x >= 1).all(), lambda x: np.sum(np.exp(x)))
    wedge = LinearConstraint(form(a), 1, np.inf, keep_feasible=True)
    result = trsqp.minimize(f, [4, 5], jac=scheme, constraints=wedge)
    assert result.success
    assert_allclose(np.r_[result.x, result.grad], [1, 1, math.e, math.e], rtol=1e-6)


def test_linear_rows_protect_the_nonlinear_ones_and_those_the_rest():
    def margin(x):
        return math.log(x[0] - x[1])

    rows = [
        {"type": "eq", "fun": lambda x: math.sqrt(margin(x)) - x[2]},
        NonlinearConstraint(margin, 0.25, np.inf, keep_feasible=True),
        LinearConstraint([1, -1, 0], 0.5, np.inf, keep_feasible=True),
    ]
    f = only_where(lambda x: margin(x) >= 0.25, lambda x: x @ x)
    result = trsqp.minimize(f, [9, 1, -4], constraints=rows)
    assert result.success
    assert_allclose(result.x, [math.exp(0.25) / 2, -math.exp(0.25) / 2, 0.5], atol=1e-6)


def test_a_start_on_bounds_and_rows_with_an_equality_far_away():
    a = np.array([[1.0, -2, 0], [0, 1, -2], [1, 1, 1], [1, 0, 0]])
    rows = LinearConstraint(a, [0, 0, 700, 50], [np.inf, np.inf, 700, 900], [True] * 3 + [False])
    f = only_where(lambda x: (a[:2] @ x >= 0).all(), lambda x: x @ x)
    result = trsqp.minimize(f, [0, 0, 0], bounds=Bounds(0, np.inf), constraints=rows)
    assert result.success
    assert_allclose(result.x, [400, 200, 100])


@pytest.mark.parametrize(
    "more",
    [
        {"jac": True, "hess": "2-point"},
        {"jac": True, "options": {"check_derivatives": True}},
        {"method": "SLSQP"},
    ],
)
def test_no_other_path_leaves_the_domain(more):
    def f(x):
        return (np.sum((x - 2) ** 2), 2 * (x - 2)) if "jac" in more else np.sum((x - 2) ** 2)

    disc = NonlinearConstraint(
        lambda x: x @ x, 0, 2, lambda x: aslinearoperator(2 * x[None]), keep_feasible=True
    )
    result = trsqp.minimize(only_where(lambda x: x @ x <= 2, f), [1, -1], constraints=disc, **more)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*fork")  # JAX is loaded, and not used
def test_worker_processes_keep_to_it_too():
    disc = NonlinearConstraint(np.linalg.norm, 0, 1, keep_feasible=True)
    result = trsqp.minimize(np.sum, [0.5, 0], constraints=disc, options={"workers": 2})
    assert_allclose(result.x, -(0.5**0.5), atol=1e-6)


def test_a_start_outside():
    rows = LinearConstraint(np.eye(2), 0, [1, 0.3], keep_feasible=True)
    with pytest.raises(ValueError, match=r"violates constraints\[0]\[1] by 0.2"):
        trsqp.minimize(np.sum, [0.5, 0.5], constraints=rows)
    assert trsqp.minimize(np.sum, [0.5, 0.1 + 0.2], constraints=rows).success  # by round-off
    with pytest.warns(OptimizeWarning, match="It is ignored"):
        assert trsqp.minimize(np.sum, [0.5, 0.5], method="SLSQP", constraints=rows).success
