import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

from core.problems import KINDS, generators
from trsqp import Options
from trsqp._curvature import initial_curvature
from trsqp._linalg.factorisation import Factoriser
from trsqp._models.box import Box
from trsqp._step.attempt import ratio_of
from trsqp._step.normal import NormalProblem
from trsqp._step.rules import AdaptiveRules, PaperRules
from trsqp._step.subproblem import Step
from trsqp._step.tangential import LowRankDogleg, tangential_problem

radii = st.floats(-4, 3).map(lambda power: 10.0**power)
SLACK = 1 + 1e-9


def cauchy_value(g, hessian, radius):
    curvature, length = g @ hessian @ g / (g @ g), radius
    if curvature > 0:
        length = min(radius, norm(g) / curvature)
    return -length * norm(g) + 0.5 * curvature * length**2


@pytest.mark.parametrize("may_damp", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@given(generators, radii)
def test_normal_step_is_inside_and_gives_cauchy_decrease(kind, may_damp, rng, radius):
    a = rng.normal(size=rng.integers(1, 7, 2))
    r = rng.normal(size=a.shape[0])
    v = NormalProblem(Factoriser()(KINDS[kind](a)), r, may_damp).solve(radius, 0.0).v
    assert norm(v) <= radius * SLACK
    assert_allclose(np.linalg.pinv(a) @ a @ v, v, atol=1e-7 * radius)
    change = 0.5 * (norm(r + a @ v) ** 2 - r @ r)
    assert change <= (0.75 if may_damp else 0.999) * cauchy_value(a.T @ r, a.T @ a, radius)


@given(generators, radii)
def test_confined_normal_step_stays_in_the_box_and_still_helps(rng, radius):
    a, r = rng.normal(size=(3, 5)), rng.normal(size=3)
    box = Box(-rng.uniform(1e-3, 1, 5), rng.uniform(1e-3, 1, 5))
    problem = NormalProblem(Factoriser()(a), r, may_damp=True)
    v = problem.confine(problem.solve(radius, 0.0).v, box, radius)
    assert box.contains(v)
    assert norm(v) <= radius * SLACK
    assert norm(r + a @ v) < norm(r)


@pytest.mark.parametrize("exactly", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@given(generators, radii)
def test_tangential_step_is_inside_the_null_space_with_cauchy_decrease(kind, exactly, rng, radius):
    a, root, g = (
        rng.normal(size=(rng.integers(0, 6), 7)),
        rng.normal(size=(7, 7)),
        rng.normal(size=7),
    )
    hessian = root + root.T + rng.choice([0, 10]) * np.eye(7)
    problem = tangential_problem(Factoriser()(KINDS[kind](a)), KINDS[kind](hessian), exactly)
    t = problem.solve(g, radius, 0.1).t
    assert norm(t) <= radius * SLACK
    assert norm(a @ t) <= 1e-9 * norm(t)
    projected = g - np.linalg.pinv(a) @ a @ g
    assert g @ t + 0.5 * t @ hessian @ t <= 0.98 * cauchy_value(projected, hessian, radius)


def test_negative_curvature_is_followed_where_the_gradient_gives_no_hint():
    factor = Factoriser()(np.array([[0.0, 0.0, 1.0]]))
    problem = tangential_problem(factor, np.diag([1.0, -2.0, 5.0]), exactly=True)
    t = problem.solve(np.array([3.0, 0.0, 0.0]), 2.0, 0.1).t
    assert_allclose(abs(t), [1, math.sqrt(3), 0], atol=1e-8)


@given(st.floats(), st.floats(), st.floats(min_value=0))
def test_ratio_is_defined_for_every_input(actual, predicted, noise):
    ratio = ratio_of(actual, predicted, noise)
    assert not math.isnan(ratio)
    assert math.isfinite(actual) or ratio == -math.inf


def step_with(change, progress):
    return Step(None, None, 1.0, change, None, progress, 0.0, False, 0)


@pytest.mark.parametrize("rules", [AdaptiveRules(), PaperRules()])
@given(st.floats(-1e3, 1e3), st.floats(1e-6, 1e3), st.floats(0, 1e3))
def test_penalty_makes_the_predicted_reduction_positive(rules, change, progress, previous):
    penalty = rules.penalty(previous, step_with(change, progress), 1e-3)
    assert penalty * progress - change >= 0.3 * penalty * progress - 1e-9


@pytest.mark.parametrize("rules", [AdaptiveRules(), PaperRules()])
def test_penalty_stays_finite_at_a_feasible_point(rules):
    assert rules.penalty(2.0, step_with(1e-20, 0.0), 2.0) == 2.0


@pytest.mark.parametrize(("ratio", "radius"), [(-math.inf, 2), (0.0, 2), (0.1, 4), (0.3, 8)])
def test_the_papers_radius_rule(ratio, radius):
    assert PaperRules().radius(4.0, step_with(-1.0, 1.0), ratio) == radius


@given(generators, radii)
def test_the_limited_memory_step_matches_the_dense_one(rng, radius):
    model = initial_curvature(Options(hessian="bfgs", memory=3), np.zeros(9))
    for s in rng.normal(size=(5, 9)):
        model = model.updated(s, np.arange(1, 10) * s)
    hessian = np.array([model.matrix @ column for column in np.eye(9)])
    factor, g = Factoriser()(rng.normal(size=(2, 9))), rng.normal(size=9)
    direct, exact = (tangential_problem(factor, h, True) for h in (model.matrix, hessian))
    assert isinstance(direct, LowRankDogleg)
    assert_allclose(direct.solve(g, 1e9, 0.1).t, exact.solve(g, 1e9, 0.1).t, atol=1e-8)
    t = direct.solve(g, radius, 0.1).t
    assert norm(t) <= radius * SLACK
    assert g @ t + 0.5 * t @ hessian @ t <= 0.999 * cauchy_value(factor.project(g), hessian, radius)
