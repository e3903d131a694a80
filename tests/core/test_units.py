"""Units change no verdict, and a success is true in any of them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, NonlinearConstraint

from core.problems import Valley, generators, in_units, problem, random_problem
from trsqp import Options, Solver, Status, minimize, solve, verify
from trsqp._differences.noise import has_kink
from trsqp._driver import escape
from trsqp._problem.evaluator import Evaluator


def random_units(rng, p):
    sizes = p.x0.size, p.constraint_bounds[0].size, None
    return [2.0 ** rng.integers(-30, 31, size) for size in sizes]


def by_differences(p):
    rows = NonlinearConstraint(p.constraints, *p.constraint_bounds)
    return minimize(p.objective, p.x0, bounds=Bounds(*p.bounds), constraints=rows)


SOLVERS = pytest.mark.parametrize(
    "solver", [lambda p: solve(p, p.x0), by_differences], ids=["derivatives", "differences"]
)


@SOLVERS
@given(generators)
def test_other_units_give_the_same_answer_and_status(solver, rng):
    p = random_problem(rng, inequalities=rng.random() < 0.5)
    unit, rows, money = random_units(rng, p)
    plain, other = solver(p), solver(in_units(p, unit, rows, money))
    assert plain.status == other.status == Status.SUCCESS
    assert_allclose(other.x / unit, plain.x, atol=1e-4)


def with_known_minimiser(rng):
    """Convex, with terms of very different weights. The multipliers are chosen first."""
    n = int(rng.integers(2, 7))
    m, best = int(rng.integers(0, n - 1)), rng.normal(size=n)
    weights, a = 10.0 ** rng.uniform(-3, 3, n), rng.normal(size=(m, n))
    is_held = np.arange(n) < rng.integers(0, n - m)
    pull = is_held * weights * rng.uniform(0.1, 1, n) + weights.min() * rng.normal(size=m) @ a
    return problem(
        lambda x: weights @ (np.cosh(x - best) - 1) + pull @ (x - best),
        lambda x: weights * np.sinh(x - best) + pull,
        lambda x: a @ x,
        lambda x: a,
        bounds=(np.where(is_held, best, -np.inf), np.full(n, np.inf)),
        constraint_bounds=(a @ best, a @ best),
        x0=best + rng.uniform(0.1, 2, n),
        best=best,
    )


@SOLVERS
@given(generators)
def test_a_success_is_near_the_minimiser(solver, rng):
    p = with_known_minimiser(rng)
    unit, rows, money = random_units(rng, p)
    result = solver(in_units(p, unit, rows, money))
    assert result.success
    assert_allclose(result.x / unit, p.best, atol=2e-3)


@given(generators)
def test_with_x_scale_the_steps_are_the_same_in_any_units(rng):
    p = random_problem(rng, bend=0.3)
    p.hessian, unit = None, random_units(rng, p)[0]
    other = in_units(p, unit, np.ones(p.constraint_bounds[0].size), 1.0)
    first, second = (
        solve(q, q.x0, options=Options(x_scale=scale, max_iterations=3))
        for q, scale in ((p, 1), (other, unit))
    )
    assert_array_equal(second.x / unit, first.x)


@pytest.mark.parametrize("x_scale", [0, -1, np.inf, "large", [[1, 1]], [1, 1, 1]])
def test_a_wrong_x_scale(x_scale):
    with pytest.raises(ValueError, match="x_scale"):
        minimize(np.sum, [1, 2], options={"x_scale": x_scale})


def test_a_given_feasibility_tolerance_does_not_excuse_a_row_in_small_units():
    p = problem(lambda x: x @ x, lambda x: 2 * x, lambda x: 1e-10 * (x - 1), lambda x: [1e-10])
    assert solve(p, [0.0]).x == pytest.approx(1)
    assert solve(p, [0.0], options=Options(feasibility_tol=1e-6)).x == pytest.approx(1)


def test_a_given_optimality_tolerance_does_not_excuse_an_objective_in_small_units():
    p = problem(lambda x: 1e-10 * (x - 3) ** 2, lambda x: 2e-10 * (x - 3))
    assert solve(p, [1.0]).x == pytest.approx(3)
    assert solve(p, [1.0], options=Options(optimality_tol=1e-6)).x == pytest.approx(3)


@pytest.mark.parametrize("size", [5e-9, 1.0, 7e11])
def test_a_valid_start_is_kept(size):
    p = problem(
        lambda x: (x / size - 3) ** 2, lambda x: 2 * (x / size - 3) / size, bounds=(0, np.inf)
    )
    assert Solver(p).init([size]).x == size


@pytest.mark.parametrize("size", [3e-9, 1.0, 7e11])
def test_a_variable_that_ends_at_a_bound_is_exactly_on_it(size):
    result = minimize(
        lambda x: np.sum((x / size - [-1, 0.5, 2]) ** 2), [0.3 * size] * 3, bounds=3 * [(0, size)]
    )
    assert result.success
    assert (result.x[0], result.x[2]) == (0, size)


@pytest.mark.parametrize("slope", [np.inf, np.nan])
def test_a_variable_reaches_a_bound_where_its_derivative_is_not_finite(slope):
    p = problem(
        lambda x: x[0] + (x[1] - 1) ** 2,
        lambda x: np.array([1.0 if x[0] else slope, 2 * (x[1] - 1)]),
        bounds=(0, None),
    )
    result = solve(p, [2.0, 2.0])
    assert result.success
    assert result.x[0] == 0
    assert verify(p, result.x, start=[2.0, 2.0]).ok


def test_a_large_problem_recovers_from_a_tiny_scale_for_entries_that_are_round_off():
    n = 120
    target, start = 2 + np.cos(np.arange(n)), np.where(np.arange(n) % 24, 1.0, 1e-10)

    def errors(x):
        return x + 0.3 * np.roll(x, 1) - target

    result = minimize(
        lambda x: np.sum(errors(x) ** 2),
        start,
        jac=lambda x: 2 * (errors(x) + 0.3 * np.roll(errors(x), -1)),
    )
    assert result.success
    assert_allclose(errors(result.x), 0, atol=1e-5)


def test_many_variables_with_derivatives_are_not_probed_one_by_one():
    target = np.linspace(1, 2, 80)
    result = minimize(
        lambda x: np.sum((x - target) ** 2), np.zeros(80), jac=lambda x: 2 * (x - target)
    )
    assert_allclose(result.x, target)
    assert result.nfev < 40


def test_entries_near_zero_whose_signs_are_rows_get_no_tiny_scales():
    target = np.array([1.0, 2, 3, 4])
    p = problem(
        lambda x: np.sum((x - target) ** 2),
        lambda x: 2 * (x - target),
        lambda x: x,
        lambda x: np.eye(4),
        constraint_bounds=(0, np.inf),
    )
    assert solve(p, [1, 1e-9, 1e-9, 1e-9], options=Options(max_iterations=0)).x_scale.min() > 1e-2


def test_a_circle_in_its_own_box_from_any_start_in_any_direction():
    for start, way in np.random.default_rng(0).uniform(0, 2 * np.pi, (100, 2)):
        slope = np.array([np.cos(way), np.sin(way)])
        p = problem(
            slope.dot, lambda x, g=slope: g, lambda x: [x @ x - 1], lambda x: 2 * x, bounds=(-1, 1)
        )
        result = solve(p, [np.cos(start), np.sin(start)])
        assert result.success
        assert_allclose(result.x, -slope, atol=1e-4)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_a_kink_ends_soon_and_is_named(size):
    result = minimize(lambda x: abs(x / size - [1, 2]) @ [1, 3] + x[0] / size / 2, [3 * size] * 2)
    assert result.status == Status.STALLED
    assert "does not look smooth" in result.message
    assert result.nit <= 300  # and not at the limit of 1,000
    assert_allclose(result.x / size, [1, 2], atol=1e-4)


def test_round_off_in_thousands_of_rows_is_no_kink():
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(1, 2, 30), rng.normal(0, 1e4, (20_000, 30))
    bend = 10 ** rng.uniform(-4, -1, 20_000)
    p = problem(
        np.sum,
        np.ones_like,
        lambda z: weights @ z - weights @ x + bend * (z[0] - x[0]) ** 2,
        lambda z: weights + np.outer(2 * bend * (z[0] - x[0]), np.eye(30)[0]),
    )
    evaluator = Evaluator.of(p, x)
    with np.errstate(all="ignore"):  # as in a solve
        assert not has_kink(evaluator, evaluator.linearise(evaluator.values(x)))


def test_rows_that_contradict_each_other_are_not_lost_far_away():
    rows = {"type": "eq", "fun": lambda x: x.sum() - np.array([1, 2])}
    assert minimize(lambda x: x[0], [0, 0], constraints=rows).status == Status.INFEASIBLE


def test_steps_that_change_nothing_end_the_solve():
    p, unit = Valley(2), np.array([1e-9, 1e9])
    assert minimize(lambda x: p.objective(x / unit), unit * p.x0).nit <= 200


def test_the_radius_never_reaches_zero():
    result = minimize(lambda x: 1e20 + x @ x, [1.0, 2.0])
    assert result.nit > 0
    assert min(record.radius for record in result.history) > 0


def test_an_escape_that_leads_back_to_the_same_point_is_not_repeated(monkeypatch):
    def lure(method, iterate, check):
        point = method.evaluator.finite_point(
            1.001 * iterate.model.point.x, check.kkt.point.accuracy
        )
        return escape.Escape(replace(point, f=min(point.f, iterate.model.point.f - 1e-3)))

    monkeypatch.setattr(escape, "from_saddle", lure)
    assert solve(Valley(), Valley().x0).success
