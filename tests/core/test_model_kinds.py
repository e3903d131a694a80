"""Small instances of the kinds of model that have misled the solver or held it up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from core.problems import problem
from trsqp import Status, minimize, solve, verify
from trsqp._models.products import product_rows
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point
from trsqp._problem.units import Units

INF = np.inf


def solved(p, x0, **more):
    result = solve(p, x0, **more)
    assert result.success, result.message
    assert (verification := verify(p, result.x, start=x0)).ok, verification
    return result


def quadratic(cost, matrix, rows, bounds=(-INF, INF), hessian=None):
    """Minimise cost · x + xᵀ hessian x / 2, with linear rows."""
    cost, matrix = np.array(cost, float), sparse.csr_array(matrix, dtype=float)
    hessian = sparse.csr_array((cost.size, cost.size) if hessian is None else hessian, dtype=float)
    return problem(
        lambda x: cost @ x + x @ hessian @ x / 2,
        lambda x: cost + hessian @ x,
        lambda x: matrix @ x,
        lambda x: matrix,
        hessian=lambda x, y: hessian,
        bounds=bounds,
        constraint_bounds=rows,
        linear_rows=np.ones(matrix.shape[0], bool),
    )


def steps(n):
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


@pytest.mark.parametrize("x0", [1e-3, 100, 1e5])
@pytest.mark.parametrize("jac", [None, lambda x: 1 - x**-2])
def test_a_straight_slope_that_ends_at_a_pole(jac, x0):
    result = minimize(lambda x: x[0] + 1 / x[0], [x0], jac=jac, bounds=[(0, None)])
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("x0", [-500, 0, 40])
@pytest.mark.parametrize("jac", [None, lambda x: np.exp(x) - 3])
def test_an_exponential_in_a_wide_box(jac, x0):
    result = minimize(lambda x: np.exp(x[0]) - 3 * x[0], [x0], jac=jac, bounds=[(-1e3, 1e3)])
    assert result.success
    assert result.x == pytest.approx(np.log(3), abs=1e-4)


@pytest.mark.parametrize("x0", [[10, 7, 2, -3, 0.8], [6, -4, 3, 2, -1], [0, 5, -2, 4, 3]])
def test_a_minimum_of_high_order_without_derivatives(x0):
    """A quasi-Newton matrix that begins anew after each failed test never learns its flatness."""
    rows = np.array([[1.0, 1, 1, 4, 0], [0, 0, 1, 0, 5]])
    result = minimize(
        lambda x: (x[0] - x[1]) ** 2 + ((x[2:] - 1) ** [2, 4, 6]).sum(),
        x0,
        constraints={"type": "eq", "fun": lambda x: rows @ (x - 1)},
    )
    assert result.success, result.message
    assert result.fun <= 1e-12
    assert result.nit <= 300


def test_a_reactor_whose_rates_span_many_decades():
    """A → B → C in a stirred tank. The most B comes from the highest temperature allowed."""

    def rates(temperature):
        return 1e13 * np.exp(-12e3 / temperature), 4e8 * np.exp(-9e3 / temperature)

    def balances(x):
        a, b, temperature, time = x
        first, second = rates(temperature)
        return [(2e3 - a) / time - first * a, first * a - second * b - b / time]

    result = minimize(
        lambda x: -x[1],
        [2e3, 0, 300, 60],
        bounds=[(0, None), (0, None), (250, 400), (1e-2, 1e4)],
        constraints={"type": "eq", "fun": balances},
    )
    first, second = rates(400)
    assert result.success, result.message
    assert -result.fun == pytest.approx(2e3 / (1 + np.sqrt(second / first)) ** 2, rel=1e-6)


def controller(state, horizon=30):
    """Drive a cart to rest at zero. The variables are (force, position, speed) for each step."""
    ahead, push = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
    matrix = sparse.kron(sparse.eye_array(horizon), np.hstack([-push, np.eye(2)]))
    matrix -= sparse.kron(sparse.eye_array(horizon, k=-1), np.hstack([0 * push, ahead]))
    level, limit = np.pad(ahead @ state, (0, 2 * horizon - 2)), np.tile([1, INF, 1.5], horizon)
    weights = sparse.diags_array(np.tile([0.1, 1, 1], horizon))
    return quadratic(np.zeros(3 * horizon), matrix, (level, level), (-limit, limit), weights)


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_controller_is_solved_again_from_its_last_plan_until_the_state_has_decayed(is_warm):
    state, result, counts = np.array([6.0, 0]), None, []
    for _ in range(45):
        plan = np.zeros(90) if result is None else np.pad(result.x[3:], (0, 3))
        result = solve(controller(state), plan, warm_start=result if is_warm else None)
        assert result.success, result.message
        state = result.x[1:3]
        counts.append(result.nit)
    assert abs(state).max() <= 1e-6
    assert max(counts[1:]) <= 15 and np.mean(counts[1:]) <= 8


@pytest.mark.parametrize("shortfall", [1e-3, -1e-3])
@pytest.mark.parametrize("n", [30, 600])
def test_a_sparse_problem_that_is_barely_infeasible_or_barely_feasible(n, shortfall):
    """A ramp of limited slope must climb from 0 to 1."""
    lower, upper = np.full(n, -INF), np.full(n, INF)
    upper[0], lower[-1] = 0, 1
    rows = (-INF, (1 - shortfall) / (n - 1))
    p = quadratic(np.zeros(n), steps(n), rows, (lower, upper), sparse.eye_array(n))
    result = solve(p, np.zeros(n))
    assert result.status is (Status.INFEASIBLE if shortfall > 0 else Status.SUCCESS)
    assert result.nit <= 150


def test_a_linear_programme_with_no_interior():
    """Supply equals demand, so every inequality of this transport problem holds as an equation."""
    rng = np.random.default_rng(0)
    supply, cost = rng.integers(0, 5, 12).astype(float), rng.integers(1, 9, 144)
    ones, identity = np.ones((1, 12)), sparse.eye_array(12)
    matrix = sparse.vstack([sparse.kron(identity, ones), -sparse.kron(ones, identity)])
    level = np.append(supply, -rng.permutation(supply))
    result = solved(quadratic(cost, matrix, (-INF, level), (0, INF)), np.zeros(144))
    assert result.fun == pytest.approx(optimize.linprog(cost, matrix, level).fun, rel=1e-6)
    assert result.nit <= 100


@pytest.mark.parametrize("has_hessian", [False, True])
@pytest.mark.parametrize("rows", [(0, 0), (-INF, 0)], ids=["equations", "inequalities"])
@pytest.mark.parametrize("n", [3, 60])
def test_complementarity_written_as_products(n, rows, has_hessian):
    """One of each pair must vanish. Each target has one positive entry at the most."""
    target = np.append(np.resize([2.0, -1, -1], n), np.resize([-1.0, 3, -2], n))

    def hessian(x, y):
        return sparse.diags_array([y, np.ones(2 * n), y], offsets=[-n, 0, n], format="csr")

    p = problem(
        lambda x: (x - target) @ (x - target) / 2,
        lambda x: x - target,
        lambda x: x[:n] * x[n:],
        lambda x: sparse.diags_array([x[n:], x[:n]], offsets=[0, n], shape=(n, 2 * n)).tocsr(),
        bounds=(0, INF),
        constraint_bounds=rows,
        **({"hessian": hessian} if has_hessian else {}),
    )
    assert_allclose(solved(p, np.ones(2 * n)).x, np.maximum(target, 0), atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_products_are_told_from_other_rows(form):
    x, y, z, free = at = np.array([0.3, 0.7, 1.9, -0.4])
    rows = [
        (x * y, [y, x, 0, 0], True),
        (x * (2 - z), [2 - z, 0, -x, 0], True),  # at an upper bound
        (x * np.exp(free), [np.exp(free), 0, 0, x * np.exp(free)], True),
        (x * y + y * (2 - z), [y, x + 2 - z, -y, 0], True),
        (x * y - 0.1, [y, x, 0, 0], False),  # it has an interior
        (x * y - free, [y, x, 0, -1], False),
        (x + y, [1, 1, 0, 0], False),
    ]
    values, jacobian, expected = map(np.array, zip(*rows, strict=True))
    point = Point(at, 0.0, values, 0 * at, form(jacobian), Units.trivial(at))
    bounds = Intervals.parse("bounds", ([0, 0, 0, -INF], [INF, INF, 2, INF]), 4, at)
    assert product_rows(point, bounds, values).tolist() == expected.tolist()


def test_a_bilevel_problem_finds_the_better_member_of_each_pair():
    """Each follower takes y = max(0, x − 1), with the multiplier s. The start has y = 0."""
    n, eye = 40, sparse.eye_array(40)
    wishes = np.concatenate([np.linspace(2, 3, n), np.linspace(1, 2, n), np.zeros(n)])
    weights = np.repeat([1.0, 1.0, 0.0], n)

    def jacobian(v):
        y, s = (sparse.diags_array(part) for part in (v[n : 2 * n], v[2 * n :]))
        return sparse.block_array([[-eye, eye, -eye], [None, s, y]], format="csr")

    def hessian(v, multipliers):
        cross = np.append(np.zeros(n), multipliers[n:])
        return sparse.diags_array([cross, weights, cross], offsets=[-n, 0, n], format="csr")

    p = problem(
        lambda v: weights @ (v - wishes) ** 2 / 2,
        lambda v: weights * (v - wishes),
        lambda v: np.append(v[n : 2 * n] - v[:n] - v[2 * n :] + 1, v[n : 2 * n] * v[2 * n :]),
        jacobian,
        hessian=hessian,
        bounds=(np.repeat([-INF, 0, 0], n), INF),
        constraint_bounds=(np.repeat([0, -INF], n), 0),
    )
    result = solved(p, np.repeat([-3.0, 0, 4], n))
    assert_allclose(result.x, wishes, atol=1e-5)
    assert result.nit <= 60


def test_points_that_all_start_in_one_corner_are_spread():
    """The start is a KKT point, at which no two points can part without the third."""
    pairs = np.array([[1.0, -1, 0], [1, 0, -1], [0, 1, -1]])
    p = problem(
        lambda v: -v[3],
        lambda v: np.array([0, 0, 0, -1.0]),
        lambda v: (pairs @ v[:3]) ** 2 - v[3],
        lambda v: np.column_stack([2 * (pairs @ v[:3])[:, None] * pairs, -np.ones(3)]),
        hessian=lambda v, y: np.pad(2 * pairs.T * y @ pairs, (0, 1)),
        bounds=([0, 0, 0, -INF], [0.5, 0.75, 1, INF]),
        constraint_bounds=(0, INF),
    )
    assert solved(p, np.zeros(4)).fun <= -1 / 16 + 1e-6


@pytest.mark.parametrize("n", [2, 80])
def test_variables_that_cost_nothing_do_not_drift(n):
    """Each free variable is split in two positive parts, which the barrier pushes up together."""
    identity, level = sparse.eye_array(n), np.linspace(-1, 1, n)
    matrix = sparse.hstack([identity, -identity, -identity])
    weights = sparse.diags_array(np.repeat([0.0, 0, 1], n))
    bounds = (np.repeat([0, 0, -INF], n), INF)
    result = solved(
        quadratic(np.zeros(3 * n), matrix, (level, level), bounds, weights), np.ones(3 * n)
    )
    assert abs(result.x[2 * n :]).max() <= 1e-6
    assert result.x.max() <= 1e6


@pytest.mark.parametrize("has_hessian", [False, True])
def test_a_square_system_in_mixed_units(has_hessian):
    """A gas's pressure in Pa, its temperature in K, and its volume in m³, with no objective."""

    def hessian(x, y):
        return np.array([[0, 0, y[0]], [0, 0.02 * y[1], 0], [y[0], 0, -y[2] / x[2] ** 2]])

    level = np.array([0, 30 * 450 + 0.01 * 450**2, np.log(2e-3)])
    p = problem(
        lambda x: 0.0,
        np.zeros_like,
        lambda x: np.array([x[0] * x[2] - 8.3 * x[1], 30 * x[1] + 0.01 * x[1] ** 2, np.log(x[2])]),
        lambda x: np.array([[x[2], -8.3, x[0]], [0, 30 + 0.02 * x[1], 0], [0, 0, 1 / x[2]]]),
        bounds=(0, INF),
        constraint_bounds=(level, level),
        **({"hessian": hessian} if has_hessian else {}),
    )
    result = solved(p, [1e5, 300, 1])
    assert_allclose(result.x, [8.3 * 450 / 2e-3, 450, 2e-3], rtol=1e-6)
    assert result.nit <= 30


def test_a_sparse_square_system():
    """u″ = sinh(u) - load, for a load that makes u a parabola."""
    n = 200
    t = np.linspace(0, 1, n + 2)[1:-1]
    second, answer = (
        -((n + 1) ** 2) * (steps(n + 2).T @ steps(n + 2)).tocsr()[1:-1, 1:-1],
        20 * t * (1 - t),
    )
    p = problem(
        lambda u: 0.0,
        np.zeros_like,
        lambda u: second @ u - np.sinh(u) + np.sinh(answer) + 40,
        lambda u: sparse.csr_array(second - sparse.diags_array(np.cosh(u))),
        hessian=lambda u, y: sparse.diags_array(-y * np.sinh(u), format="csr"),
    )
    result = solved(p, np.zeros(n))
    assert_allclose(result.x, answer, atol=1e-6)
    assert result.nit <= 20


@pytest.mark.parametrize("n", [3, 40, 400])
def test_a_saddle_is_left_where_an_exact_hessian_shows_it(n):
    """On a sphere every eigenvector is stationary, and the start has no part of the lowest."""
    values = np.append(0.9, np.linspace(1, 50, n - 1))
    p = problem(
        lambda x: values @ x**2,
        lambda x: 2 * values * x,
        lambda x: np.array([x @ x - 1]),
        lambda x: sparse.csr_array(2 * x[None, :]),
        hessian=lambda x, y: sparse.diags_array(2 * values + 2 * y[0], format="csr"),
    )
    assert solved(p, np.append(0, np.ones(n - 1))).fun == pytest.approx(0.9)


@pytest.mark.parametrize("as_row", [False, True])
def test_a_norm_at_a_start_of_zero(as_row):
    target, norm = np.array([3.0, 4]), np.linalg.norm
    if as_row:
        p = problem(
            lambda x: norm(x - target) ** 2,
            lambda x: 2 * (x - target),
            lambda x: np.array([norm(x)]),
            lambda x: x[None, :] / norm(x),
            constraint_bounds=(-INF, 4.5),
        )
    else:
        p = problem(
            lambda x: norm(x) + norm(x - target) ** 2, lambda x: x / norm(x) + 2 * (x - target)
        )
    assert_allclose(solved(p, np.zeros(2)).x, 0.9 * target, atol=1e-5)


def test_a_root_at_a_start_of_zero_on_its_bound():
    p = problem(lambda x: np.sum(x - 4 * np.sqrt(x)), lambda x: 1 - 2 / np.sqrt(x), bounds=(0, INF))
    assert_allclose(solved(p, np.zeros(3)).x, 4, atol=1e-4)
