"""Sparse and operator derivatives."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import trsqp
from adapters.frameworks import adapters, adapters_in_both_precisions, distance, host
from trsqp.adapter._sparsity import Sparsifier


def counted(matrix, calls):
    return trsqp.Operator(
        matrix.shape,
        lambda v: calls.append(1) or matrix @ v,
        lambda w: calls.append(1) or matrix.T @ w,
    )


@given(st.integers(0, 2**32 - 1), st.integers(1, 300), st.integers(1, 300), st.booleans())
def test_probing_recovers_any_sparse_matrix_even_as_its_pattern_changes(seed, m, n, bordered):
    rng, sparsify = np.random.default_rng(seed), Sparsifier()
    for _ in range(2):
        matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.02)
        if bordered:
            matrix[rng.integers(m)], matrix[:, rng.integers(n)] = 1, 2
        found = sparsify(counted(sparse.csr_array(matrix), []), np.zeros(n))
        assert_allclose(found.toarray(), matrix)


def test_a_bordered_band_takes_a_few_products():
    n, calls, sparsify = 5000, [], Sparsifier()
    matrix = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="lil")
    matrix[0], matrix[:, 0] = 3, 3
    operator = counted(matrix.tocsr(), calls)
    assert sparsify(operator, np.zeros(n)).nnz == matrix.nnz
    assert len(calls) < 250
    calls.clear()
    sparsify(operator, np.zeros(n))
    assert len(calls) <= 7


def test_a_dense_matrix_is_given_up_early():
    calls = []
    assert Sparsifier()(counted(np.ones((500, 900)), calls), np.zeros(900)) is None
    assert len(calls) < 10


@functools.cache
def arms(xp):
    """Each step solves with a mass matrix, and has a branch that the start does not take."""

    def constraints(x):
        mass = x[1:, :, None] * x[1:, None, :] + xp.asarray(np.eye(2), dtype=x.dtype)
        force = xp.where(x[:-1] > 0.5, x[:-1] ** 2, 0.25)
        return xp.linalg.solve(mass, force[..., None])[:, 0, 0] - 0.2, x.mean() - 0.5

    return {"fun": lambda x: distance(x, 0.3), "constraints": constraints}


@adapters_in_both_precisions
def test_sparse_derivatives_equal_dense_ones(fw):
    x0, rng = fw.array(np.zeros((160, 2))), np.random.default_rng(0)
    ours = fw.adapter.Problem(x0=x0, on_device=False, **arms(fw.xp))
    dense = fw.adapter.Problem(x0=x0, on_device=False, jacobian="dense", **arms(fw.xp))
    for x in (ours.x0, rng.random(320)):
        y, v = rng.normal(size=160), rng.normal(size=320)
        jacobian, hessian = ours.jacobian(x), ours.hessian(x, y)
        assert jacobian.nnz <= 4 * 159 + 320
        assert sparse.issparse(hessian)
        assert_allclose(jacobian.toarray(), dense.jacobian(x), atol=fw.atol / 100)
        assert_allclose(hessian @ v, dense.hessian(x, y) @ v, atol=fw.atol / 100)


@adapters
def test_a_dense_hessian_stays_an_operator_beside_a_sparse_jacobian(fw):
    x0 = fw.array(np.ones(400))
    problem = fw.adapter.Problem(
        lambda x: x.sum() ** 2, x0, constraints=lambda x: x[::2] * x[1::2], on_device=False
    )
    assert sparse.issparse(problem.jacobian(problem.x0))
    assert isinstance(problem.hessian(problem.x0, np.ones(200)), trsqp.Operator)


def rising(x, *_):
    return x[1:] - x[:-1] - 0.01


@adapters
def test_a_preconditioner_saves_products(fw):
    n, products = 120, {}
    difference = np.diff(np.eye(n), axis=0)
    args = fw.array(np.linalg.inv(difference @ difference.T)), fw.array(np.sin(np.arange(n)))
    for preconditioner in (None, lambda x, w, inverse, _: inverse @ w):
        problem = fw.adapter.Problem(
            lambda x, _, target: distance(x, target),
            fw.array(np.zeros(n)),
            args,
            constraints=rising,
            jacobian="operator",
            preconditioner=preconditioner,
        )
        calls = products[preconditioner is not None] = []

        def jacobian(x, jacobian=problem.jacobian, calls=calls):
            operator = jacobian(x)
            watched = counted(operator, calls)
            return trsqp.Operator(
                watched.shape,
                watched.matvec,
                watched.rmatvec,
                preconditioner=operator.preconditioner,
            )

        problem.jacobian = jacobian
        result = trsqp.solve(problem, problem.x0)
        ramp = 0.01 * (np.arange(n) - (n - 1) / 2)
        assert_allclose(host(result.x), ramp + host(args[1]).mean(), atol=1e-6)
    assert 5 * len(products[True]) < len(products[False])


@adapters
def test_a_dense_jacobian_that_cannot_fit_is_refused(fw):
    x0 = fw.array(np.zeros(10**6))
    with pytest.raises(MemoryError, match=r"999,999 × 1,000,000.*jacobian='sparse'.*'operator'"):
        fw.minimize(lambda x: x @ x, x0, constraints=rising, jacobian="dense")


@adapters
def test_a_huge_jacobian_that_is_not_sparse_is_refused(fw):
    x0 = fw.array(np.zeros(300_000))
    with pytest.raises(MemoryError, match=r"not sparse.*jacobian='operator'"):
        fw.minimize(lambda x: x @ x, x0, constraints=lambda x: x - x @ x, on_device=False)
