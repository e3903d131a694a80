"""Steps from one factorisation of the primal-dual system."""

import sys

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

import trsqp
from core.problems import generators, problem
from trsqp._curvature.scaled import scaled_bfgs
from trsqp._driver.method import Method
from trsqp._linalg import elimination, ldl
from trsqp._linalg.elimination import Eliminator
from trsqp._linalg.saddle import SaddlePoint

INF = np.inf


def swing(k, start=1.2, hessian=True):
    """Right a pendulum with little torque, power and overshoot; x = (angle, speed, torque)."""
    dt, eye, diagonal = 3 / k, sparse.eye_array(k), sparse.diags_array
    step, weights = eye - sparse.eye_array(k, k=-1), dt * np.repeat([10, 1, 0.1], k)

    def constraints(x):
        a, v, u = x.reshape(3, k)
        first = start * np.eye(1, k)[0]
        return np.r_[
            step @ a - dt * v - first, step @ v - dt * (np.sin(a) + u), v * v + 0.1 * u * u
        ]

    def jacobian(x):
        a, v, u = x.reshape(3, k)
        return sparse.block_array(
            [
                [step, -dt * eye, None],
                [diagonal(-dt * np.cos(a)), step, -dt * eye],
                [None, diagonal(2 * v), diagonal(0.2 * u)],
            ]
        )

    def curvature(x, y):
        _, motion, power = y.reshape(3, k)
        return diagonal(weights + np.r_[dt * np.sin(x[:k]) * motion, 2 * power, 0.2 * power])

    return problem(
        lambda x: weights @ x**2 / 2,
        lambda x: weights * x,
        constraints,
        jacobian,
        hessian=curvature if hessian else None,
        bounds=(np.repeat([-0.02, -INF, -2], k), np.repeat([INF, INF, 2], k)),
        constraint_bounds=(np.repeat([0, 0, -INF], k), np.repeat([0, 0, 0.9], k)),
        x0=np.zeros(3 * k),
    )


def sprint(k):
    """Rest to rest over 1 in the least time, which is 2; x = (position, speed, push, time)."""
    step, eye = sparse.eye_array(k) - sparse.eye_array(k, k=-1), sparse.eye_array(k)
    ends = sparse.eye_array(3 * k, format="csr")[[k - 1, 2 * k - 1]]

    def constraints(x):
        (p, v, u), dt = x[:-1].reshape(3, k), x[-1] / k
        return np.r_[step @ p - dt * v, step @ v - dt * u, p[-1] - 1, v[-1]]

    def jacobian(x):
        motion = sparse.block_array(
            [[step, -x[-1] / k * eye, None], [None, step, -x[-1] / k * eye]]
        )
        return sparse.block_array([[motion, -x[k:-1, None] / k], [ends, None]])

    def hessian(x, y):
        column = sparse.csr_array(np.r_[np.zeros(k), -y[:-2] / k][:, None])
        return sparse.block_array([[None, column], [column.T, None]])

    # The bounds leave the last position and speed no interior.
    bounds = np.r_[np.repeat([0, 0, -1], k), 0.1], np.r_[np.repeat([1, INF, 1], k), INF]
    last = np.eye(1, 3 * k + 1, 3 * k)[0]
    x0 = np.r_[np.linspace(0, 1, k), np.full(k, 0.5), np.zeros(k), 1.0]
    return problem(
        lambda x: x[-1],
        lambda x: last,
        constraints,
        jacobian,
        hessian=hessian,
        bounds=bounds,
        x0=x0,
    )


@pytest.fixture
def newton_only(monkeypatch):
    monkeypatch.setattr(Method, "_trust_region_step", lambda *_: pytest.fail("it fell back"))


@pytest.fixture(scope="module")
def swung():
    """By trust-region steps on dense matrices."""
    p = swing(40)
    jacobian, hessian = p.jacobian, p.hessian
    p.jacobian, p.hessian = lambda x: jacobian(x).toarray(), lambda *a: hessian(*a).toarray()
    return trsqp.solve(p, p.x0)


@pytest.fixture(params=["qdldl", "feral", "SciPy alone"])
def libraries(request, monkeypatch):
    if request.param != "qdldl":
        monkeypatch.setattr(ldl, "qdldl", None)
    if request.param == "SciPy alone":
        monkeypatch.setitem(sys.modules, "feral", None)


def random_system(rng, n=70, m=40):
    root = sparse.random_array((n, n), density=0.02, rng=rng)
    a = sparse.csr_array(
        sparse.random_array((m, n), density=0.03, rng=rng) + sparse.eye_array(m, n)
    )
    primal = rng.choice([0.0, 1.0, 1e8], n, p=[0.1, 0.8, 0.1]) * rng.uniform(0.2, 3)
    return sparse.csr_array(root + root.T), a, primal, rng.choice([0.0, 1e-9, 1.0], m)


@pytest.mark.parametrize("form", ["static", "pivoted", "dense"])
@given(generators)
def test_a_system_is_solved_if_and_only_if_its_inertia_is_right(form, rng):
    hessian, a, primal, dual = random_system(rng)
    whole = np.block([[hessian + np.diag(primal), a.T.toarray()], [a.toarray(), -np.diag(dual)]])
    values = np.linalg.eigvalsh(whole)
    matrices = (hessian.toarray(), a.toarray()) if form == "dense" else (hessian, a)
    inverse = SaddlePoint(*matrices, 1.0, Eliminator()).inverse(primal, dual, form == "pivoted")
    if abs(values).min() > 1e-4:
        assert (inverse is not None) == (np.count_nonzero(values < 0) == dual.size)
        if inverse is not None:
            x, is_accurate = inverse.solve(b := rng.normal(size=len(whole)), 1e-12)
            assert is_accurate
            assert_allclose(x, np.linalg.solve(whole, b), rtol=1e-5, atol=1e-6)


@given(generators)
def test_limited_memory_curvature_is_a_low_rank_update(rng):
    _, a, primal, dual = random_system(rng)
    steps, true = rng.normal(size=(3, 70)), np.diag(rng.uniform(0.1, 9, 70)) + 0.1
    hessian = scaled_bfgs(np.stack([steps, steps @ true], axis=1).reshape(6, 70), 1.0)
    assert_allclose(hessian @ steps[-1], steps[-1] @ true)
    dense = np.array([hessian @ e for e in np.eye(70)]) + np.diag(primal)
    whole = np.block([[dense, a.T.toarray()], [a.toarray(), -np.diag(dual)]])
    inverse, b = (
        SaddlePoint(hessian, a, 1.0, Eliminator()).inverse(primal, dual, False),
        rng.normal(size=110),
    )
    assert_allclose(inverse.solve(b, 1e-12)[0], np.linalg.solve(whole, b), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("hessian", [True, False])
def test_newton_steps_find_what_trust_region_steps_find(swung, libraries, newton_only, hessian):
    p = swing(40, hessian=hessian)
    result = trsqp.solve(p, p.x0)
    assert result.success and swung.success
    assert result.nit <= (20 if hessian else 60)
    assert_allclose(result.x, swung.x, atol=1e-4)
    assert_allclose(result.multipliers, swung.multipliers, atol=1e-4)


def test_a_free_final_time_fills_nothing(libraries):
    p = sprint(1500)
    result = trsqp.solve(p, p.x0)
    assert result.success
    assert result.fun == pytest.approx(2, abs=1e-5)
    assert result.nit <= 40


def test_only_a_wide_mesh_goes_to_the_multifrontal_code():
    def mesh(*sides):
        lines = (sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(k, k)) for k in sides)
        return sparse.triu(sparse.kronsum(*lines), format="csc")

    assert ldl._fills_much(mesh(280, 280))
    assert not ldl._fills_much(mesh(10, 8000))


def test_the_multifrontal_code_turns_to_pivots_where_one_is_tiny(monkeypatch):
    monkeypatch.setattr(ldl, "qdldl", None)
    pairs = sparse.block_diag([sparse.coo_array([[1e-12, 1], [1, -1e-12]])] * 50, format="csc")
    upper = sparse.triu(pairs, format="csc")
    factor = ldl.new_ldl(upper, is_saddle=True, pivots=False)
    assert factor.factorise(upper) == 50
    assert_allclose(pairs @ factor.solve(np.ones(100)), 1)


def test_learned_curvature_goes_on_where_the_objective_no_longer_shows_progress():
    n = 200
    links = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    h, load = links.T @ links + sparse.eye_array(n) / 100, np.sin(np.arange(n))
    total = sparse.csr_array(np.ones((1, n)))
    p = problem(
        lambda x: 1e8 + x @ (h @ x) / 2 - load @ x,
        lambda x: h @ x - load,
        total.dot,
        lambda x: total,
    )
    result = trsqp.solve(p, np.zeros(n))
    assert result.success
    assert np.ptp(h @ result.x - load) < 1e-5


def test_one_ordering_serves_a_solve(monkeypatch, newton_only):
    made, make = [], elimination.new_ldl
    monkeypatch.setattr(elimination, "new_ldl", lambda *a: made.append(1) or make(*a))
    p = swing(200)
    result = trsqp.solve(p, p.x0 + 0.1, options=trsqp.Options(max_iterations=8))
    assert (result.nit, len(made)) == (8, 1)


def test_a_refused_newton_step_gives_way_to_a_trust_region_step(swung, monkeypatch):
    monkeypatch.setattr(SaddlePoint, "inverse", lambda self, *a, inverse=SaddlePoint.inverse, **k: (
        None if self._hessian is not None else inverse(self, *a, **k)
    ))  # fmt: skip
    p = swing(40)
    result = trsqp.solve(p, p.x0)
    assert result.success
    assert_allclose(result.x, swung.x, atol=1e-4)


def test_wrong_curvature_does_not_lead_to_a_maximum(libraries):
    n, rng = 300, np.random.default_rng(0)
    pairs = sparse.eye_array(n // 2, n) - sparse.eye_array(n // 2, n, k=n // 2)
    result = trsqp.minimize(
        lambda x: np.sum((x * x - 1) ** 2),
        rng.uniform(-0.1, 0.1, n),
        jac=lambda x: 4 * x * (x * x - 1),
        hess=lambda x: sparse.diags_array(12 * x * x - 4),
        constraints=LinearConstraint(pairs, 0, 0),
    )
    assert result.success
    assert_allclose(abs(result.x), 1, atol=1e-6)


def test_a_fine_mesh_of_second_differences():
    """Track a sine with y'' = −u. J's condition number is 1e9, and J Jᵀ's is beyond reach."""
    k = 50_000
    h, wave = 1 / (k + 1), np.sin(np.pi * np.arange(1, k + 1) / (k + 1))
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k))
    weights, target = np.repeat([h, 1e-2 * h], k), np.r_[wave, np.zeros(k)]
    result = trsqp.minimize(
        lambda x: weights @ (x - target) ** 2 / 2,
        np.zeros(2 * k),
        jac=lambda x: weights * (x - target),
        hess=lambda x: sparse.diags_array(weights),
        constraints=LinearConstraint(sparse.hstack([line, -h * h * sparse.eye_array(k)]), 0, 0),
    )
    assert result.success
    assert_allclose(result.x[:k], wave / (1 + 1e-2 * np.pi**4), atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("hessian", [True, False])
def test_many_more_inequalities_than_variables(form, hessian):
    rng = np.random.default_rng(0)
    a, cost = rng.normal(size=(900, 30)), rng.normal(size=30)
    result = trsqp.minimize(
        lambda x: cost @ x,
        np.zeros(30),
        jac=lambda x: cost,
        hess=(lambda x: np.zeros((30, 30))) if hessian else None,
        constraints=LinearConstraint(form(a), -INF, 1),
    )
    assert result.success
    assert result.nit <= 25
    assert result.fun == pytest.approx(linprog(cost, a, np.ones(900), bounds=(None, None)).fun)


def test_contradicting_sparse_rows_are_called_infeasible():
    n = 200
    rows = sparse.vstack([sparse.eye_array(n // 2, n) + sparse.eye_array(n // 2, n, k=1)] * 2)
    level = np.repeat([1.0, 2.0], n // 2)
    result = trsqp.solve(
        problem(
            lambda x: x @ x,
            lambda x: 2 * x,
            lambda x: rows @ x - level,
            lambda x: rows,
            hessian=lambda x, y: 2 * sparse.eye_array(n),
        ),
        np.ones(n),
    )
    assert result.status is trsqp.Status.INFEASIBLE
    assert result.constr_violation == pytest.approx(0.5)


def test_fixed_variables_beside_sparse_curvature():
    n = 400
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    low, high = np.full(n, -INF), np.full(n, INF)
    low[[0, -1]] = high[[0, -1]] = 1.0, 3.0
    result = trsqp.minimize(
        lambda x: x @ line @ x / 2,
        np.zeros(n),
        jac=line.dot,
        hess=lambda x: line,
        bounds=Bounds(low, high),
    )
    assert result.success
    assert_allclose(result.x, np.linspace(1, 3, n), atol=1e-8)


@pytest.mark.parametrize("change", [1e-3, 1e-2, -5e-2])
def test_a_warm_start_with_active_inequalities_takes_a_few_iterations(change):
    p, changed = swing(60), swing(60, 1.2 + change)
    first, cold = trsqp.solve(p, p.x0), trsqp.solve(changed, p.x0)
    warm = trsqp.solve(changed, first.x, warm_start=first)
    assert first.multipliers[120:].max() > 1e-3
    assert warm.success
    assert warm.nit <= 7 < cold.nit
    assert warm.fun == pytest.approx(cold.fun, rel=1e-6)


@pytest.mark.parametrize("hessian", [True, False])
def test_a_checkpoint_resumes_newton_steps_exactly(hessian, tmp_path):
    p = swing(40, hessian=hessian)
    solver = trsqp.Solver(p)
    state = solver.init(p.x0 + 0.1)
    for _ in range(4):
        state = solver.step(state)
    state.save(tmp_path / "state")
    assert_array_equal(solver.run(solver.load(tmp_path / "state")).x, solver.run(state).x)


def test_single_precision(swung):
    p = swing(40)
    result = trsqp.solve(p, p.x0.astype(np.float32))
    assert result.success
    assert result.x.dtype == np.float32
    assert result.fun == pytest.approx(swung.fun, rel=1e-2)
