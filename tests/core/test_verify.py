"""`verify` judges points that no solve of ours has produced."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from core.known import examples, known_problem
from core.problems import Sphere, generators, problem
from trsqp import Options, verify

orders = pytest.mark.parametrize("order", [0, 1, 2])


def drawn(rng, order):
    n = int(np.exp(rng.uniform(0.7, np.log(300 if order else 40))))
    return known_problem(rng, n).in_other_units(rng, decades=rng.choice([0, 6]))


@orders
@examples(12)
@given(generators)
def test_a_minimiser_passes_with_its_multipliers(order, rng):
    known = drawn(rng, order)
    verification = known.verify(order, known.x)
    assert verification.ok, verification
    natural = verification.multipliers * known.row_unit / known.cost_unit
    assert_allclose(natural, known.multipliers, atol=1e-4)


@orders
@examples(12)
@given(generators)
def test_a_minimiser_with_one_variable_displaced_fails(order, rng):
    known = drawn(rng, order)
    u = known.answer.copy()
    u[rng.integers(u.size)] += rng.choice([-1e-2, 1e-2])
    assert not known.verify(order, known.stated(u)).ok


@pytest.mark.parametrize("order", [1, 2])
@examples(8)
@given(generators)
def test_a_feasible_point_beside_the_minimiser_fails_whatever_its_multipliers(order, rng):
    known = known_problem(rng, 30).in_other_units(rng)
    is_free = np.all(abs(known.bounds - known.answer) > 0, axis=0)
    rows = known.matrix.toarray() + known.bends.toarray() * 2 * known.answer
    move = np.zeros(30)
    move[is_free] = np.linalg.svd(rows[:, is_free])[2][-1] if rows.size else 1.0
    x = known.stated(known.answer + 2e-3 * move / abs(move).max())
    guess = known.multipliers * known.cost_unit / known.row_unit * rng.choice([1, -1, 1e12])
    assert not verify(known.problem(order), x, start=known.x0, multipliers=guess).ok


def test_it_is_pure_and_evaluates_only_right_beside_the_point():
    p, seen = Sphere(), []
    watched = problem(
        lambda x: seen.append(x) or p.objective(x), p.gradient, p.constraints, p.jacobian
    )
    x = p.answer.copy()
    first, second = (verify(watched, x, start=1e3 * x) for _ in range(2))
    assert first.ok and first and repr(first) == repr(second)
    assert np.array_equal(x, p.answer) and np.array_equal(seen[-1], x)
    assert abs(np.array(seen) - x).max() <= 1e-2


def test_a_wrong_guess_of_the_multipliers_is_replaced():
    p = Sphere()
    assert verify(p, p.answer, multipliers=[-40.0]).multipliers == pytest.approx(p.multiplier)


@pytest.mark.parametrize("as_row", [False, True])
def test_a_multiplier_of_the_wrong_sign_or_on_a_slack_constraint_counts_for_nothing(as_row):
    rows = {"c": lambda x: x, "jacobian": lambda x: np.eye(1), "constraint_bounds": (1, 2)}
    p = problem(np.sum, np.ones_like, **(rows if as_row else {"bounds": (1, 2)}))
    guess = {"multipliers" if as_row else "bound_multipliers": [-1.0]}
    assert [verify(p, [x], **guess).ok for x in (0.99, 1, 1.01, 2)] == [False, True, False, False]


def test_a_degenerate_vertex_passes():
    angles = np.linspace(0.1, 1.4, 9)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    rows = {"type": "ineq", "fun": lambda x: normals @ (x - 1), "jac": lambda x: normals}
    for cost, is_least in ((normals[0] + 1e-2 * normals[1], True), (np.array([1.0, 0]), False)):
        found = verify(cost.__matmul__, [1.0, 1], jac=lambda x, g=cost: g, constraints=rows)
        assert found.ok is is_least


def test_another_solvers_answer_a_hair_off_its_bound_passes():
    for hair in (1e-9, -1e-9):
        assert verify(lambda x: x[0] + (x[1] - 1) ** 2, [hair, 1], bounds=[(0, 5), (0, 5)]).ok


@pytest.mark.parametrize(
    ("f", "wrong", "right"),
    [
        (lambda x: x[0] + 1 / x[0], [0.72], [1.0]),
        (lambda x: 1e-20 * (x[0] - 2) ** 2, [1.0], [2.0]),
        (lambda x: 1e7 + (x[0] - 2) ** 2, [1.0], [2.0]),
        (lambda x: (x[0] - 2460003) ** 2 + 1, [2460003.5], [2460003.0]),
        (lambda x: 1e12 * (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [1.0, 2.1], [1.0, 2.0]),
        (lambda x: 1e10 if x[0] <= 0 else (x[0] - 1) ** 2, [1e-9], [1.0]),
    ],
    ids=["pole", "tiny objective", "constant", "offset", "steep neighbour", "guard value"],
)
def test_nothing_large_excuses_a_slope(f, wrong, right):
    assert not verify(f, wrong).ok
    assert verify(f, right).ok


def test_a_huge_multiplier_does_not_excuse_a_slope_by_the_curvature_of_its_row():
    """x y ≤ 0 with x, y ≥ 0. At x = y = 0 any multiplier is allowed, and x can still rise."""
    p = problem(
        lambda v: (v[2] - 1) ** 2 + v[2] + v[1] - 0.01 * v[0],
        lambda v: np.array([-0.01, 1, 2 * v[2] - 1]),
        lambda v: v[:1] * v[1:2],
        lambda v: np.array([[v[1], v[0], 0]]),
        hessian=lambda v, y: np.array([[0, y[0], 0], [y[0], 0, 0], [0, 0, 2]]),
        bounds=(0, [1, 1, 0.25]),
        constraint_bounds=(-np.inf, 0),
    )
    assert not verify(p, [0, 0, 0.25], multipliers=[3e11]).ok
    assert verify(p, [1, 0, 0.25]).ok


def test_a_given_tolerance_counts_in_both_directions():
    p = Sphere()

    def passes(error, **tolerances):
        x = p.answer + error * np.array([2, -1, 0])
        return verify(p, x / np.linalg.norm(x), options=Options(**tolerances)).ok

    assert not passes(1e-4) and passes(1e-4, optimality_tol=1e-2)
    assert passes(1e-8) and not passes(1e-8, optimality_tol=1e-11)


def test_it_names_the_worst_entries():
    p = Sphere()
    p.names = ["east", "north", "up"], ["radius"]
    lines = repr(verify(p, 2 * p.answer)).splitlines()
    assert "fails" in lines[0]
    assert "radius: 3 (tolerance 1e-06)" in lines[1]
    assert "in east" in repr(verify(p, [1.0, 0, 0]))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_point_where_a_function_is_not_finite_fails(value):
    assert not verify(problem(lambda x: value, np.zeros_like), [1.0]).ok
    assert not verify(problem(np.sum, lambda x: value + x), [1.0]).ok


def test_scipys_arguments_go_only_with_a_function():
    with pytest.raises(TypeError, match="bounds can be given only with a function"):
        verify(Sphere(), np.ones(3), bounds=[(0, 1)] * 3)
