"""What holds of every solve, on problems whose minimiser is known.

`order` is that of the derivatives that are given.
"""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from core.known import examples, known_problem
from core.problems import generators, problem
from trsqp import Options, Status, minimize, solve

NEAR = 1e-3  # in the natural variables, which are of order one
orders = pytest.mark.parametrize("order", [0, 1, 2])
few = examples(6)


def drawn(rng, order):
    """Differences cost n evaluations a gradient, so their problems are smaller."""
    return known_problem(rng, int(np.exp(rng.uniform(0.7, np.log(300 if order else 40)))))


def assert_solved(known, result, near=NEAR):
    assert result.success, result.message
    assert known.distance(result.x) <= near


@orders
@few
@given(generators)
def test_a_success_is_right_and_passes_verify_and_is_found_again_at_once(order, rng):
    known = drawn(rng, order)
    assert_solved(known, result := known.minimize(order))
    assert (verification := known.verify(order, result.x)).ok, verification
    assert_solved(known, again := known.minimize(order, result.x))
    assert again.nit <= 1


@orders
@few
@given(generators)
def test_other_units_do_not_change_the_answer(order, rng):
    known = drawn(rng, order).in_other_units(rng)
    assert_solved(known, result := known.minimize(order))
    assert (verification := known.verify(order, result.x)).ok, verification


@orders
@few
@given(generators)
def test_idle_variables_do_not_change_the_answer(order, rng):
    known = replace(drawn(rng, order), idle=int(rng.integers(1, 150 if order else 50)))
    assert_solved(known, known.minimize(order))


@orders
@few
@given(generators)
def test_a_wide_box_does_not_change_the_answer(order, rng):
    known = drawn(rng, order).in_a_box(10.0 ** rng.uniform(2, 18))
    assert_solved(known, known.minimize(order))


@orders
@few
@given(generators)
def test_a_given_tolerance_does_not_change_the_answer_in_any_units(order, rng):
    known = drawn(rng, order).in_other_units(rng, decades=2)
    assert_solved(known, known.minimize(order, tol=1e-6))


@few
@given(generators, st.sampled_from([1e-3, 1e-7, 1e-10]))
def test_a_given_tolerance_bounds_the_residuals_in_the_users_units(rng, tol):
    p = (known := drawn(rng, 1)).problem(2)
    result = solve(p, known.x0, options=Options(optimality_tol=tol, feasibility_tol=tol))
    assert_solved(known, result, near=max(NEAR, 100 * tol))
    g, c = p.gradient(result.x), p.constraints(result.x)
    residual = g + p.jacobian(result.x).T @ result.multipliers + result.bound_multipliers
    assert abs(residual).max() <= tol * max(1, abs(g).max())
    assert np.all(abs(c - np.clip(c, *p.constraint_bounds)) <= tol)


@pytest.mark.parametrize("n", [12, 45, 110])
def test_trust_constr_finds_the_same_point_and_no_lower_objective(n):
    known = known_problem(np.random.default_rng(n), n)
    with warnings.catch_warnings(action="ignore"):
        theirs = optimize.minimize(
            known.objective,
            known.x0,
            method="trust-constr",
            options={"gtol": 1e-9, "barrier_tol": 1e-9},
            **known.arguments(2),
        )
    ours = known.minimize(2)
    assert ours.success
    assert abs(ours.x - theirs.x).max() <= NEAR
    assert ours.fun <= theirs.fun + 1e-7 * abs(theirs.fun)


def logged(p):
    """The problem, and the list of its calls as pairs of a method's name and x."""
    calls = []

    def watch(name):
        def call(x, *rest):
            calls.append((name, x.copy()))
            return getattr(p, name)(x, *rest)

        return call

    methods = {name: watch(name) for name, value in vars(p).items() if callable(value)}
    return type(p)(**vars(p) | methods), calls


LIMITS = st.sampled_from([{}, {}, {"max_iterations": 3}, {"max_evaluations": 7}])


@pytest.mark.parametrize("order", [1, 2])
@examples(10)
@given(generators, LIMITS)
def test_a_simulation_that_keeps_its_last_state_can_be_wrapped(order, rng, limits):
    known = drawn(rng, 0).in_other_units(rng, decades=3)
    p, calls = logged(known.problem(order))
    result, last = solve(p, known.x0, options=Options(**limits)), None
    for name, x in calls:
        if name in ("objective", "constraints"):
            last = x
        else:
            assert np.array_equal(x, last), f"the {name} is asked for elsewhere"
    assert np.array_equal(last, result.x)
    assert sum(name == "objective" for name, _ in calls) <= limits.get("max_evaluations", np.inf)


@orders
@few
@given(generators)
def test_evaluations_stay_near_the_path(order, rng):
    known, seen = drawn(rng, 0).in_a_box(1e12).in_other_units(rng, decades=3), []

    def objective(x):
        seen.append(x.copy())
        return known.objective(x)

    assert_solved(known, result := minimize(objective, known.x0, **known.arguments(order)))
    assert np.array_equal(seen[0], known.x0)
    assert np.array_equal(seen[-1], result.x)
    assert max(map(known.distance, seen)) <= 1e3


@examples(15)
@given(generators, st.integers(1, 6))
def test_a_solve_that_is_cut_short_returns_its_best_point(rng, limit):
    known = known_problem(rng, 12)
    p, met = known.problem(1), [known.x0]
    options = Options(max_iterations=limit, optimality_tol=1e-13)
    result = solve(p, known.x0, options=options, callback=lambda state: met.append(state.x))
    assert result.status is Status.ITERATION_LIMIT

    def violation(x):
        return np.linalg.norm(p.constraints(x) - np.clip(p.constraints(x), *p.constraint_bounds))

    if feasible := [x for x in met if violation(x) <= 1e-9]:
        assert violation(result.x) <= 1e-5
        assert result.fun <= min(map(p.objective, feasible))
    else:
        assert violation(result.x) <= max(1e-5, min(map(violation, met)))


@pytest.mark.parametrize("has_gradient", [False, True])
@examples(10)
@given(generators)
def test_a_concave_objective_in_a_finite_box_ends_at_a_corner(has_gradient, rng):
    n, power = rng.integers(1, 6), rng.integers(1, 4)
    widths, weights = 10.0 ** rng.uniform(0, 19, n), rng.uniform(0.5, 2, n)
    result = minimize(
        lambda x: -((weights @ x) ** power),
        np.full(n, 0.5),
        jac=(lambda x: -power * (weights @ x) ** (power - 1) * weights) if has_gradient else None,
        bounds=optimize.Bounds(0, widths),
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(-((weights @ widths) ** power), rel=1e-5)


def test_an_objective_that_overflows_in_a_finite_box_is_not_unbounded():
    p = problem(lambda x: -np.exp(x[0]), lambda x: -np.exp(x), bounds=(0, 1000))
    assert solve(p, [1.0]).status is Status.STALLED
