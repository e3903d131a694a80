"""Rows that are bounds or constants, duplicate rows, and variables that are unused or fixed."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint

import trsqp
from core.problems import problem

INF = np.inf


def affine(f, gradient, matrix, lower, upper, offset=0.0, form=np.array, **more):
    matrix = np.array(matrix, float)
    return problem(
        f,
        gradient,
        lambda x: matrix @ x + offset,
        lambda x: form(matrix),
        constraint_bounds=(lower, upper),
        linear_rows=np.ones(len(matrix), bool),
        **more,
    )


def nearest(target, *arguments, **more):
    target = np.array(target, float)
    return affine(
        lambda x: (x - target) @ (x - target) / 2, lambda x: x - target, *arguments, **more
    )


@pytest.mark.parametrize("has_gradient", [True, False])
def test_no_function_is_evaluated_outside_a_row_that_is_a_bound(has_gradient):
    cost = np.array([0.0, 3.0, 12.0])
    result = trsqp.minimize(
        lambda x: sum(v * math.log(v) if v else 0.0 for v in x) + cost @ x,
        [0.1, 0.1, 5.0],
        jac=(lambda x: np.log(x + 1e-300) + 1 + cost) if has_gradient else None,
        constraints=[LinearConstraint(np.eye(3), 0, INF), LinearConstraint(np.ones(3), 1, 1)],
    )
    assert result.success
    assert_allclose(result.x, np.exp(-cost) / np.exp(-cost).sum(), atol=1e-5)


@pytest.mark.parametrize("start", [0.0, -2.0])
def test_a_start_where_the_row_leaves_the_objective_undefined(start):
    p = affine(lambda x: x[0] - np.log(x[0]), lambda x: 1 - 1 / x, [[2]], 0, INF)
    assert trsqp.solve(p, [start]).x == pytest.approx([1])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_such_a_row_is_met_exactly_and_has_its_own_multiplier(form):
    matrix = [[1, 0, 0], [0, -4, 0], [0, 0, 2], [1, 0, 0]]
    p = nearest([-1, 3, 5], matrix, [0, -2, 1, -7], [INF, INF, 1, 9], [-0.1, 0, 0, 0], form)
    result = trsqp.solve(p, [3.0, -3.0, 3.0])
    assert result.success
    assert result.x.tolist() == [0.1, 0.5, 0.5]
    assert_allclose(result.multipliers, [-1.1, -2.5 / 4, 4.5 / 2, 0])
    assert not result.bound_multipliers.any()
    assert trsqp.verify(p, result.x, multipliers=result.multipliers).ok
    assert trsqp.solve(p, result.x, warm_start=result).nit == 0


def test_a_fixed_variable_leaves_a_row_a_bound():
    p = nearest([0, 0], [[1, 1]], 3, INF, bounds=([1, -INF], [1, INF]))
    result = trsqp.solve(p, [0.0, 7.0])
    assert result.x.tolist() == [1, 2]
    assert_allclose([*result.multipliers, *result.bound_multipliers], [-2, 1, 0])


@pytest.mark.parametrize("row", [[1, 0], [1, 1]])
@pytest.mark.parametrize("upper", [1, INF])
def test_duplicate_rows_share_their_multiplier(row, upper):
    result = trsqp.solve(nearest([0, 0], [row, row], 1, upper), [3.0, 3.0])
    assert result.success
    assert_allclose(result.multipliers, -0.5 / sum(row), rtol=1e-5)


def test_an_unused_variable_stays_at_its_start():
    result = trsqp.minimize(
        lambda x: (x[0] - 2) ** 2, [0.5, 0.0, 7.0], bounds=[(0, 1), (0, 10), (3, None)]
    )
    assert result.success
    assert result.x.tolist() == [1, 0, 7]


def test_a_violated_constant_row_is_named_at_once():
    names = None, ["far off", "hopeless"]
    p = nearest([0, 0], [[1, 0], [0, 1]], [50, 2], [50, 2], bounds=([-INF, 1], [INF, 1]))
    p.names = names
    result = trsqp.solve(p, [0.0, 1.0])
    assert (result.status, result.nit) == (trsqp.Status.INFEASIBLE, 0)
    assert "hopeless" in result.message


@pytest.mark.parametrize(("level", "status"), [(3, "SUCCESS"), (4, "INFEASIBLE")])
def test_a_model_with_no_variable_left(level, status):
    p = nearest([0, 0], [[1, 1]], level, INF, bounds=([1, 2], [1, 2]))
    result = trsqp.solve(p, [0.0, 0.0])
    assert (result.status.name, result.nit) == (status, 0)


def test_rows_that_contradict_each_other_stay_rows():
    result = trsqp.solve(nearest([0], [[1], [1]], [2, -INF], [INF, 1]), [0.0])
    assert result.status is trsqp.Status.INFEASIBLE
    assert result.x == pytest.approx([1.5], abs=1e-3)


def test_a_row_that_became_a_bound_shares_a_least_violation():
    p = nearest([0, 0], [[1, 0], [2, 2]], [12, -INF], [INF, 20], bounds=(0, INF))
    result = trsqp.solve(p, [1.0, 1.0])
    assert result.status is trsqp.Status.INFEASIBLE
    assert result.x == pytest.approx([10.4, 0], abs=1e-4)


def test_a_row_that_is_wrongly_marked_as_linear_gives_no_success():
    p = nearest([0], [[1]], 1, INF)
    p.constraints, p.jacobian = lambda x: x * x, lambda x: 2 * x[None, :]
    result = trsqp.solve(p, [3.0])
    assert not result.success
    assert "linear_rows" in result.message


def test_a_checkpoint_keeps_the_presolve(tmp_path):
    p = nearest([-1, 3], [[3, 0], [1, 1]], [0, -INF], [INF, 2], [-1 / 3, 0])
    solver = trsqp.Solver(p)
    state = solver.step(solver.init([7.7, -9.0]))
    state.save(tmp_path / "state.npz")
    whole, resumed = solver.run(state), solver.run(solver.load(tmp_path / "state.npz"))
    assert resumed.success
    assert_array_equal(resumed.x, whole.x)
    assert_array_equal(resumed.multipliers, whole.multipliers)
