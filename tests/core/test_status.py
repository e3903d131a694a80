import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from core.problems import Sphere, Valley, problem
from trsqp import Options, Solver, Status, minimize, solve


def test_success_gives_its_figures():
    result = solve(Sphere(), np.ones(3))
    assert result.status is Status.SUCCESS
    assert (
        f"optimality {result.optimality:.2g}, violation {result.constr_violation:.2g}"
        in result.message
    )


@pytest.mark.parametrize("limit", [0, 3])
def test_iteration_limit_and_going_on_past_it(limit):
    p = Valley()
    solver = Solver(p, options=Options(max_iterations=limit))
    result = solver.run(solver.init(p.x0))
    assert (result.status, result.success, result.nit) == (Status.ITERATION_LIMIT, False, limit)
    state = solver.init(p.x0)
    while not state.status:
        state = solver.step(state)
    assert_array_equal(Solver(p).run(state).x, solve(p, p.x0).x)


def test_time_limit():
    p = Valley()
    result = solve(p, p.x0, options=Options(max_seconds=1e-9))
    assert (result.status, result.nit) == (Status.TIME_LIMIT, 0)


def stop(state):
    raise StopIteration


@pytest.mark.parametrize("callback", [stop, lambda state: True, lambda state: np.True_])
def test_callback_stops(callback):
    result = solve(Valley(), Valley().x0, callback=callback)
    assert (result.status, result.success, result.nit) == (Status.CALLBACK, False, 1)


def test_a_callback_that_returns_a_count_does_not_stop():
    assert solve(Sphere(), np.ones(3), callback=lambda state: 7).success


def test_infeasible_ends_at_the_least_violation_in_the_users_units():
    a, b = np.array([[1.0, 0], [1e3, 0], [0, 1], [0.1, 0.1]]), np.array([5.0, 1e3, 2, -4])
    result = solve(
        problem(lambda x: x @ x, lambda x: 2 * x, lambda x: a @ x - b, lambda x: a), [9, 9]
    )
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.x, np.linalg.lstsq(a, b)[0], atol=1e-7)
    assert "In conflict: constraint 3 (off by" in result.message


@pytest.mark.parametrize(("stretch", "iterations"), [(1, 100), (1e4, 300)])
def test_infeasible_with_a_jacobian_that_vanishes(stretch, iterations):
    d = np.geomspace(1, stretch, 4)
    p = problem(np.sum, np.ones_like, lambda x: [d @ x**2 + 1], lambda x: 2 * d * x)
    result = solve(p, [1, -2, 3, 1])
    assert result.status is Status.INFEASIBLE
    assert result.constr_violation == pytest.approx(1)
    assert result.nit <= iterations


def test_two_disjoint_balls_are_infeasible():
    balls = [{"type": "ineq", "fun": lambda x, c=c: 1 - np.sum((x - c) ** 2)} for c in (-2, 2)]
    result = minimize(np.sum, [3, 1, 0], constraints=balls)
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.x, 0, atol=1e-4)
    assert result.nit <= 100


@pytest.mark.parametrize("hessian", ["sr1", "bfgs"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bounds", [None, (-np.inf, 1)])
def test_unbounded(hessian, dtype, bounds):
    p = problem(np.sum, np.ones_like, lambda x: [x[0] - 3 * x[1]], lambda x: [1, -3], bounds=bounds)
    result = solve(p, np.zeros(2, dtype), options=Options(hessian=hessian))
    assert result.status is Status.UNBOUNDED
    assert result.nit <= 100


def test_a_wrong_gradient_stalls():
    p = Sphere()
    result = solve(
        problem(p.objective, lambda x: -p.gradient(x), p.constraints, p.jacobian), [0.0, 1, 0]
    )
    assert result.status is Status.STALLED
    assert "check_derivatives" in result.message


def test_an_unreachable_tolerance_stalls():
    result = solve(Valley(), Valley().x0, options=Options(optimality_tol=1e-30))
    assert result.status is Status.STALLED
    assert result.optimality < 1e-7


def test_differences_that_round_to_zero_are_no_success():
    result = minimize(lambda x: 1e20 + x @ x, [1.0, 2.0])
    assert result.status is Status.STALLED
    assert "Give jac" in result.message


@pytest.mark.parametrize(
    ("victim", "value", "named"),
    [
        ("objective", np.nan, "The objective is nan"),
        ("constraints", [np.inf], "Constraint 0 is inf"),
        ("gradient", [0, np.nan, 0], "Entry 1 of the gradient is nan"),
        ("jacobian", [[0, 0, np.nan]], "Row 0 of the Jacobian"),
    ],
)
def test_non_finite_start(victim, value, named):
    p = Sphere()
    setattr(p, victim, lambda x: value)
    result = solve(p, np.ones(3))
    assert (result.status, result.nit) == (Status.NON_FINITE, 0)
    assert named in result.message


def test_unbounded_with_a_slope_that_fades():
    parabola = {"type": "eq", "fun": lambda x: x[1] - x[0] ** 2}
    assert minimize(lambda x: -x[0], [1, 1], constraints=parabola).status is Status.UNBOUNDED
    assert solve(problem(lambda x: -np.log(x), lambda x: -1 / x), [1]).status is Status.UNBOUNDED


def test_a_minimum_that_is_far_away_is_reached():
    result = solve(problem(lambda x: x / 1e10 - np.log(x), lambda x: 1e-10 - 1 / x), [1])
    assert result.success
    assert result.x == pytest.approx(1e10, rel=1e-2)
