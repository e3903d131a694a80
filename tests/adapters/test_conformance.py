"""What every array library must do alike, in both precisions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trsqp
from adapters.frameworks import ByHand, distance, everywhere, host, sphere
from trsqp import Options, Status

TARGET = np.array([1.0, 2.0, -2.0])


def nearest(fw, **settings):
    settings = {"constraints": sphere} | settings
    return fw.minimize(distance, fw.array([1, 0, 0]), (fw.array(TARGET),), **settings)


@everywhere
@pytest.mark.parametrize("rows", [2, 12])  # reverse mode, and forward mode
def test_derivatives_match_complex_steps(fw, rows):
    def functions(xp):
        return {
            "fun": lambda x, a: xp.exp(x[0] * x[1]) + (a @ x).sum() ** 2,
            "constraints": lambda x, a: xp.sin(a @ x) * x[2],
        }

    rng = np.random.default_rng(0)
    x, y, a = rng.normal(size=3), rng.normal(size=rows), rng.normal(size=(rows, 3))
    problem = fw.adapter.Problem(x0=fw.array(x), args=(fw.array(a),), **functions(fw.xp))
    reference = ByHand(x0=x, args=(a,), **functions(np))
    tolerances = {"rtol": fw.atol / 100, "atol": fw.atol / 100}
    assert isinstance(problem, trsqp.SecondOrderProblem)
    for method in ("jacobian", "constraints", "objective", "gradient"):
        ours = getattr(problem, method)(problem.x0)
        assert_allclose(host(ours), getattr(reference, method)(x), **tolerances)
    assert_allclose(host(problem.hessian(problem.x0, y)), reference.hessian(x, y), **tolerances)


@everywhere
@pytest.mark.parametrize("hessian", ["exact", "sr1", "bfgs"])
def test_point_and_multiplier_in_the_dtype_of_x0(fw, hessian):
    result = nearest(fw, options=Options(hessian=hessian))
    assert result.success is True
    assert (result.nhev > 0) == (hessian == "exact")
    assert type(result.x) is type(fw.array(0))
    assert result.x.dtype == result.multipliers.dtype == fw.array(0).dtype
    assert_allclose(host(result.x), TARGET / 3, atol=fw.atol)
    assert_allclose(host(result.multipliers), 2, atol=fw.atol)


@everywhere
def test_multipliers_are_positive_at_upper_limits_and_negative_at_lower_ones(fw):
    result = nearest(
        fw,
        constraints=None,
        inequalities=lambda x, _: fw.xp.stack([x[0] - 0.5, x[0] - 7]),
        bounds=(-1, [9, 1.5, 9]),
    )
    assert result.success
    assert_allclose(host(result.x), [0.5, 1.5, -1], atol=fw.atol)
    assert_allclose(host(result.inequality_multipliers), [1, 0], atol=fw.atol)
    assert_allclose(host(result.bound_multipliers), [0, 1, -2], atol=fw.atol)


@everywhere
def test_linear_objective(fw):
    result = fw.minimize(lambda x: x.sum(), fw.array([1, 0, 0, 0]), constraints=sphere)
    assert_allclose(host(result.x), -0.5, atol=fw.atol)


@everywhere
def test_constant_objective_with_linear_constraints(fw):
    result = fw.minimize(lambda x: 0.0, fw.array([0, 0]), constraints=lambda x: 2 * x - 1)
    assert result.success
    assert_allclose(host(result.x), 0.5, atol=fw.atol)


@everywhere
def test_redundant_and_constant_rows(fw):
    result = nearest(fw, constraints=lambda x, t: fw.xp.stack([sphere(x), 2 * sphere(x), 0 * t[0]]))
    assert result.success
    assert_allclose(host(result.x), TARGET / 3, atol=fw.atol)


@everywhere
def test_an_infeasible_problem_is_diagnosed(fw):
    assert nearest(fw, constraints=lambda x, _: sphere(x) + 2).status is Status.INFEASIBLE


@everywhere
def test_a_callback_sees_the_iterates_and_can_stop(fw):
    seen = []
    result = nearest(fw, callback=lambda state: seen.append(state.x) or state.nit == 2)
    assert (result.status, len(seen)) == (Status.CALLBACK, 2)
    assert type(seen[-1]) is type(result.x)
    assert_array_equal(host(seen[-1]), host(result.x))


@everywhere
def test_a_resumed_run_equals_an_unbroken_one(fw, tmp_path):
    x0 = fw.array([1, 0, 0])
    problem = fw.adapter.Problem(distance, x0, (fw.array(TARGET),), constraints=sphere)
    solver = trsqp.Solver(problem)
    solver.step(solver.init(problem.x0)).save(tmp_path / "state")
    resumed = solver.run(solver.load(tmp_path / "state", like=problem.x0))
    assert_array_equal(host(resumed.x), host(trsqp.solve(problem, problem.x0).x))
    assert_array_equal(host(x0), [1, 0, 0])
