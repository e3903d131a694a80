import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from core.problems import generators
from trsqp import Options
from trsqp._curvature import initial_curvature

N = 6


def model_of(update, memory=None, rules="adaptive"):
    return initial_curvature(Options(hessian=update, memory=memory, rules=rules), np.zeros(N))


def dense(model):
    return np.array([model.matrix @ column for column in np.eye(N)])


@pytest.mark.parametrize("memory", [None, 3])
@pytest.mark.parametrize("update", ["sr1", "bfgs"])
@given(generators)
def test_secant_equation(update, memory, rng):
    model, hessian = model_of(update, memory), np.diag(rng.uniform(1, 2, N))
    for s in rng.normal(size=(5, N)):
        model = model.updated(s, hessian @ s)
        assert_allclose(model.matrix @ s, hessian @ s, atol=1e-6)


@pytest.mark.parametrize("memory", [None, 3])
@given(generators)
def test_damped_bfgs_stays_positive_definite(memory, rng):
    model = model_of("bfgs", memory)
    for s, y in rng.normal(size=(8, 2, N)):
        model = model.updated(s, y)
        assert np.linalg.eigvalsh(dense(model))[0] > 0


@pytest.mark.parametrize("update", ["sr1", "bfgs"])
@given(generators)
def test_limited_memory_equals_dense_until_it_forgets(update, rng):
    full, limited = model_of(update, rules="paper"), model_of(update, 4, rules="paper")
    for s, y in rng.normal(size=(4, 2, N)):
        full, limited = full.updated(s, y), limited.updated(s, y)
    assert_allclose(dense(limited), dense(full), atol=1e-6 * abs(dense(full)).max())


@given(generators)
def test_sr1_learns_an_indefinite_quadratic(rng):
    model, hessian = model_of("sr1"), np.diag(rng.normal(size=N))
    for s in rng.normal(size=(N + 1, N)):
        model = model.updated(s, hessian @ s)
    assert_allclose(model.matrix, hessian, atol=1e-6)


@pytest.mark.parametrize("memory", [None, 3])
@pytest.mark.parametrize("update", ["sr1", "bfgs", "identity"])
@pytest.mark.parametrize(("s", "y"), [(0.0, 1.0), (1.0, np.inf), (1.0, np.nan)])
def test_useless_pairs_are_skipped(update, memory, s, y):
    with np.errstate(all="ignore"):
        model = model_of(update, memory).updated(np.full(N, s), np.full(N, y))
    assert_allclose(dense(model), np.eye(N))
