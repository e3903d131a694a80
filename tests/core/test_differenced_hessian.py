"""Sparse problems without Hessians, whose gradients are differenced by groups of variables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import trsqp
from core.problems import problem
from core.test_newton import sprint, swing
from trsqp._differences.sparsity import find_pattern
from trsqp._problem.evaluator import Evaluator


def unconstrained(f, gradient, n):
    return problem(f, gradient, lambda x: x[:0], lambda x: np.zeros((0, n)))


def differenced(p, x, y):
    evaluator = Evaluator.of(p, x)
    point = evaluator.linearise(evaluator.values(x))
    pattern = find_pattern(evaluator, point, None)
    return pattern, pattern and pattern.estimate(evaluator, point, y), evaluator.counts.derivatives


@pytest.mark.parametrize("dense_rows", [0, 2])
def test_a_scattered_pattern_is_found(dense_rows):
    n, rng = 700, np.random.default_rng(0)
    h = sparse.random_array((n, n), density=1.5 / n, rng=rng).toarray()
    h[rng.choice(n, dense_rows)] = rng.normal(size=(dense_rows, n))
    h = sparse.csr_array(h + h.T)
    p = unconstrained(lambda x: x @ (h @ x) / 2, h.__matmul__, n)
    pattern, found, _ = differenced(p, np.zeros(n), np.zeros(0))
    assert pattern.groups <= 20
    assert found.fits_each
    assert_allclose(found.matrix.toarray(), h.toarray(), atol=1e-6)


def test_a_free_final_time_costs_one_group():
    p = sprint(200)
    y = np.cos(np.arange(402))
    pattern, found, _ = differenced(p, p.x0 + 0.01, y)
    assert pattern.groups <= 3
    assert_allclose(found.matrix.toarray(), p.hessian(p.x0, y).toarray(), atol=1e-7)


def test_a_dense_hessian_is_given_up_at_once():
    n, target = 600, np.linspace(0, 1, 600)
    p = unconstrained(
        lambda x: ((x - target) @ (x - target) + x.sum() ** 2) / 2,
        lambda x: x - target + x.sum(),
        n,
    )
    pattern, _, gradients = differenced(p, np.zeros(n), np.zeros(0))
    assert pattern is None
    assert gradients <= 6
    assert trsqp.solve(p, np.zeros(n), options=trsqp.Options(x_scale=1.0)).success


def test_a_stiff_string_of_twenty_thousand_beads():
    n = 20_000
    links = n * sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n), format="csr")

    def energy(x):
        slopes = links @ x
        length = np.sqrt(1 + slopes**2)
        return (length.sum() + x.sum()) / n, (links.T @ (slopes / length) + 1) / n

    result = trsqp.minimize(energy, np.zeros(n), jac=True)
    assert result.success
    assert result.nit <= 30
    assert result.x.min() == pytest.approx(0.75**0.5 - 1, abs=1e-4)  # an arc of a unit circle


def test_the_steps_are_newtons_and_the_probes_keep_to_the_bounds():
    exact, p, latest = swing(100), swing(100, hessian=False), []
    objective, gradient = p.objective, p.gradient

    def checked_objective(x):
        assert (p.bounds[0] <= x).all()
        assert (x <= p.bounds[1]).all()
        latest[:] = [x]
        return objective(x)

    def checked_gradient(x):
        assert_array_equal(x, latest[0])
        return gradient(x)

    p.objective, p.gradient = checked_objective, checked_gradient
    result, reference = trsqp.solve(p, p.x0), trsqp.solve(exact, p.x0)
    assert result.success
    assert result.nit <= reference.nit + 3
    assert result.fun == pytest.approx(reference.fun, rel=1e-7)


def test_the_pattern_grows_where_a_branch_couples_more():
    n, target = 600, np.repeat([9.0, 0.0], 300)

    def overlap(x):
        return np.maximum(x[:300] - x[300:] - 1, 0)

    p = unconstrained(
        lambda x: (x - target) @ (x - target) / 2 + 10 * (overlap(x) ** 3).sum(),
        lambda x: x - target + 30 * np.r_[overlap(x) ** 2, -(overlap(x) ** 2)],
        n,
    )
    states = []
    result = trsqp.solve(p, np.zeros(n), callback=states.append)
    sizes = [state._iterate.memory.pattern.entries.nnz for state in (states[0], states[-1])]
    assert result.success
    assert sizes == [n, 2 * n]


def test_a_noisy_gradient_is_left_to_limited_memory():
    n, states = 600, []
    p = unconstrained(
        lambda x: np.cosh(x).sum(), lambda x: np.sinh(x) * (1 + 1e-6 * np.sin(1e12 * x)), n
    )
    result = trsqp.solve(p, np.linspace(1, 2, n), callback=states.append)
    assert states[0]._iterate.memory.pattern is None
    assert abs(result.x).max() < 1e-5


def test_a_small_budget_is_not_spent_on_differences():
    x0 = np.full(600, 0.9)
    result = trsqp.minimize(optimize.rosen, x0, jac=optimize.rosen_der, options={"maxfev": 60})
    assert result.fun < optimize.rosen(x0) / 100


def test_a_checkpoint_goes_on_as_the_solve_would(tmp_path):
    p = swing(60, hessian=False)
    solver = trsqp.Solver(p)
    state = solver.step(solver.step(solver.init(p.x0)))
    state.save(tmp_path / "state.npz")
    whole, resumed = solver.run(state), solver.run(solver.load(tmp_path / "state.npz"))
    assert resumed.success
    assert_array_equal(resumed.x, whole.x)
    assert resumed.njev == whole.njev
