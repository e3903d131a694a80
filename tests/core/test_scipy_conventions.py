"""What scripts and packages that were written for SciPy take for granted."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, sparse

import trsqp
from trsqp._linalg import ldl

DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def test_multipliers_are_in_the_order_of_slsqp():
    mixed = optimize.NonlinearConstraint(lambda x: x[:4], [1, 2, -np.inf, 0], [np.inf, 2, -3, 0.5])
    last = {"type": "eq", "fun": lambda x: x[4] - 5}
    floor = {"type": "ineq", "fun": lambda x: x[5] - 6}
    problem = {"fun": lambda x: np.sum((x - [0, 0, 0, 4, 0, 0]) ** 2), "x0": np.zeros(6)}
    found = trsqp.minimize(**problem, method="SLSQP", constraints=[mixed, last, floor])
    # The equalities; the floor; the lower sides of rows 0 and 3; the upper sides of rows 2 and 3.
    assert found.multipliers == pytest.approx([4, 10, 12, 2, 0, 6, 7], abs=1e-5)


def test_with_constraints_and_no_method_a_callback_gets_x_alone():
    seen = []
    trsqp.minimize(optimize.rosen, [0, 0], constraints=DISC, callback=lambda x, k=7: seen.append(k))
    assert seen and set(seen) == {7}


@pytest.mark.parametrize("jac", [None, optimize.rosen_der])
@pytest.mark.parametrize("tol", [1e-9, 1e-12, 1e-16])
def test_with_constraints_and_no_method_a_tight_tol_succeeds(jac, tol):
    result = trsqp.minimize(optimize.rosen, [0, 0], jac=jac, constraints=DISC, tol=tol)
    assert result.success and result.x == pytest.approx([0.78641515, 0.61769831], abs=1e-7)


@pytest.mark.parametrize("method", [None, "SLSQP", "trust-constr"])
@pytest.mark.parametrize("limit", [np.inf, 1e4, np.float32("inf"), np.int64(500)])
def test_limits_may_be_any_number(method, limit):
    options = {"maxiter": limit, "maxfev": limit}
    assert trsqp.minimize(lambda x: x @ x, [1, 2], method=method, options=options).success


def test_lmfit_runs_trsqp_or_says_how_to():
    lmfit = pytest.importorskip("lmfit")
    parameters = lmfit.create_params(a=0, b=0)

    def residuals(p):
        return p["a"] * np.arange(4) + p["b"] - [1, 3, 5, 7.0]

    with pytest.raises(TypeError, match=r"Minimizer\(...\).scalar_minimize"):
        lmfit.minimize(residuals, parameters, method=trsqp.scipy_method)
    fit = lmfit.Minimizer(residuals, parameters).scalar_minimize(method=trsqp.scipy_method)
    assert "KKT test passed" in fit.message
    assert [p.value for p in fit.params.values()] == pytest.approx([2, 1], abs=1e-6)


def eager_map(function, points):
    return [function(x) for x in points]


@pytest.mark.parametrize("workers", [None, map, eager_map])
@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_a_function_may_return_the_same_array_each_time(workers, scheme):
    cost, rows = np.zeros(1), np.zeros(2)
    result = trsqp.minimize(
        lambda x: np.sum(x * x, keepdims=True, out=cost),
        np.zeros(3),
        jac=scheme,
        constraints=optimize.NonlinearConstraint(
            lambda x: np.add(x[:2], x[1:], out=rows), 3, 3, scheme
        ),
        options={"workers": workers},
    )
    assert result.success and result.x == pytest.approx([1, 2, 1], abs=1e-6)


def test_any_damage_to_a_checkpoint_is_a_value_error(tmp_path):
    class Sphere:
        objective, gradient = staticmethod(np.sum), staticmethod(np.ones_like)
        constraints = staticmethod(lambda x: np.array([x @ x - 1]))
        jacobian = staticmethod(lambda x: 2 * x[None])

    solver, path = trsqp.Solver(Sphere()), tmp_path / "state.npz"
    state = solver.step(solver.init([1.0, 2.0]))
    state.save(path)
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in random.integers(len(whole), size=100):
        changed = whole[:place] + bytes([whole[place] ^ random.integers(1, 256)])
        for damaged in (whole[:place], changed + whole[place + 1 :]):
            path.write_bytes(damaged)
            refused += 1
            with contextlib.suppress(ValueError):
                assert (solver.load(path).x == state.x).all()  # the byte did not matter
                refused -= 1
    assert refused > 150


@pytest.mark.parametrize("entry", [np.nan, np.inf])
@pytest.mark.parametrize("pivots", [False, True])
def test_feral_declines_entries_that_are_not_finite(entry, pivots):
    pytest.importorskip("feral")
    factor = ldl._Feral(pivots)
    assert factor.factorise(sparse.csc_array([[1, entry], [0, -1]])) is None
    assert factor.factorise(sparse.csc_array([[1.0, 2], [0, -1]])) == 1


def test_the_scipy_front_loads_on_first_use():
    program = """
import sys, trsqp
assert "scipy.optimize" not in sys.modules and set(trsqp.__all__) <= set(dir(trsqp))
assert not hasattr(trsqp, "maximize")
from trsqp import *
assert minimize is trsqp.minimize and minimize(lambda x: x @ x, [1.0]).success
"""
    subprocess.run([sys.executable, "-c", program], check=True)
