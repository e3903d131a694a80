"""What packages that are built on Pyomo ask of a solver, in both of its factories."""

import io
import re
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pe
import pytest
from pyomo.mpec import Complementarity

import trsqp_pyomo  # noqa: F401
from bridges.models import blend, check_blend

pytest.importorskip("pyomo", minversion="6.10.1")

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoDualsError, NoOptimalSolutionError, NoSolutionError

both = pytest.mark.parametrize("factory", [pe.SolverFactory, SolverFactory], ids=["old", "new"])
LENIENT = {"raise_exception_on_nonoptimal_result": False}


def solve(model, **keywords):
    return SolverFactory("trsqp").solve(model, **keywords)


@pytest.mark.parametrize("sense", [pe.minimize, pe.maximize])
def test_values_duals_and_results(sense, capsys):
    results = solve(m := blend(sense))
    check_blend(m, sense)
    assert results.solution_status.name == "optimal" and results.extra_info.iteration_count > 0
    assert results.incumbent_objective == pytest.approx(sense * 62)
    assert results.solver_log.strip() == results.extra_info.solver_message
    assert capsys.readouterr().out == ""


def test_a_solution_may_be_read_without_loading_it():
    m = blend()
    loader = solve(m, load_solutions=False).solution_loader
    assert list(loader.get_vars([m.x[2]]).values()) == pytest.approx([3], abs=1e-5)
    assert loader.get_duals([m.plant.total]) == {m.plant.total: pytest.approx(3.6, abs=1e-5)}
    assert loader.get_reduced_costs()[m.x[1]] == pytest.approx(-6, abs=1e-5)
    assert m.x[2].value == 1.5
    loader.load_solution()
    check_blend(m)


def test_the_configuration(tmp_path):
    log, folder = io.StringIO(), tmp_path / "kept"
    solve(blend(), tee=log, working_dir=folder, symbolic_solver_labels=True)
    assert "radius" in log.getvalue()
    assert sorted(path.suffix for path in folder.iterdir()) == [".col", ".nl", ".row"]
    assert solve(blend(), time_limit=0, **LENIENT).termination_condition.name == "maxTimeLimit"
    results = solve(blend(), solver_options={"max_iter": 1}, **LENIENT)
    assert results.termination_condition.name == "iterationLimit"


def test_a_failure_raises_with_its_reason():
    m = blend()
    m.cap = pe.Constraint(expr=m.x[0] <= 3)
    with pytest.raises(NoOptimalSolutionError, match=r"cap \(off by 1\)"):
        solve(m)
    m.cap.set_value(pe.log(-m.x[2]) == 1)
    with pytest.raises(NoSolutionError, match="cap"):
        solve(m, **LENIENT)
    assert m.x[2].value == 1.5


def test_ctrl_c_loads_the_point_reached(ctrl_c):
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(m := blend())
    assert caught.value.result.termination_condition.name == "interrupted" and m.x[2].value != 1.5


@both
@pytest.mark.parametrize("sign", [1, -1])
def test_the_writers_scaling_is_undone(factory, sign):
    m, solver = blend(), factory("trsqp")
    m.scaling_factor = pe.Suffix(direction=pe.Suffix.EXPORT)
    factors = [(m.x[0], sign * 8), (m.x[2], 0.25), (m.plant.floor, sign * 3), (m.cost, 2)]
    m.scaling_factor.update(factors)
    solver.config.writer_config["scale_model"] = True  # as IDAES's get_solver does
    solver.solve(m)
    check_blend(m)


@both
def test_the_writers_presolve_is_undone(factory):
    m, solver = blend(), factory("trsqp", writer_config={"linear_presolve": True})
    solver.solve(m)
    check_blend(m)  # its suffixes turn the presolve off
    m = blend()
    del m.dual, m.ipopt_zL_out, m.ipopt_zU_out
    results = solver.solve(m)
    assert [x.value for x in m.x.values()] == pytest.approx([4, 1, 3, 2, 1], abs=1e-5)
    if factory is SolverFactory:
        with pytest.raises(NoDualsError):
            results.solution_loader.get_duals()
    else:
        assert results.problem.number_of_variables == 4


def test_a_conflict_that_the_presolve_finds_is_named():
    m = pe.ConcreteModel()
    m.x = pe.Var(bounds=(0, 1))
    m.far = pe.Constraint(expr=m.x == 3)
    results = solve(m, writer_config={"linear_presolve": True}, **LENIENT)
    assert "far (off by 2)" in results.extra_info.solver_message


def test_complementarity():
    m = pe.ConcreteModel()
    m.x = pe.Var()
    m.floor = Complementarity(expr=(m.x >= 1, m.x >= 3))
    loader = solve(m, writer_config={"linear_presolve": True}).solution_loader
    assert list(loader.get_vars().values()) == [m.x.value] == pytest.approx([3])


@both
def test_the_executable_is_the_command(factory):
    solver = factory("trsqp")
    printed = subprocess.check_output([solver.executable(), "-v"], text=True)
    assert printed.split() == ["trsqp", ".".join(map(str, solver.version()[:3]))]


@pytest.mark.parametrize("recipe", [0, 1])
def test_the_manuals_ways_to_the_name_ipopt(recipe):
    """Each lasts for its process, so it gets one of its own."""
    page = (Path(__file__).parents[2] / "docs/pyomo.md").read_text()
    code = f"""
import pyomo.environ as pyo, trsqp_pyomo
{re.findall(r"(?ms)^```py$(.*?)^```", page)[recipe]}
m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(2, None))
m.cost = pyo.Objective(expr=m.x**2)
solver = pyo.SolverFactory("ipopt").solve(m).solver
assert "trsqp" in f"{{solver.name}} {{solver.message}}" and abs(m.x.value - 2) < 1e-6
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@both
def test_a_model_with_no_variable_left(factory):
    m = pe.ConcreteModel()
    m.x = pe.Var(initialize=1)
    m.cost, m.level = pe.Objective(expr=m.x**2), pe.Constraint(expr=m.x == 3)
    pe.assert_optimal_termination(
        factory("trsqp").solve(m, writer_config={"linear_presolve": True})
    )
    assert m.x.value == 3
    m.x.fix()
    pe.assert_optimal_termination(factory("trsqp").solve(m))


def test_a_false_row_with_no_variable_is_named():
    m = pe.ConcreteModel()
    m.x = pe.Var(initialize=1)
    m.x.fix()
    m.level = pe.Constraint(expr=m.x == 3)
    assert "level (off by 2)" in solve(m, **LENIENT).extra_info.solver_message
