"""IPOPT's options and messages, for `.nl` files."""

import pyomo.environ as pe
import pytest

import trsqp
import trsqp_ampl
from bridges.models import blend


@pytest.fixture
def solve(tmp_path):
    def solve(model, **options):
        model.write(str(tmp_path / "model.nl"), io_options={"symbolic_solver_labels": True})
        return trsqp_ampl.solve(tmp_path / "model.nl", options)

    return solve


def interval(sense=pe.minimize):
    m = pe.ConcreteModel()
    m.x = pe.Var(bounds=(1, 50), initialize=2)
    m.cost = pe.Objective(expr=3 * m.x, sense=sense)
    return m


@pytest.mark.parametrize(("sense", "x"), [(pe.minimize, 50), (pe.maximize, 1)])
def test_a_negative_objective_scaling_turns_the_sense(solve, sense, x):
    found = solve(interval(sense), obj_scaling_factor=-1)
    assert (*found.x, found.objective) == pytest.approx((x, 3 * x))
    duals = (*found.lower_duals, *found.upper_duals)
    assert duals == pytest.approx((0, 3) if x == 50 else (3, 0), abs=1e-6)


def test_a_limit_beyond_ipopts_infinity_is_none(solve):
    m = interval()
    m.cost.expr, m.cap = (m.x - 70) ** 2, pe.Constraint(expr=m.x <= 60)
    for infinity, x in ((1e19, 50), (55, 50), (40, 70)):
        assert solve(m, nlp_upper_bound_inf=infinity).x == pytest.approx([x])


def test_an_option_that_asks_for_another_problem_is_refused(solve):
    with pytest.raises(ValueError, match="mu_target"):
        solve(interval(), mu_target=0.1)


@pytest.mark.parametrize("option", ["max_cpu_time", "max_wall_time"])
def test_a_time_out_says_so(solve, option):
    found = solve(blend(), **{option: 1e-9})
    assert found.status is trsqp.Status.TIME_LIMIT
    assert "time" in found.message.lower() and "Ctrl-C" not in found.message


def test_scaling_factors_are_read_when_the_option_asks(solve, monkeypatch):
    m, scales, init = blend(), [], trsqp.Solver.__init__

    def watched(solver, problem, *, options):
        scales.append(options.x_scale)
        init(solver, problem, options=options)

    monkeypatch.setattr(trsqp.Solver, "__init__", watched)
    m.scaling_factor = pe.Suffix(direction=pe.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[0], 0.25), (m.plant.total, 10)])
    for options in ({}, {"nlp_scaling_method": "user-scaling"}):
        assert solve(m, **options).objective == pytest.approx(62)
    assert scales[0] is None and list(scales[-1]) == [4, 1, 1, 1, 1]


def test_a_stall_does_not_blame_the_derivatives_that_we_made(solve):
    m = interval()
    m.cost.expr = pe.Expr_if(m.x >= 1.5, m.x, 9 - m.x)  # the minimum is at a jump
    found = solve(m)
    assert found.status is trsqp.Status.STALLED and "check_derivatives" not in found.message
