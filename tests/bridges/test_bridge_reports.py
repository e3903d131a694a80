"""`report()` on each bridge, in the model's names and in its sense."""

import copy
import pickle

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import trsqp_casadi
import trsqp_pyomo  # noqa: F401


def prices(report):
    return {active.name: pytest.approx(active.price, abs=1e-6) for active in report.active}


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize("sense", [1, -1])
def test_pyomo_s_prices_are_its_duals(factory, sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cap, m.loose = pyo.Constraint(expr=m.x + m.y <= 4), pyo.Constraint(expr=m.y >= -9)
    m.cost = pyo.Objective(expr=-sense * (3 * m.x + 2 * m.y), sense=sense)
    results = factory("trsqp").solve(m)
    assert prices(results.report()) == {"cap": -2 * sense, "x": -sense}
    assert not results.report().warnings
    if factory is pyo.SolverFactory:
        assert "report" not in str(results)
        for twin in (copy.deepcopy(results), pickle.loads(pickle.dumps(results))):
            assert twin.solver.message == results.solver.message


@pytest.mark.parametrize("sense", [1, -1])
def test_nlpsol_s_result_has_a_report(sense):
    x = ca.vertcat(ca.SX.sym("oil"), ca.SX.sym("spare"))
    nlp = {"x": x, "f": -sense * 3 * x[0], "g": 2 * x[0]}
    options = {"ipopt.obj_scaling_factor": sense, "ipopt.print_level": 0}
    solver = trsqp_casadi.nlpsol("solver", nlp, options)
    solver(ubg=4)
    first = solver.result
    solver(ubg=6)
    assert [(a.name, a.limit) for a in first.report().active] == [("g[0]", 4)]
    assert prices(pickle.loads(pickle.dumps(first)).report()) == {"g[0]": -1.5 * sense}
    assert "nothing determines spare" in first.report()


def test_opti_s_rows_go_by_their_lines():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(x**2)
    opti.subject_to(x >= 2)
    [(name, price)] = prices(trsqp_casadi.solve(opti).report()).items()
    assert "opti.subject_to(x >= 2)" in name and price == 4
