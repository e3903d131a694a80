"""Kinds of problem that trip solvers up, stated as a user would: no derivatives, no options."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from core.problems import Valley, generators, kkt_error, problem, random_problem
from trsqp import Options, Status, minimize, solve


def solved(f, x0, *equalities, **more):
    result = minimize(f, x0, constraints=[{"type": "eq", "fun": c} for c in equalities], **more)
    assert result.success, result.message
    return result


def test_more_consistent_equations_than_unknowns():
    result = solved(np.sum, [3, 3], lambda x: [x[0] * x[1] - 2, x[0] - 1, x @ x - 5])
    assert_allclose(result.x, [1, 2])


def test_a_repeated_constraint_shares_its_multiplier():
    result = solved(lambda x: x @ x, [5, 1], *2 * [lambda x: x[0] + 2 * x[1] - 5])
    assert_allclose(result.x, [1, 2], atol=1e-7)
    assert sum(result.v) == pytest.approx(-2)


def test_a_start_at_which_every_derivative_vanishes():
    result = solved(lambda x: x @ x, [0, 0, 0], lambda x: x[0] * x[1] - 4)
    assert result.fun == pytest.approx(8)


def test_a_start_at_a_saddle_of_the_violation():
    result = solved(
        lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [2, 0], lambda x: x[0] ** 2 - x[1] ** 2 + 1
    )
    assert result.fun == pytest.approx(1.5)


def test_a_trial_point_outside_the_domain():
    tried = []

    def entropy(x):
        tried.append(x.min())
        return x @ np.log(x) + 3 * x[0]

    result = solved(entropy, [9, 0.5], lambda x: x.sum() - 1)
    assert min(tried) < 0
    assert result.x[0] == pytest.approx(1 / (1 + np.exp(3)))


def test_an_objective_that_is_never_finite():
    assert minimize(lambda x: np.nan, [0, 1]).status is Status.NON_FINITE


@pytest.mark.parametrize("size", [1e-3, 1e4, 1e7])
def test_variables_far_from_unit_size(size):
    result = solved(
        lambda x: np.sum((x / size - [1, 2]) ** 2), [size, size], lambda x: x.sum() / size - 5
    )
    assert_allclose(result.x, [2 * size, 3 * size], rtol=1e-5)


@pytest.mark.parametrize("size", [1e-10, 1e10])
def test_an_objective_far_from_unit_size(size):
    result = solved(lambda x: size * (x[0] + 2 * x[1]), [1, 0], lambda x: x @ x - 5)
    assert_allclose(result.x, [-1, -2], atol=1e-5)


def test_rows_of_very_different_sizes():
    result = solved(
        lambda x: x @ x, [4, 4, 4], lambda x: [1e7 * (x[0] - 2), 1e-8 * (x[1] ** 3 - 27)]
    )
    assert_allclose(result.x, [2, 3, 0], atol=1e-5)


def test_no_constraints():
    result = solved(lambda x: np.sum((x[1:] - x[:-1] ** 2) ** 2) + (x[0] - 1) ** 2, [-1, 2, 0])
    assert_allclose(result.x, 1, atol=1e-5)


def test_corrections_defeat_the_maratos_effect():
    p = problem(
        lambda x: 50 * (x @ x - 1) - x[0],
        lambda x: 100 * x - [1, 0],
        lambda x: [x @ x - 1],
        lambda x: 2 * x,
        hessian=lambda x, y: (100 + 2 * y[0]) * np.eye(2),
    )
    plain, corrected = (solve(p, [0.6, 0.8], options=Options(corrections=k)) for k in (0, 3))
    assert_allclose(corrected.x, [1, 0], atol=1e-6)
    assert 2 * corrected.nit < plain.nit


def test_a_minimum_that_has_no_multipliers():
    """Two spheres touch at one point, where their normals are parallel."""
    centres = np.array([[1.0, 0, 0], [-1.0, 0, 0]])
    p = problem(
        lambda x: x[1] + x[2],
        lambda x: np.array([0.0, 1, 1]),
        lambda x: np.sum((x - centres) ** 2, axis=1) - 1,
        lambda x: 2 * (x - centres),
    )
    result = solve(p, [0.3, 1, -2])
    assert result.success
    assert_allclose(result.x, 0, atol=2e-3)


def test_an_objective_that_a_violation_has_lowered_in_a_cusp_is_no_success():
    """Only the origin is feasible, but a violation of ε lets x₀ reach about ε^(1/4)."""
    p = problem(
        lambda x: x[0],
        lambda x: np.eye(4)[0],
        lambda x: np.array([x[0] ** 2 - x[1], x[1] ** 2 + x[2] ** 2 - x[3], x[3] + x[2] ** 2]),
        lambda x: np.array(
            [[2 * x[0], -1, 0, 0], [0, 2 * x[1], 2 * x[2], -1], [0, 0, 2 * x[2], 1]]
        ),
    )
    result = solve(p, np.ones(4))
    assert result.status is Status.STALLED
    assert "degenerate" in result.message


@given(generators)
def test_rescaled_and_redundant_rows_change_nothing(rng):
    p = random_problem(rng, bend=0.3)
    m = p.constraint_bounds[0].size
    mix = np.vstack([np.diag(10.0 ** rng.choice([-3, 3], m)), rng.normal(size=m)])
    mixed = problem(
        p.objective,
        p.gradient,
        lambda x: mix @ (p.constraints(x) - p.constraint_bounds[0]),
        lambda x: mix @ p.jacobian(x),
    )
    result = solve(mixed, p.x0)
    assert result.success
    assert kkt_error(p, result.x) < 1e-5


@pytest.mark.parametrize("noise", [1e-10, 1e-7])
def test_a_noisy_objective_with_a_clean_gradient(noise):
    p = Valley()
    noisy = problem(
        lambda x: p.objective(x) + noise * np.sin(1e15 * x).sum(),
        p.gradient,
        p.constraints,
        p.jacobian,
    )
    result = solve(noisy, p.x0)
    assert result.success
    assert_allclose(result.x, solve(p, p.x0).x, atol=1e-6)
