"""Complementarity conditions, from Pyomo and in `.nl` files."""

import itertools

import numpy as np
import pyomo.environ as pe
import pytest
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, complements
from pyomo.opt import TerminationCondition as Ending
from scipy import optimize

import trsqp_ampl
import trsqp_pyomo  # noqa: F401
from trsqp_ampl._pairs import Pairs, Relaxation
from trsqp_ampl._statement import stated
from trsqp_ipopt import read_options


def solve(model, **keywords):
    return pe.SolverFactory("trsqp").solve(model, **keywords)


def corner(wish, start=0.0, unit=1.0, sense=pe.minimize):
    """The nearest point to `wish` on the two half-axes."""
    m = pe.ConcreteModel()
    m.x, m.y = pe.Var(initialize=start * unit), pe.Var(initialize=start * unit)
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    cost = (m.x / unit - wish[0]) ** 2 + (m.y / unit - wish[1]) ** 2
    m.cost = pe.Objective(expr=sense * cost, sense=sense)
    return m


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize(
    ("wish", "answer"), [((2, 1), (2, 0)), ((-1, 3), (0, 3)), ((-1, -1), (0, 0)), ((1, 0), (1, 0))]
)
def test_the_nearest_point_on_two_half_axes(wish, answer, unit):
    m = corner(wish, start=0.5, unit=unit)
    pe.assert_optimal_termination(solve(m))
    assert [m.x.value / unit, m.y.value / unit] == pytest.approx(answer, abs=1e-3)


@pytest.mark.parametrize("sense", [pe.minimize, pe.maximize])
def test_a_corner_from_which_both_branches_descend_is_left(sense):
    m = corner((1, 1), sense=sense)
    pe.assert_optimal_termination(solve(m))
    assert sorted([m.x.value, m.y.value]) == pytest.approx([0, 1], abs=1e-6)


def test_a_minimum_need_not_be_strongly_stationary():
    m = corner((0, 0), start=1)
    m.z = pe.Var()
    m.under = pe.Constraint([0, 1], rule=lambda m, i: m.z <= 4 * (m.x, m.y)[i])
    m.cost.expr = m.x + m.y - m.z  # it falls along x = y, but on neither axis
    pe.assert_optimal_termination(solve(m))
    assert [m.x.value, m.y.value, m.z.value] == pytest.approx([0, 0, 0], abs=1e-6)


# For each form, x as a function of t
FORMS = [
    (lambda x, t: (x >= 1, x - t >= 0), lambda t: max(1, t)),
    (lambda x, t: (x <= 1, x <= t), lambda t: min(1, t)),
    (lambda x, t: (t - x <= 0, 2 * x >= 2), lambda t: max(1, t)),
    (lambda x, t: (pe.inequality(-1, x, 2), x - t), lambda t: np.clip(t, -1, 2)),
    (lambda x, t: (x**3 - t**3, pe.inequality(-1, x, 2)), lambda t: np.clip(t, -1, 2)),
    (lambda x, t: (x == t, x), lambda t: t),
]


@pytest.mark.parametrize(  # Pyomo's own transformation fails on a range
    ("form", "answer", "is_file"),
    [(*form, False) for form in FORMS] + [(*form, True) for form in FORMS[:3]],
)
def test_each_form_of_a_condition(form, answer, is_file, tmp_path):
    m, levels = pe.ConcreteModel(), [-3, 0.5, 1.5, 4]
    m.x = pe.Var(levels, initialize=0.7)
    m.law = Complementarity(levels, rule=lambda m, t: complements(*form(m.x[t], t)))
    if not is_file:
        pe.assert_optimal_termination(solve(m))
        found = {x.name: x.value for x in m.x.values()}
    else:
        pe.TransformationFactory("mpec.nl").apply_to(m)
        m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
        solution = trsqp_ampl.solve(tmp_path / "m.nl")
        assert solution.status.name == "SUCCESS"
        found = dict(zip((tmp_path / "m.col").read_text().split(), solution.x, strict=True))
    assert [found[x.name] for x in m.x.values()] == pytest.approx(list(map(answer, levels)), 1e-5)


def test_a_bound_that_is_not_complemented_is_an_ordinary_one(tmp_path):
    m = corner((5, 1))
    m.y.setub(0.8), m.x.setub(0.5)
    m.cost.expr = (m.x + 1) ** 2 + (m.y - 1) ** 2  # x < 0 would be allowed at y's upper bound
    pe.TransformationFactory("mpec.nl").apply_to(m)
    pe.assert_optimal_termination(solve(m))
    assert [m.x.value, m.y.value] == pytest.approx([0, 0.8], abs=1e-6)


def test_the_model_stays_as_it_was():
    m = corner((2, 1))
    m.idle = Complementarity(expr=complements(m.x >= 7, m.y >= 7))
    m.idle.deactivate()
    m.cap, m.dual = pe.Constraint(expr=m.x <= 1.5), pe.Suffix(direction=pe.Suffix.IMPORT)
    parts = [(part.name, part.active) for part in m.component_objects()]
    solve(m)
    assert dict(m.dual) == {m.cap: pytest.approx(-1, abs=1e-5)}
    m.y.fix(1)
    solve(m)
    assert m.x.value == pytest.approx(0, abs=1e-7)
    assert [(part.name, part.active) for part in m.component_objects()] == parts


def test_failures_name_the_condition():
    m = corner((2, 1))
    m.x.setlb(1), m.y.setlb(1)
    solver = solve(m, load_solutions=False).solver
    assert solver.termination_condition == Ending.infeasible and "either" in solver.message
    m.bad = Complementarity(expr=complements(m.x >= 0, m.y))
    with pytest.raises(ValueError, match="bad must have exactly two finite bounds"):
        solve(m)
    assert m.either.active


def test_a_branch_may_be_unbounded_but_a_relaxation_proves_nothing():
    m = corner((0, 0), start=1)
    m.cost.expr = m.y - m.x
    assert solve(m).solver.termination_condition == Ending.unbounded


def test_all_solves_share_the_limit_on_iterations():
    needed = solve(corner((1, 1))).solver.iterations
    for limit in (1, needed // 2):
        solver = solve(corner((1, 1)), options={"max_iter": limit}).solver
        assert (solver.termination_condition, solver.iterations) == (Ending.maxIterations, limit)


@pytest.mark.parametrize("seed", range(6))
def test_no_branch_through_the_answer_is_lower(seed):
    random, size = np.random.default_rng(seed), 4
    matrix, wish = random.integers(-2, 3, (size, 2 * size)), random.integers(-2, 3, 2 * size)
    m = pe.ConcreteModel()
    m.z = pe.Var(range(2 * size), initialize=0)
    rows = [sum(int(a) * z for a, z in zip(row, m.z.values(), strict=True)) for row in matrix]
    m.law = Complementarity(range(size), rule=lambda m, i: complements(m.z[i] >= 0, rows[i] >= 0))
    m.cost = pe.Objective(expr=sum((m.z[i] - int(wish[i])) ** 2 for i in m.z))
    pe.assert_optimal_termination(solve(m))
    z, sides = np.array([z.value for z in m.z.values()]), np.r_[np.eye(size, 2 * size), matrix]
    values = (sides @ z).reshape(2, size)
    assert_allclose(values.min(axis=0), 0, atol=1e-6)
    for choice in itertools.product(*(np.flatnonzero(pair < 1e-5) for pair in values.T)):
        held = sides[np.array(choice) * size + np.arange(size)]
        normals = np.r_[sides, -held].T  # the branch is a cone, and this is its projection
        lowest = wish + normals @ optimize.nnls(normals, -1.0 * wish)[0]
        assert pe.value(m.cost) <= ((lowest - wish) ** 2).sum() + 1e-5


def test_the_derivatives_of_a_relaxation(tmp_path):
    m = pe.ConcreteModel()
    m.x = pe.Var(range(3), bounds=(-1, 2))
    m.cost = pe.Objective(expr=m.x[0] * m.x[1])
    for i, ends in enumerate((3, 2)):
        m.add_component(f"row{i}", row := pe.Constraint(expr=m.x[i] ** 2 * pe.sin(m.x[2]) >= 0))
        row._complementarity, row._vid = ends, id(m.x[i])
    m.write(str(tmp_path / "m.nl"))
    model, problem = stated(tmp_path / "m.nl", read_options({}))
    relaxed = Relaxation(problem, Pairs(problem, model.partners), 0)
    x, y = np.array([0.3, 0.8, 1.1]), np.arange(1.0, 6)

    def gradient(x):
        return relaxed.gradient(x) + relaxed.jacobian(x).T @ y

    differences = optimize.approx_fprime(x, relaxed.constraints)
    assert_allclose(relaxed.jacobian(x).toarray(), differences, atol=1e-6)
    assert_allclose(relaxed.hessian(x, y).toarray(), optimize.approx_fprime(x, gradient), atol=1e-5)
