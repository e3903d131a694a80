import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear

from core.problems import KINDS, generators, kkt_error, problem, random_problem
from trsqp import Options, Status, minimize, solve


def guarded(function, lower, upper):
    def call(x):
        assert np.all(lower <= x.real) and np.all(x.real <= upper)
        return function(x)

    return call


@pytest.mark.parametrize(
    "options", [Options(), Options(hessian="sr1", memory=5), Options(hessian="bfgs", memory=5)]
)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(generators)
def test_every_kind_of_matrix(kind, options, rng):
    p, wrap = random_problem(rng, inequalities=True), KINDS[kind]
    stated = problem(
        guarded(p.objective, *p.bounds),
        p.gradient,
        p.constraints,
        lambda x: wrap(p.jacobian(x)),
        hessian=lambda x, y: wrap(p.hessian(x, y)),
        bounds=p.bounds,
        constraint_bounds=p.constraint_bounds,
    )
    result = solve(stated, p.x0, options=options)
    assert result.success
    assert kkt_error(p, result.x) < 1e-5


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("x0", [[0, 1, 2, 0], [-5, 7, 0, 3], [0.5, 0.5, 2, 1e-12]])
def test_nothing_is_evaluated_outside_the_bounds(scheme, x0):
    lower, upper = np.array([0, 0, 2, 0]), np.array([1, 1, 2, 1e-9])
    f = guarded(lambda x: np.sum((x - [-1, 3, 0, 1]) ** 2), lower, upper)
    c = NonlinearConstraint(guarded(lambda x: x @ x, lower, upper), -np.inf, 9, jac=scheme)
    result = minimize(f, x0, jac=scheme, bounds=Bounds(lower, upper), constraints=c)
    assert result.success
    assert_allclose(result.x, [0, 1, 2, 0], atol=1e-6)


def test_hessian_differences_stay_inside_the_bounds():
    gradient = guarded(lambda x: 4 * (x - [-1, 2]) ** 3, 0, 1)
    result = minimize(
        lambda x: np.sum((x - [-1, 2]) ** 4),
        [0.5, 0.5],
        jac=gradient,
        hess="2-point",
        bounds=[(0, 1)] * 2,
    )
    assert_allclose(result.x, [0, 1], atol=1e-6)


def test_float32_never_rounds_across_a_bound():
    f = guarded(lambda x: x[0] - x[1], np.float64(0.7), np.float64(1.1))
    p = problem(f, lambda x: [1, -1], bounds=(0.7, 1.1))
    assert_allclose(solve(p, np.float32([0, 2])).x, [0.7, 1.1], atol=1e-3)


def test_signs_of_the_multipliers():
    target = np.array([5.0, -5, 5, -5, 0, 5, 5])
    p = problem(
        lambda x: 0.5 * np.sum((x - target) ** 2),
        lambda x: x - target,
        lambda x: x[2:6],
        lambda x: np.eye(7)[2:6],
        bounds=([-1, -2, -9, -9, -9, -9, 3], [1, 2, 9, 9, 9, 9, 3]),
        constraint_bounds=([-np.inf, -3, -1, 4], [2, 3, 1, 4]),
    )
    result = solve(p, np.zeros(7))
    assert_allclose(result.x, [1, -2, 2, -3, 0, 4, 3], atol=1e-6)
    assert_allclose(result.multipliers, [3, -2, 0, 1], atol=1e-6)
    assert_allclose(result.bound_multipliers, [4, -3, 0, 0, 0, 0, 2], atol=1e-6)


def test_success_includes_complementarity():
    p = problem(np.sum, np.ones_like, bounds=(0, np.inf))
    early = solve(p, [0.1, 0.1], options=Options(max_iterations=0))
    assert not early.success
    assert early.optimality == pytest.approx(0.1)


def test_every_variable_fixed():
    assert minimize(np.sum, [0, 0], bounds=[(1, 1), (2, 2)]).fun == 3
    clash = minimize(
        np.sum, [0, 0], bounds=[(1, 1), (2, 2)], constraints=LinearConstraint([1, 1], 0, 0)
    )
    assert clash.status is Status.INFEASIBLE


def test_bounds_that_contradict_an_inequality_are_diagnosed_quickly():
    result = minimize(
        np.prod, [1, 2], bounds=[(0, 3)] * 2, constraints=LinearConstraint([1, 2], 10)
    )
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.x, [3, 3])
    assert result.nit < 50


def test_a_flat_objective_in_large_variables():
    budget = LinearConstraint([1, 1], 1e5, 1e5)
    result = minimize(
        lambda x: -1e-2 * np.sqrt(x) @ [1, 2],
        [5e4, 5e4],
        bounds=[(0, None)] * 2,
        constraints=budget,
    )
    assert_allclose(result.x, [2e4, 8e4], rtol=1e-4)


def test_inequalities_that_leave_no_interior():
    squeeze = [LinearConstraint([1, 1], ub=2), LinearConstraint([1, 1], lb=2)]
    result = minimize(lambda x: x @ x, [5, 0], constraints=squeeze)
    assert result.success
    assert_allclose(result.x, [1, 1], atol=1e-5)


def test_a_linearisation_that_points_through_a_bound():
    """Wächter and Biegler (2000): a line search along Newton steps never becomes feasible."""
    c = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    result = minimize(
        lambda x: x[0], [-2, 1, 1], bounds=[(None, None), (0, None), (0, None)], constraints=c
    )
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


def test_far_more_inequalities_than_variables():
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    polygon = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], ub=1)
    result = minimize(
        lambda x: np.sum((x - [3, 0]) ** 2),
        [0, 0.5],
        jac=lambda x: 2 * (x - [3, 0]),
        constraints=polygon,
    )
    assert result.success
    assert_allclose(result.x, [1, 0], atol=1e-4)


@pytest.mark.parametrize("objective", [lambda x: 0.0, lambda x: x[0] - x[1]])
def test_a_start_that_is_both_the_solution_and_the_centre(objective):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4)
    result = minimize(objective, [0, 0], constraints=[ball, LinearConstraint([1, -1], 0, 0)])
    assert result.success
    assert_allclose(result.v[0], 0, atol=1e-6)


@given(generators)
def test_least_violation_within_bounds_is_the_bounded_least_squares_point(rng):
    a, b = rng.normal(size=(9, 5)) * np.geomspace(1, 1e-2, 5), rng.normal(size=9)
    a = a @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    result = minimize(
        np.sum, np.zeros(5), bounds=Bounds(-1, 1), constraints=LinearConstraint(a, b, b)
    )
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.x, lsq_linear(a, b, (-1, 1), method="bvls").x, atol=1e-5)
    assert result.nit < 50


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 1e4), (np.float64, 1e12)])
def test_a_bound_so_large_that_its_last_place_exceeds_the_tolerance(dtype, bound):
    result = solve(
        problem(np.sum, np.ones_like, bounds=(bound, np.inf)), np.array([2 * bound], dtype)
    )
    assert result.success
    assert_allclose(result.x, bound, rtol=10 * np.finfo(dtype).eps)
