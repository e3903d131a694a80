"""Sizes at which a dense n × n matrix would not fit, or would take far too long."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import splu, spsolve

import trsqp
from core.problems import Sphere, problem
from trsqp._arrays import PIECE, dot
from trsqp._linalg.factorisation import Factoriser


def tracking(k, form=sparse.csr_array):
    """Steer y' = u − y³ along a sine; x = (y, u)."""
    dt, eye = 4 / k, sparse.eye_array(k)
    step, target = eye - sparse.eye_array(k, k=-1), np.r_[np.sin(dt * np.arange(k)), np.zeros(k)]
    weights = np.repeat([1.0, 0.1], k)
    return problem(
        lambda x: 0.5 * weights @ (x - target) ** 2,
        lambda x: weights * (x - target),
        lambda x: step @ x[:k] + dt * (x[:k] ** 3 - x[k:]),
        lambda x: form(sparse.hstack([step + sparse.diags_array(3 * dt * x[:k] ** 2), -dt * eye])),
        hessian=lambda x, y: form(
            sparse.diags_array(weights + np.r_[6 * dt * x[:k] * y, np.zeros(k)])
        ),
        x0=np.zeros(2 * k),
    )


def assert_kkt(p, result):
    assert result.success
    assert abs(p.constraints(result.x)).max() <= 1e-6
    residual = p.gradient(result.x) + p.jacobian(result.x).T @ result.multipliers
    assert abs(residual + result.bound_multipliers).max() <= 1e-6


def test_a_hundred_thousand_sparse_variables():
    p = tracking(50_000)
    assert_kkt(p, trsqp.solve(p, p.x0))


@pytest.mark.parametrize(
    "form",
    [sparse.coo_matrix, sparse.csc_array, sparse.lil_array, sparse.bsr_array, sparse.dok_array],
)
def test_any_sparse_format(form):
    p = tracking(200, form)
    assert_kkt(p, trsqp.solve(p, p.x0))


def test_sparse_with_active_bounds():
    p = tracking(2000)
    p.bounds = -np.repeat([np.inf, 0.5], 2000), np.repeat([np.inf, 0.5], 2000)
    result = trsqp.solve(p, p.x0)
    assert_kkt(p, result)
    assert abs(result.x[2000:]).max() == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("hessian", ["auto", "sr1", "identity"])
def test_quasi_newton_on_a_hundred_thousand_variables(hessian):
    p = Sphere(100_000)
    p.target = 3 * p.answer
    result = trsqp.solve(p, np.ones(100_000) / 300, options=trsqp.Options(hessian=hessian))
    assert_allclose(result.x, p.answer, atol=1e-6)


def test_a_preconditioner_cuts_the_products_of_an_operator():
    def products(preconditioned):
        p, count = tracking(150), []
        explicit = p.jacobian

        def jacobian(x):
            a = explicit(x)
            inverse = splu((a @ a.T).tocsc()).solve if preconditioned else None
            return trsqp.Operator(
                a.shape, lambda v: count.append(1) or a @ v, a.T.dot, preconditioner=inverse
            )

        p.jacobian = jacobian
        assert_kkt(p, trsqp.solve(p, p.x0))
        return len(count)

    assert 10 * products(True) < products(False)


def test_differences_by_colouring():
    p = tracking(5000)
    c = NonlinearConstraint(p.constraints, 0, 0, finite_diff_jac_sparsity=p.jacobian(p.x0))
    result = trsqp.minimize(p.objective, p.x0, jac=p.gradient, constraints=c)
    assert result.success
    assert result.fun == pytest.approx(trsqp.solve(p, p.x0).fun)
    assert result.constr_nfev[0] < 12 * result.njev


def test_a_dense_row_beside_sparse_ones_and_a_repeated_block():
    p = tracking(20_000)
    dynamics = NonlinearConstraint(p.constraints, 0, 0, jac=p.jacobian)
    mean = LinearConstraint(np.ones((1, 40_000)), 0, 0)
    result = trsqp.minimize(
        p.objective, p.x0, jac=p.gradient, constraints=[dynamics, mean, dynamics]
    )
    assert result.success
    assert abs(result.x.sum()) <= 1e-6


def test_a_constant_jacobian_is_factorised_once(monkeypatch):
    count, factorise = [], Factoriser._factorise
    monkeypatch.setattr(Factoriser, "_factorise", lambda *a: count.append(1) or factorise(*a))
    a = sparse.eye_array(500, 1000) + sparse.eye_array(500, 1000, k=3)
    result = trsqp.minimize(
        lambda x: np.sum(np.cosh(x)),
        np.zeros(1000),
        jac=np.sinh,
        constraints=LinearConstraint(a, 3, 3),
    )
    assert result.success
    assert result.njev > 3
    assert len(count) == 1


def test_an_ill_conditioned_hessian_gets_a_direct_step():
    n = 5000
    stiffness = n * sparse.diags_array(
        [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc"
    )
    load, pin = np.sin(np.arange(n) ** 2.0), sparse.eye_array(1, n, k=n // 3)
    p = problem(
        lambda x: 0.5 * x @ (stiffness @ x) - load @ x,
        lambda x: stiffness @ x - load,
        lambda x: pin @ x,
        lambda x: pin,
        hessian=lambda x, y: stiffness,
    )
    result = trsqp.solve(p, np.zeros(n))
    exact = spsolve(
        sparse.block_array([[stiffness, pin.T], [pin, None]], format="csc"), np.r_[load, 0]
    )
    assert_allclose(result.x, exact[:n], atol=1e-8)
    assert result.nit <= 5


def test_a_dense_jacobian_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="finite_diff_jac_sparsity"):
        trsqp.minimize(
            np.sum,
            np.zeros(2_000_000),
            jac=np.ones_like,
            constraints={"type": "eq", "fun": np.diff},
        )


@pytest.mark.parametrize("copies", [1, 3, 5])
def test_dense_rows_repeated_until_they_outnumber_the_variables(copies):
    p = tracking(160, lambda a: a.toarray())
    repeated = problem(
        p.objective,
        p.gradient,
        lambda x: np.tile(p.constraints(x), copies),
        lambda x: np.tile(p.jacobian(x), (copies, 1)),
    )
    assert_kkt(repeated, trsqp.solve(repeated, p.x0))


@pytest.mark.parametrize("n", [PIECE, PIECE + 1, 2 * PIECE, 3 * PIECE - 1])
def test_a_long_dot_product_counts_each_entry_once(n):
    assert dot(np.arange(1.0, n + 1), np.ones(2 * n)[::2]) == n * (n + 1) / 2
