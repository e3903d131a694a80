import pyomo.environ as pe
import pyomo.kernel as pk
import pytest
from pyomo.opt import TerminationCondition as Ending

import trsqp
import trsqp_pyomo  # noqa: F401
from bridges.models import blend, check_blend


def solve(model, **keywords):
    return pe.SolverFactory("trsqp").solve(model, **keywords)


@pytest.mark.parametrize("sense", [pe.minimize, pe.maximize])
@pytest.mark.parametrize("labels", [False, True])
def test_values_and_duals(sense, labels, capsys):
    m = blend(sense)
    pe.assert_optimal_termination(solve(m, symbolic_solver_labels=labels))
    check_blend(m, sense)
    assert pe.value(m.cost) == pytest.approx(sense * 62)
    assert capsys.readouterr().out == ""


def test_one_solver_follows_changes_of_the_model():
    m, solver = blend(), pe.SolverFactory("trsqp")
    assert solver.available() and len(solver.version()) == 4
    solver.solve(m)
    m.need = 8
    m.x[4].fix(0.5)
    m.plant.floor.deactivate()
    solver.solve(m)
    assert [m.x[i].value for i in (2, 3, 4)] == pytest.approx([4, 4, 0.5])


def test_a_solution_may_be_loaded_later():
    m = blend()
    results = solve(m, load_solutions=False)
    assert m.x[0].value == 1.5
    m.solutions.load_from(results)
    check_blend(m)


def test_suffixes_may_be_asked_for_by_a_pattern():
    m = blend()
    del m.dual
    found = solve(m, suffixes=[".*"], load_solutions=False).solution[0]
    assert found.constraint["c0"]["Dual"] and "rc" in found.variable["v0"]


def test_a_block_alone_and_a_kernel_model():
    m = pe.ConcreteModel()
    m.part = pe.Block()
    m.part.x = pe.Var(initialize=1)
    m.part.root = pe.Constraint(expr=m.part.x**2 == 9)
    m.other = pe.Constraint(expr=m.part.x == 0)
    pe.assert_optimal_termination(solve(m.part))
    assert m.part.x.value == pytest.approx(3)
    k = pk.block()
    k.x, k.dual = pk.variable(), pk.suffix(direction=pk.suffix.IMPORT)
    k.floor, k.cost = pk.constraint(k.x >= 2), pk.objective(k.x**2)
    solve(k)
    assert (k.x.value, k.dual[k.floor]) == pytest.approx((2, 4))


@pytest.mark.parametrize("tee", [False, True])
def test_tee_and_logfile(tee, tmp_path, capsys):
    solve(blend(), tee=tee)
    assert ("radius" in capsys.readouterr().out) == tee
    solve(blend(), tee=tee, logfile=str(tmp_path / "log"))
    assert ("radius" in capsys.readouterr().out) == tee
    assert "radius" in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("keywords", "ending"),
    [
        ({"options": {"max_iter": 1}}, Ending.maxIterations),
        ({"options_string": "max_cpu_time=1e-9"}, Ending.maxTimeLimit),
        ({"timelimit": 1e-9}, Ending.maxTimeLimit),
        ({"options": {"hessian_approximation": "limited-memory", "tol": "1e-7"}}, Ending.optimal),
    ],
)
def test_options(keywords, ending):
    assert solve(blend(), **keywords).solver.termination_condition == ending


def test_other_options_get_one_warning():
    solver = pe.SolverFactory("trsqp", options={"mu_strategy": "adaptive"})
    solver.options["linear_solver"] = "ma27"
    with pytest.warns(UserWarning, match="mu_strategy, linear_solver$") as caught:
        solver.solve(blend())
    assert len(caught) == 1


@pytest.mark.parametrize("sense", [pe.minimize, pe.maximize])
def test_a_warm_start_is_asked_for_as_with_ipopt(sense, monkeypatch):
    m = blend(sense)
    solve(m)
    m.dual.direction = pe.Suffix.IMPORT_EXPORT
    for side in "LU":
        setattr(m, f"ipopt_z{side}_in", suffix := pe.Suffix(direction=pe.Suffix.EXPORT))
        suffix.update(getattr(m, f"ipopt_z{side}_out"))
    guesses, init = [], trsqp.Solver.init

    def watched(solver, x0, *, warm_start):
        guesses.append(warm_start)
        return init(solver, x0, warm_start=warm_start)

    monkeypatch.setattr(trsqp.Solver, "init", watched)
    assert solve(m, options={"warm_start_init_point": "yes"}).solver.iterations <= 1
    check_blend(m, sense)
    solve(m)
    warm, cold = guesses
    assert cold is None
    assert sorted(warm.multipliers) == pytest.approx([-3.6, -0.4, 0, 8 / 3], abs=1e-5)
    assert sorted(warm.bound_multipliers) == pytest.approx([-8, 0, 0, 0, 6], abs=1e-5)


def test_ctrl_c_loads_the_point_reached(ctrl_c):
    m, limited = blend(), blend()
    solve(limited, options={"max_iter": ctrl_c})
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(m)
    assert caught.value.result.solver.termination_condition == Ending.userInterrupt
    assert m.x[2].value == limited.x[2].value != 1.5


def test_the_id_is_ampls_code():
    assert [solve(blend(), options={"max_iter": limit}).solver.id for limit in (99, 1)] == [0, 400]


def test_a_file_may_stand_for_the_model(tmp_path):
    blend().write(path := str(tmp_path / "blend.nl"))
    assert solve(path).solution[0].variable["v0"]["Value"] == pytest.approx(4, abs=1e-5)


def test_a_worthless_point_is_not_loaded():
    m = pe.ConcreteModel()
    m.x = pe.Var(initialize=-1)
    m.cost = pe.Objective(expr=m.x)
    assert solve(m).solver.termination_condition == Ending.unbounded
    m.law = pe.Constraint(expr=pe.log(m.x) == 1)
    results = solve(m)
    assert results.solver.termination_condition == Ending.error
    assert "Constraint law is nan" in results.solver.message and m.x.value == -1


def test_an_infeasible_model_names_its_conflict():
    m = blend()
    m.quota = pe.Constraint(["north", "south"], rule=lambda m, _: m.x[0] + m.x[4] <= 9)
    m.quota["south"] = m.x[0] - m.x[1] <= 2
    results = solve(m)
    assert results.solver.termination_condition == Ending.infeasible
    assert results.solver.message.endswith(
        "In conflict: quota[south] (off by 1); with the bounds x[0] >= 4, x[1] <= 1."
    )


def test_crossed_bounds_and_a_false_row_of_fixed_variables_are_infeasible():
    crossed, fixed = blend(), blend()
    crossed.x[0].setub(3)
    fixed.cheap = pe.Constraint(expr=fixed.fee <= 5)
    for m, culprit in ((crossed, "x[0] has the limits 4 and 3"), (fixed, "cheap (off by 2)")):
        results = solve(m, load_solutions=False)
        assert results.solver.termination_condition == Ending.infeasible
        assert culprit in results.solver.message


def test_integers_are_refused_by_name_wherever_they_appear():
    m = blend()
    m.k = pe.Var(["both", "row", "cost", "linear"], domain=pe.Integers, initialize=1)
    m.on = pe.Var(domain=pe.Binary, initialize=1)
    m.use = pe.Constraint(expr=m.k["both"] ** 2 + m.k["row"] ** 2 + m.k["linear"] + m.on <= 9)
    m.cost.expr += m.k["both"] ** 2 + m.k["cost"] ** 2
    with pytest.raises(ValueError, match=r"integer: k\[both], k\[row], k\[cost], on, k\[linear]\."):
        solve(m)
    m.k.fix(), m.on.fix()
    pe.assert_optimal_termination(solve(m))
