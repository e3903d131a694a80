import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import array_api_strict
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trsqp
from core.problems import KINDS, CurvedSphere, CurvedValley, Sphere, Valley, problem
from trsqp import Options, Solver, Status, solve

MODELS = [
    Options(),
    *(Options(hessian=h, memory=m) for h in ("sr1", "bfgs", "identity") for m in (None, 4)),
    *(Options.paper(hessian=h) for h in ("sr1", "bfgs", "exact")),
]


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_curvature_model_with_every_kind_of_matrix(kind, options):
    p, wrap = CurvedSphere(), KINDS[kind]
    stated = problem(
        p.objective,
        p.gradient,
        p.constraints,
        lambda x: wrap(p.jacobian(x)),
        hessian=lambda x, y: wrap(p.hessian(x, y)),
    )
    result = solve(stated, [2, -1, 0], options=options)
    assert result.success
    assert_allclose(result.x, p.answer, atol=1e-6)
    assert_allclose(result.multipliers, [p.multiplier], atol=1e-5)
    assert (result.nhev > 0) == (options.hessian in ("auto", "exact"))


@pytest.mark.parametrize("xp", [np, array_api_strict])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-3), ("float64", 1e-6)])
@pytest.mark.parametrize(
    "options", [Options(), Options(hessian="sr1"), Options(hessian="bfgs", memory=3)]
)
@pytest.mark.parametrize("bounded", [False, True])
def test_the_library_and_dtype_follow_the_start(xp, dtype, tolerance, options, bounded):
    p, x0 = CurvedSphere(), xp.asarray([2.0, -1.0, 0.5], dtype=getattr(xp, dtype))
    answer = p.answer
    if bounded:
        p.bounds, p.constraint_bounds = (-5, [5, 5, 0.6]), (-np.inf, 0)
        answer = [0.8 / 5**0.5, 1.6 / 5**0.5, 0.6]
    result = solve(p, x0, options=options)
    assert result.success
    for array in (result.x, result.multipliers, result.bound_multipliers):
        assert (type(array), array.dtype) == (type(x0), x0.dtype)
    assert_allclose(np.asarray(result.x), answer, atol=tolerance)


@pytest.mark.parametrize("xp", [np, array_api_strict])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_infeasibility_is_diagnosed_in_any_library_and_dtype(xp, dtype):
    p = Sphere()
    p.bounds = (1, 2)
    result = solve(p, xp.asarray([2.0, -1.0, 0.5], dtype=getattr(xp, dtype)))
    assert result.status is Status.INFEASIBLE
    assert result.constr_violation == pytest.approx(2)


def test_the_core_imports_no_framework():
    code = "import sys, trsqp; trsqp.minimize(sum, [1]); print({'jax', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_stepping_by_hand_equals_solve_and_old_states_stay_valid():
    p = Valley()
    solver = Solver(p)
    states = [solver.init(p.x0)]
    while states[-1].status is None:
        states.append(solver.step(states[-1]))
    whole = solve(p, p.x0)
    assert_array_equal(solver.result(states[-1]).x, whole.x)
    assert [s.fun for s in states] == [record.fun for record in whole.history]
    assert_array_equal(solver.step(states[3]).x, states[4].x)
    assert solver.step(states[-1]) is states[-1]
    assert "running" in repr(states[0])


def test_a_rejected_step_costs_no_derivatives():
    p = CurvedValley()
    result = solve(p, p.x0)
    accepted = sum(record.accepted for record in result.history)
    assert accepted <= result.nit
    assert result.njev == accepted
    assert result.nhev <= accepted + 3  # for the scales, the termination test and a saddle


def test_counts_are_the_real_numbers_of_calls():
    p, calls = Valley(), []
    counted = problem(
        lambda x: calls.append("f") or p.objective(x),
        lambda x: calls.append("g") or p.gradient(x),
        p.constraints,
        p.jacobian,
    )
    result = solve(counted, p.x0)
    assert (result.nfev, result.njev) == (calls.count("f"), calls.count("g"))


@pytest.mark.parametrize("limits", [{}, {"bounds": (-2, 0.8)}])
def test_a_warm_start_saves_iterations(limits):
    p = Valley(8, **limits)
    first = solve(p, p.x0)
    assert solve(p, first.x, warm_start=first).nit <= 1
    p.constraint_bounds = (0.01, 0.01)
    warm, cold = solve(p, first.x, warm_start=first), solve(p, first.x)
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, abs=1e-5)
    assert warm.nit < cold.nit


def test_tolerances_that_are_given_are_met_and_end_the_solve():
    p = Valley()
    loose = solve(p, p.x0, options=Options(optimality_tol=1e-2, feasibility_tol=1e-2))
    tight = solve(p, p.x0, options=Options(optimality_tol=1e-11, feasibility_tol=1e-13))
    assert loose.success and tight.success
    assert loose.nit < tight.nit
    assert abs(p.constraints(tight.x)[0]) <= 1e-13
    residual = p.gradient(tight.x) + p.jacobian(tight.x).T @ tight.multipliers
    assert abs(residual).max() <= 1e-11 * max(1, abs(tight.gradient).max())


def test_table_history_and_repr(capsys):
    result = solve(Sphere(), np.ones(3), options=Options(verbose=True))
    header, *rows, message = capsys.readouterr().out.splitlines()
    assert header.split()[:2] == ["iter", "objective"]
    assert [int(row.split()[0]) for row in rows] == [record.nit for record in result.history]
    assert message == result.message
    assert result.history[-1].fun == result.fun
    assert "status: SUCCESS" in repr(result)
    assert len(repr(solve(Sphere(2000), np.ones(2000))).splitlines()) < 15
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


def test_functions_and_callbacks_may_overwrite_what_they_are_given():
    p, buffer, x0 = Sphere(), np.zeros(3), np.array([2.0, -1.0, 0.0])

    def gradient(x):
        buffer[:] = p.gradient(x)
        x[:] = np.nan
        return buffer

    stated = problem(p.objective, gradient, p.constraints, p.jacobian)
    result = solve(stated, x0, callback=lambda state: state.x.fill(0))
    assert_array_equal(result.x, solve(p, x0).x)
    assert_array_equal(x0, [2, -1, 0])


def test_nested_and_concurrent_solves_share_nothing():
    p = Valley()
    alone = solve(p, p.x0).x
    assert_array_equal(solve(p, p.x0, callback=lambda _: solve(Sphere(), np.ones(3))).x, alone)
    solver = Solver(p)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: solver.run(solver.init(p.x0)), range(8)):
            assert_array_equal(result.x, alone)


def test_an_exception_in_user_code_propagates():
    with pytest.raises(ZeroDivisionError):
        solve(problem(lambda x: 1 / int(x[0] > 0.5), lambda x: x), [1.0])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("victim", ["objective", "gradient", "constraints", "jacobian", "hessian"])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_sporadic_non_finite_values_are_survived(victim, poison, seed):
    p, rng, x0 = CurvedSphere(), np.random.default_rng(seed), np.array([2.0, -1.0, 0.0])
    healthy = getattr(p, victim)

    def flaky(x, *rest):
        return healthy(x, *rest) + (poison if rng.random() < 0.3 and (x != x0).any() else 0)

    setattr(p, victim, flaky)
    result = solve(p, x0)
    assert result.success
    assert_allclose(result.x, p.answer, atol=1e-5)


def test_problems_satisfy_the_protocols():
    assert isinstance(Sphere(), trsqp.Problem)
    assert not isinstance(Sphere(), trsqp.SecondOrderProblem)
    assert isinstance(CurvedSphere(), trsqp.SecondOrderProblem)
