"""Costly simulations: a budget of evaluations, functions that fail, and warm starts."""

import multiprocessing
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

import trsqp
from trsqp import EvaluationError, Status

X0, ANSWER = np.array([-0.5, 0.2]), [0.786415, 0.617698]
FUNCTIONS = {
    "objective": rosen,
    "gradient": rosen_der,
    "constraints": lambda x: np.array([x @ x]),
    "jacobian": lambda x: 2 * x[None],
    "hessian": lambda x, y: rosen_hess(x) + 2 * y[0] * np.eye(2),
}


def disc(watch, **more):
    """Rosenbrock's function in the unit disc. `watch(name, x)` precedes each call."""

    def watched(name, function):
        return lambda x, *rest: (watch(name, x), function(x, *rest))[1]

    functions = {name: watched(name, function) for name, function in FUNCTIONS.items()}
    return SimpleNamespace(**functions, constraint_bounds=(-np.inf, 1), **more)


def run(front, watch, budget=None, x0=X0, bounds=None, **more):
    p = disc(watch, bounds=bounds)
    if front in ("first order", "second order"):
        p.hessian = p.hessian if front == "second order" else None
        return trsqp.solve(p, x0, options=trsqp.Options(max_evaluations=budget), **more)
    jac = p.jacobian if front == "gradients" else "2-point"
    row = NonlinearConstraint(p.constraints, -np.inf, 1, jac, keep_feasible=front == "kept")
    fun, options = p.objective, {"maxfev": budget}
    if front.startswith("jac=True"):
        fun, more["jac"] = lambda x: (p.objective(x), rosen_der(x)), True
        more["hess"] = "2-point" if "hess" in front else None
    elif front == "gradients":
        more["jac"] = p.gradient
    elif front == "workers":
        options["workers"] = map
    bounds = bounds and [bounds] * 2
    return trsqp.minimize(fun, x0, bounds=bounds, constraints=row, options=options, **more)


FRONTS = ["first order", "second order", "differences", "gradients", "jac=True", "workers"]


@pytest.mark.parametrize("front", [*FRONTS, "jac=True, hess", "kept"])
@pytest.mark.parametrize("bounds", [None, (-0.5, 2)])
def test_no_budget_is_exceeded(front, bounds):
    for budget in (*range(1, 13), 17, 30):
        calls = []
        result = run(front, lambda *call: calls.append(call), budget, bounds=bounds)  # noqa: B023
        counts = Counter(name for name, _ in calls)
        assert max(counts["objective"], counts["constraints"] * (front != "kept")) <= budget
        assert result.nfev == counts["objective"]
        assert result.success or result.status == Status.EVALUATION_LIMIT
        assert result.fun == rosen(result.x) and result.constr_violation <= 1e-6
        feasible = [r.fun for r in result.history if r.constr_violation == 0]
        assert result.fun <= min(feasible) + 1e-6
        assert (result.x == [x for name, x in calls if name == "objective"][-1]).all()


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_what_precedes_the_solve_leaves_it_its_budget(budget):
    calls = []
    rows = [
        NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True),
        NonlinearConstraint(lambda x: calls.append(x) or x, -1, 1),
    ]
    result = trsqp.minimize(rosen, X0, constraints=rows, options={"maxfev": budget})
    assert result.status == Status.EVALUATION_LIMIT and len(calls) <= budget
    options = {"maxfev": budget, "check_derivatives": True}
    assert trsqp.minimize(rosen, X0, jac=rosen_der, options=options).nfev <= budget


def counted_rosen(x):
    with CALLS.get_lock():
        CALLS.value += 1
    return rosen(x)


def share(calls):
    global CALLS
    CALLS = calls


@pytest.mark.filterwarnings("ignore:.*fork")  # JAX may be loaded, and is not used
def test_calls_in_other_processes_count():
    share(multiprocessing.Value("i", 0))
    with multiprocessing.Pool(2, share, (CALLS,)) as pool:
        for budget in (3, 25, None):
            CALLS.value, options = 0, {"maxfev": budget, "workers": pool.map}
            result = trsqp.minimize(counted_rosen, np.full(3, 0.9), options=options)
            assert result.nfev == CALLS.value <= (budget or np.inf)
    assert result.success


@pytest.mark.parametrize("budget", [1, 2, 9])
def test_a_solve_goes_on_under_a_larger_budget(budget):
    problem = disc(lambda *_: None)
    short = trsqp.Solver(problem, options=trsqp.Options(max_evaluations=budget))
    state = short.init(X0)
    while state.status is None:
        state = short.step(state)
    assert state.status is Status.EVALUATION_LIMIT
    assert trsqp.Solver(problem).run(state).x == pytest.approx(ANSWER, abs=1e-5)


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("failing", FUNCTIONS)
def test_a_failure_on_the_way_is_stepped_around(front, failing):
    points = []

    def watch(name, x):
        if name == failing and abs(x - X0).max() > 0.05:
            points.append(x)
            if abs(x - points[0]).max() < 1e-3:
                raise EvaluationError("no convergence")

    result = run(front, watch)
    assert result.success and result.x == pytest.approx(ANSWER, abs=1e-5)


@pytest.mark.parametrize("front", [*FRONTS, "kept"])
@pytest.mark.parametrize("failing", ["objective", "constraints"])
@pytest.mark.parametrize("bounds", [None, (-0.5, 2)])
def test_a_failure_at_the_start_is_reported(front, failing, bounds):
    def watch(name, _):
        if name == failing:
            raise EvaluationError("no mesh")

    if (front, failing) == ("kept", "constraints"):
        with pytest.raises(ValueError, match="keep_feasible"):
            run(front, watch, bounds=bounds)
        return
    earlier = run(front, lambda *_: None, 20)
    for warm_start in (None, earlier):
        result = run(front, watch, bounds=bounds, warm_start=warm_start)
        assert result.status == Status.NON_FINITE and "EvaluationError('no mesh')" in result.message
        assert result.report().startswith(result.message)


@pytest.mark.parametrize("failing", ["gradient", "jacobian"])
def test_so_is_one_of_the_derivatives(failing):
    def watch(name, _):
        if name == failing:
            raise EvaluationError("no adjoint")

    for front in ("first order", "gradients"):
        assert "raised EvaluationError('no adjoint') at the start" in run(front, watch).message


@pytest.mark.parametrize("front", FRONTS)
def test_a_start_that_fails_on_its_bound_moves_inside(front):
    def watch(_, x):
        if x[0] <= -0.5:
            raise EvaluationError

    assert run(front, watch, bounds=(-0.5, 2)).x == pytest.approx(ANSWER, abs=1e-5)


def test_a_product_with_the_hessian_may_fail():
    def hessp(x, v):
        if 0.1 < x[0] < 0.5:
            raise EvaluationError
        return rosen_hess(x) @ v

    result = trsqp.minimize(rosen, X0, jac=rosen_der, hessp=hessp)
    assert result.fun < rosen(X0) and result.success == (result.fun < 1e-8)


def test_verify_fails_where_the_functions_do():
    def watch(*_):
        raise EvaluationError

    assert not trsqp.verify(disc(watch), X0).ok


@pytest.mark.parametrize("n", [5, 60])
def test_an_idle_variable_does_not_make_a_restart_dear(n):
    best, weights = np.append(np.sqrt(np.arange(n) + 0.5), 0), np.append(np.arange(n) + 1.0, 0)
    result = trsqp.minimize(
        lambda x: 1 + weights @ (x - best) ** 2, best, jac=lambda x: 2 * weights * (x - best)
    )
    assert result.success
    assert result.nfev <= 8


@pytest.mark.parametrize("method", [None, "SLSQP"])
def test_a_warm_start_saves_evaluations(method):
    def solve(radius, x0, **more):
        row = {"type": "ineq", "fun": lambda x: radius**2 - x @ x, "jac": lambda x: -2 * x}
        return trsqp.minimize(rosen, x0, method=method, jac=rosen_der, constraints=row, **more)

    first = solve(1.5, np.zeros(5))
    warm, cold = solve(1.51, first.x, warm_start=first), solve(1.51, first.x)
    assert warm.success and warm.x == pytest.approx(cold.x, abs=1e-5) and warm.nfev < cold.nfev
    with pytest.raises(ValueError, match="warm_start has"):
        solve(1.5, np.zeros(3), warm_start=first)
