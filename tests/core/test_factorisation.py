import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse

from core.problems import as_operator, generators
from trsqp._linalg import sparse_cholesky
from trsqp._linalg.cholesky import DenseGram
from trsqp._linalg.factorisation import Factoriser
from trsqp._linalg.kkt import factorise_by_blocks, factorise_kkt
from trsqp._linalg.normal_equations import DAMPING_TOLERANCE, NormalEquations
from trsqp._linalg.tall import TallNormalEquations

EXPLICIT = {
    "svd": lambda a: Factoriser()(a),
    "cholesky": lambda a: NormalEquations(a, DenseGram),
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
    "band in disguise": (lambda rng: rng.permutation(chain(300)), sparse_cholesky.BandedGram),
    "no band": (scattered, sparse_cholesky.SupernodalGram),
    "dense column": (
        lambda rng: np.c_[chain(300), rng.normal(size=300)],
        sparse_cholesky.BorderedGram,
    ),
    "dense row": (
        lambda rng: np.r_[chain(300)[:-5], rng.normal(size=(1, 301)) / 9],
        sparse_cholesky.BorderedGram,
    ),
}


@pytest.mark.parametrize("repeats", [0, 2])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_sparse_pattern_gets_its_own_method(pattern, repeats):
    rng, (make, gram) = np.random.default_rng(0), PATTERNS[pattern]
    a = make(rng)
    a = np.r_[a, a[[0, -1][:repeats]]]
    assert isinstance(sparse_cholesky.SparseGrams()(sparse.csr_array(a)), gram)
    assert_solves(EXPLICIT["sparse"](a), a, rng)


def test_a_pattern_is_analysed_once_and_again_when_it_changes(monkeypatch):
    analysed, analyse = [], sparse_cholesky._analyse
    monkeypatch.setattr(sparse_cholesky, "_analyse", lambda p: analysed.append(p) or analyse(p))
    rng, factorise, a = np.random.default_rng(0), Factoriser(), chain(40)
    for matrix, count in ((a, 1), (3 * a, 1), (a + np.eye(40, 41, 7), 2)):
        assert_solves(factorise(sparse.csr_array(matrix)), matrix, rng)
        assert len(analysed) == count


@pytest.mark.parametrize(
    "factorise",
    [
        factorise_kkt,
        lambda h, a: factorise_kkt(sparse.csr_array(h), sparse.csr_array(a)),
        lambda h, a: factorise_by_blocks(sparse.csr_array(h), a),
    ],
)
@given(generators)
def test_the_kkt_solve_minimises_on_the_null_space(factorise, rng):
    a, root, g = rng.normal(size=(2, 6)), rng.normal(size=(6, 6)), rng.normal(size=6)
    hessian = root @ root.T + np.eye(6)
    t = factorise(hessian, a)(g)
    assert_allclose(a @ t, 0, atol=1e-10)
    assert_allclose(Factoriser()(a).project(g + hessian @ t), 0, atol=1e-9)


def test_factorisations_of_one_gram_matrix_may_overlap(monkeypatch):
    """As they do in threads that step from the same state."""
    gram, cholesky = DenseGram(np.eye(2)), np.linalg.cholesky

    def overtaken(matrix):
        monkeypatch.undo()
        gram.factorise(99.0, 0.0)
        return cholesky(matrix)

    monkeypatch.setattr(np.linalg, "cholesky", overtaken)
    assert_allclose(gram.factorise(3.0, 0.0)(np.ones(2)), 0.25)


each_gram = pytest.mark.parametrize(
    ("kind", "gram"), [(np.asarray, DenseGram), (sparse.csr_array, sparse_cholesky.SparseGrams())]
)


@each_gram
@given(generators)
def test_a_tall_fit_gives_the_least_squares_steps(kind, gram, rng):
    a, residual = rng.normal(size=(12, 5)) * np.geomspace(1, 1e-6, 5), rng.normal(size=12)
    factor = TallNormalEquations(kind(a), gram)
    assert_allclose(factor.least_squares(residual), -np.linalg.lstsq(a, residual)[0], rtol=1e-7)
    damped = factor.least_squares(residual, 0.1)
    assert_allclose(a.T @ (residual + a @ damped), -0.1 * damped, atol=1e-12)


@each_gram
@given(generators)
def test_a_long_column_does_not_hide_the_others_when_rank_is_lost(kind, gram, rng):
    basis, residual = np.linalg.qr(rng.normal(size=(12, 5)))[0], rng.normal(size=12)
    a = np.c_[basis, basis[:, 0], 1e8 * basis[:, 1], np.zeros(12)]
    step = TallNormalEquations(kind(a), gram).least_squares(residual)
    assert_allclose(a @ step, -basis @ (residual @ basis), atol=1e-6)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_diagonal_entry_may_have_its_own_shift(pattern):
    rng = np.random.default_rng(0)
    a = PATTERNS[pattern][0](rng)
    shifts, b = rng.random((2, len(a)))
    y = sparse_cholesky.SparseGrams()(sparse.csr_array(a)).factorise(shifts, 0.0)(b)
    assert_allclose(a @ (y @ a) + shifts * y, b, atol=1e-10)
