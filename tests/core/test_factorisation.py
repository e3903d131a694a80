import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse

from core.problems import as_operator, generators
from trsqp._linalg import elimination
from trsqp._linalg.factorisation import Factoriser
from trsqp._linalg.normal_equations import NormalEquations, TallNormalEquations
from trsqp._linalg.secular import DAMPING_TOLERANCE

EXPLICIT = {
    "svd": lambda a: Factoriser()(a),
    "cholesky": NormalEquations,
    "sparse": lambda a: Factoriser()(sparse.csr_array(a)),
}
FACTORS = EXPLICIT | {"operator": lambda a: Factoriser()(as_operator(a))}


def matrix_of_any_rank(rng):
    m, n = rng.integers(1, 9, 2)
    rank = rng.integers(1, min(m, n) + 1)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (m, n))
    return left * rng.uniform(0.1, 1, rank) @ right.T


def assert_solves(factor, a, rng):
    inverse, g = np.linalg.pinv(a, 1e-10), rng.normal(size=a.shape[1])
    assert_allclose(factor.project(g), g - inverse @ (a @ g), atol=1e-7)
    assert_allclose(a.T @ factor.multipliers(g), -inverse @ (a @ g), atol=1e-7)
    assert_allclose(factor.least_squares(a @ g), -inverse @ (a @ g), atol=1e-7)


@pytest.mark.parametrize("kind", FACTORS)
@given(generators)
def test_operations_agree_with_the_pseudoinverse(kind, rng):
    a = matrix_of_any_rank(rng)
    assert_solves(FACTORS[kind](a), a, rng)


@pytest.mark.parametrize("kind", FACTORS)
@given(generators)
def test_inconsistent_rows_get_the_least_squares_step(kind, rng):
    a = matrix_of_any_rank(rng)
    residual = rng.normal(size=a.shape[0])
    assert_allclose(
        FACTORS[kind](a).least_squares(residual), -np.linalg.pinv(a, 1e-10) @ residual, atol=1e-6
    )


@pytest.mark.parametrize("kind", EXPLICIT)
@given(generators)
def test_damping_gives_the_wanted_length(kind, rng):
    a = matrix_of_any_rank(rng)
    factor, residual = EXPLICIT[kind](a), a @ rng.normal(size=a.shape[1])
    radius = rng.uniform(0.01, 0.5) * np.linalg.norm(factor.least_squares(residual))
    damping = factor.damping_for(residual, radius, 0.0)
    step = factor.least_squares(residual, damping)
    assert np.linalg.norm(step) == pytest.approx(radius, rel=DAMPING_TOLERANCE)
    assert_allclose(a.T @ (residual + a @ step), -damping * step, atol=1e-10)


def chain(m):
    return sparse.diags_array([2.0, -1.0], offsets=[0, 1], shape=(m, m + 1)).toarray()


def scattered(rng, m=700):
    return (
        sparse.random_array((m, m + 50), density=2.5 / m, rng=rng) + sparse.eye_array(m, m + 50)
    ).toarray()


PATTERNS = {
    "band in disguise": lambda rng: rng.permutation(chain(300)),
    "no band": scattered,
    "dense column": lambda rng: np.c_[chain(300), rng.normal(size=300)],
    "dense row": lambda rng: np.r_[chain(300)[:-5], rng.normal(size=(1, 301)) / 9],
}


@pytest.mark.parametrize("repeats", [0, 2])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_sparse_patterns_with_and_without_repeated_rows(pattern, repeats):
    rng = np.random.default_rng(0)
    a = PATTERNS[pattern](rng)
    a = np.r_[a, a[[0, -1][:repeats]]]
    assert_solves(EXPLICIT["sparse"](a), a, rng)


def test_a_pattern_is_ordered_again_only_when_it_grows(monkeypatch):
    made, make = [], elimination.new_ldl
    monkeypatch.setattr(elimination, "new_ldl", lambda *a: made.append(1) or make(*a))
    rng, factorise, a = np.random.default_rng(0), Factoriser(), chain(80)
    wider = a + 0.1 * np.eye(80, 81, 7)
    for matrix, count in ((a, 1), (3 * a, 1), (wider, 2), (a, 2)):
        assert_solves(factorise(sparse.csr_array(matrix)), matrix, rng)
        assert len(made) == count


def test_a_factor_outlives_the_next_one_of_its_pattern():
    """As it must for whoever steps from an old state."""
    rng, factorise, a = np.random.default_rng(0), Factoriser(), chain(80)
    other = a * rng.uniform(1, 2, 81)
    first = factorise(sparse.csr_array(a))
    assert_solves(first, a, rng)
    assert_solves(factorise(sparse.csr_array(other)), other, rng)
    assert_solves(first, a, rng)


def test_factorisations_of_one_gram_matrix_may_overlap(monkeypatch):
    """As they do in threads that step from the same state."""
    factor, cholesky = NormalEquations(np.eye(2)), np.linalg.cholesky

    def overtaken(matrix):
        monkeypatch.undo()
        factor.least_squares(np.ones(2), 99.0)
        return cholesky(matrix)

    monkeypatch.setattr(np.linalg, "cholesky", overtaken)
    assert_allclose(factor.least_squares(np.ones(2), 3.0), -0.25)


each_fit = pytest.mark.parametrize(
    "fit", [TallNormalEquations, lambda a: Factoriser()(sparse.csr_array(a), fit=True)]
)


@each_fit
@given(generators)
def test_a_tall_fit_gives_the_least_squares_steps(fit, rng):
    a, residual = rng.normal(size=(12, 5)) * np.geomspace(1, 1e-6, 5), rng.normal(size=12)
    factor = fit(a)
    assert_allclose(factor.least_squares(residual), -np.linalg.lstsq(a, residual)[0], rtol=1e-7)
    damped = factor.least_squares(residual, 0.1)
    assert_allclose(a.T @ (residual + a @ damped), -0.1 * damped, atol=1e-12)


@each_fit
@given(generators)
def test_a_long_column_does_not_hide_the_others_when_rank_is_lost(fit, rng):
    basis, residual = np.linalg.qr(rng.normal(size=(12, 5)))[0], rng.normal(size=12)
    a = np.c_[basis, basis[:, 0], 1e8 * basis[:, 1], np.zeros(12)]
    assert_allclose(a @ fit(a).least_squares(residual), -basis @ (residual @ basis), atol=1e-6)


def test_no_direction_is_lost_to_a_squared_condition_number():
    n = 30_000
    a = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    smooth = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))  # its eigenvalue is 1e-8
    assert_allclose(Factoriser()(a).least_squares(a @ smooth), -smooth, atol=1e-5)
