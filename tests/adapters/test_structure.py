"""Nested variables, constraints and limits, in both adapters."""

from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import trsqp
from adapters.frameworks import adapters, distance, host, sphere

Pair = namedtuple("Pair", "left right")


@adapters
def test_variables_and_constraints_keep_their_nests(fw):
    x0 = {"z": Pair(fw.array(np.ones((2, 2))), [0.0, 1]), "a": (fw.array(1), None, fw.array([]))}

    def fun(x):
        return distance(x["z"].left, 2) + distance(x["a"][0], 3) + sum(v**2 for v in x["z"].right)

    constraints = {
        "sum": lambda x: x["z"].right[0] + x["z"].right[1] - 4,
        "more": [lambda x: {"top": x["z"].left[:1], "a": (x["a"][0] - 1,)}],
    }
    result = fw.minimize(fun, x0, constraints=constraints)
    assert_allclose(host(result.x["z"].left), [[0, 0], [2, 2]], atol=1e-7)
    assert_allclose([float(v) for v in result.x["z"].right], 2)
    assert [result.x["a"][0].shape, result.x["a"][1], result.x["a"][2].shape] == [(), None, (0,)]
    assert_allclose(host(result.multipliers["sum"]), -4)
    assert_allclose(host(result.multipliers["more"][0]["top"]), [[4, 4]])
    assert_allclose(host(result.multipliers["more"][0]["a"][0]), 4)
    assert_allclose(host(result.gradient["a"][0]), -4)
    assert result.inequalities.shape == result.inequality_multipliers.shape == (0,)
    assert "SUCCESS" in repr(result)


@adapters
@pytest.mark.parametrize(
    ("bounds", "matrix", "vector"),
    [
        ((None, 1), 1, 1),
        (({}, {"m": [1, 2]}), [[1, 2], [1, 2]], 3),
        (({"v": [np.array([4, 0])]}, {"m": None, "v": 5.0}), 3, [4, 3]),
        (({"v": 2}, {"v": 2}), 3, 2),
        (optimize.Bounds(4, 5), 4, 4),
    ],
)
def test_bounds_follow_the_upper_levels_of_x0(fw, bounds, matrix, vector):
    x0 = {"v": [fw.array([0, 0])], "m": fw.array(np.zeros((2, 2)))}
    result = fw.minimize(_distance_to_threes, x0, bounds=bounds)
    assert_allclose(host(result.x["m"]), matrix, atol=1e-6)
    assert_allclose(host(result.x["v"][0]), vector, atol=1e-6)
    assert_allclose(host(result.bound_multipliers["m"]), 2 * (3 - np.array(matrix)), atol=1e-6)


def _distance_to_threes(x):
    return distance(x["m"], 3) + distance(x["v"][0], 3)


@adapters
def test_two_sided_inequalities(fw):
    between, pointwise = fw.adapter.between, fw.adapter.pointwise
    inequalities = {
        "pair": between({"v": -1}, lambda x, _: {"v": x[:2]}, {"v": [9, 0.5]}),
        "each": between(0, pointwise(lambda x, row, _: row @ x, fw.array(np.eye(4)[2:])), 1),
    }
    target = fw.array([-3, 3, 0.25, 2])
    result = fw.minimize(distance, 0 * target, (target,), inequalities=inequalities)
    assert_allclose(host(result.inequalities["pair"]["v"]), [-1, 0.5], atol=1e-6)
    assert_allclose(host(result.inequality_multipliers["pair"]["v"]), [-4, 5], atol=1e-6)
    assert_allclose(host(result.inequality_multipliers["each"]), [0, 2], atol=1e-6)


@adapters
@pytest.mark.parametrize("count", [0, 1, 7])
def test_pointwise_blocks_equal_their_plain_form(fw, count):
    rng = np.random.default_rng(0)
    x0 = [fw.array(rng.normal(size=3)), fw.array(0.5)]
    points = {"z": fw.array(rng.normal(size=(count, 3))), "t": fw.array(rng.normal(size=count))}

    def residual(x, point, scale):
        return fw.xp.tanh(point["z"] @ x[0]) * point["t"], scale * point["z"] * x[1] ** 2

    def single(x, z, scale):
        return (z @ x[0]) ** 2

    blocks = [
        fw.adapter.pointwise(residual, points),
        fw.adapter.pointwise(single, host(points["z"])),
    ]
    plain = [lambda x, s: residual(x, points, s), lambda x, s: single(x, points["z"], s)]
    ours, theirs = (
        fw.adapter.Problem(lambda *_: 0, x0, 2.0, constraints=c) for c in (blocks, plain)
    )
    x, y = ours.x0, rng.normal(size=5 * count)
    assert_allclose(host(ours.constraints(x)), host(theirs.constraints(x)))
    assert_allclose(host(ours.jacobian(x)), host(theirs.jacobian(x)))
    assert_allclose(host(ours.hessian(x, y)), host(theirs.hessian(x, y)))


@adapters
def test_an_orthogonality_constraint_finds_the_leading_eigenvectors(fw):
    a = np.random.default_rng(0).normal(size=(6, 6))
    result = fw.minimize(
        lambda w, a: -((a @ w) ** 2).sum(),
        fw.array(np.eye(6, 2)),
        (fw.array(a),),
        constraints=lambda w, a: w.T @ w - fw.array(np.eye(2)),
    )
    assert result.success
    assert result.multipliers.shape == (2, 2)
    assert_allclose(-result.fun, np.linalg.eigvalsh(a.T @ a)[-2:].sum())


@adapters
def test_a_warm_start_saves_iterations(fw):
    def fun(x, target):
        return (fw.array(np.geomspace(1, 100, 6)) * (x - target) ** 2).sum()

    def solve(x0, shift, **settings):
        target, options = fw.array(np.linspace(-1, 2, 6) + shift), trsqp.Options(hessian="bfgs")
        return fw.minimize(
            fun, x0, (target,), inequalities=sphere, bounds=(0, None), options=options, **settings
        )

    first = solve(fw.array(np.ones(6)), 0)
    cold, warm = solve(first.x, 0.01), solve(first.x, 0.01, warm_start=first)
    assert warm.success
    assert warm.nit < cold.nit
    assert_allclose(host(warm.x), host(cold.x), atol=1e-6)


@adapters
def test_a_problem_answers_calls_in_any_order(fw):
    problem = fw.adapter.Problem(distance, fw.array([1, 2]), (0.0,), constraints=sphere)
    x = problem.x0 + 0
    problem.objective(x), problem.gradient(x)
    x += 1  # in place, where the library allows it
    assert_allclose(host(problem.constraints(x)), [12])
    assert_allclose(host(problem.jacobian(x)), [[4, 6]])
    problem.objective(x)
    assert_allclose(host(problem.gradient([0, 1])), [0, 2])
    assert_allclose(host(problem.unflatten(trsqp.solve(problem, x).x) ** 2).sum(), 1)


@adapters
def test_an_interrupt_carries_a_nested_result(fw):
    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        fw.minimize(lambda x: (x["a"] ** 4).sum(), {"a": fw.array([[1, 2]])}, callback=interrupt)
    assert (caught.value.result.nit, caught.value.result.x["a"].shape) == (1, (1, 2))
