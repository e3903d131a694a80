"""trsqp as OpenMDAO's driver."""

import numpy as np
import openmdao.api as om
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import trsqp
from trsqp_openmdao import Driver


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def problems(monkeypatch):
    """Those that reach the solver."""
    found, solve = [], trsqp.solve
    monkeypatch.setattr(trsqp, "solve", lambda p, *a, **k: found.append(p) or solve(p, *a, **k))
    return found


def problem_of(component, **options):
    problem = om.Problem(reports=False, driver=Driver(**{"disp": False} | options))
    problem.model.add_subsystem("part", component, promotes=["*"])
    return problem


def disc(variable=None, row=None, objective=None, **options):
    """The point of a disc that is nearest to (3, 4), with x[0] at most 0.5: (0.5, 0.866)."""
    equations = ["f = (x[0] - 3)**2 + (x[1] - 4)**2", "r = x[0]**2 + x[1]**2", "s = x[0] - x[1]"]
    problem = problem_of(om.ExecComp(equations, x=np.full(2, 0.1), do_coloring=False), **options)
    problem.model.add_design_var("x", **{"upper": np.array([0.5, 9.0])} | (variable or {}))
    problem.model.add_constraint("r", **{"upper": 1} | (row or {}))
    problem.model.add_objective("f", **objective or {})
    return problem


ANSWER = [0.5, 0.75**0.5]


def solved(problem, **setup):
    problem.setup(**setup)
    result = problem.run_driver()
    assert result.success and result.exit_status == "SUCCESS", problem.driver.message
    return problem


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize(
    "scaling",
    [{}, {"ref": 1e3, "ref0": -7.0}, {"scaler": -2.0, "adder": 0.3}, {"scaler": 1e-4}],
    ids=str,
)
def test_the_answer_does_not_depend_on_the_scaling(scaling, mode):
    problem = solved(disc(scaling, scaling, {"ref": 50.0}), mode=mode)
    assert_allclose(problem["x"], ANSWER, atol=1e-5)
    assert problem["x"][0] <= 0.5
    assert_allclose(problem["r"], problem["x"] @ problem["x"], rtol=1e-14)  # it ran there


def test_an_autoscaler():
    problem = disc({"lower": -2.0})
    problem.driver.autoscaler = om.BoundsAutoscaler()
    assert_allclose(solved(problem)["x"], ANSWER, atol=1e-5)


def test_a_negative_scaler_maximises():
    problem = solved(disc({"upper": None}, {"upper": None, "equals": 1}, {"scaler": -1}))
    assert_allclose(problem["x"], [-0.6, -0.8], atol=1e-5)


def test_the_bounds_of_other_optimizers_count_as_none(problems):
    solved(disc({"lower": -1e20, "ref": 1e3}, {"lower": -1e30}))
    assert np.isinf([*problems[0].bounds[0], *problems[0].constraint_bounds[0]]).all()


def test_units_indices_and_aliases(problems):
    lengths = {"shape": 3, "units": "m"}
    equations = ["f = sum((x - 5)**2)", "y = 2*x"]
    problem = problem_of(om.ExecComp(equations, x=lengths, y=lengths, do_coloring=False))
    problem.model.add_design_var("x", indices=[0, -1], units="cm")
    problem.model.add_constraint("y", indices=[0], upper=400, units="cm")
    problem.model.add_constraint("y", indices=[2], equals=0.006, units="km", alias="last")
    problem.model.add_objective("f")
    assert_allclose(solved(problem)["x"], [2, 1, 3], atol=1e-5)
    assert problems[0].names == (["x[0]", "x[2]"], ["y[0]", "last[2]"])


@pytest.mark.parametrize("is_differenced", [False, True])
def test_linear_rows_are_differentiated_once(problems, is_differenced):
    problem = disc(singular_jac_behavior="ignore")
    problem.model.add_constraint("s", equals=-0.2, linear=True)
    problem.model.add_constraint("x", indices=[1], lower=0)
    if is_differenced:
        problem.model.approx_totals(form="central")
    assert_allclose(solved(problem)["x"], [0.5, 0.7], atol=1e-5)
    assert list(problems[0].linear_rows) == [name == "s" for name in problems[0].names[1]]
    assert problem.driver.result.deriv_evals <= problem.driver.trsqp_result.njev + 1


def test_a_curved_row_that_is_declared_linear_is_no_success():
    problem = disc(row={"linear": True}).setup()
    assert not problem.run_driver().success
    assert problem.driver.message.startswith("r: declared with linear=True")


def test_coloured_totals_reach_the_solver_as_a_sparse_matrix(problems):
    size = 120
    targets = np.linspace(1, 3, size)
    rows = om.ExecComp("g = x**2 + y**2", has_diag_partials=True, shape=size)
    problem = problem_of(rows)
    cost = om.ExecComp("f = -sum(t*x + y)", x=np.ones(size), y=np.ones(size), t=targets)
    problem.model.add_subsystem("cost", cost, promotes=["*"])
    problem.model.add_design_var("x")
    problem.model.add_design_var("y")
    problem.model.add_constraint("g", upper=1)
    problem.model.add_objective("f")
    problem.driver.declare_coloring(show_summary=False)
    assert_allclose(solved(problem)["x"], targets / np.hypot(targets, 1), atol=1e-4)
    assert problem.driver._total_jac.simul_coloring.total_solves() <= 3
    jacobian = problems[0].jacobian(problem.driver.trsqp_result.x)
    assert sparse.issparse(jacobian) and jacobian.nnz == 2 * size


def test_a_recorder_gets_each_run_and_the_answer_last():
    problem = disc({"ref": 10.0})
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.driver.recording_options["record_derivatives"] = True
    solved(problem).cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert len(cases) == problem.driver.result.model_evals == problem.driver.result.iter_count
    assert_allclose([cases[0]["x"], cases[-1]["x"]], [[0.1, 0.1], problem["x"]])
    assert any(case.derivatives is not None for case in cases)


class Fragile(om.ExplicitComponent):
    """Beyond x = 3.2 it fails, and leaves NaN in the state from which its next run starts."""

    error = om.AnalysisError
    failures = 0

    def setup(self):
        self.add_input("x", -20.0)
        self.add_output("f")
        self.declare_partials("f", "x")

    def compute(self, inputs, outputs):
        if inputs["x"] > 3.2:
            outputs["f"], self.failures = np.nan, self.failures + 1
            raise self.error("no convergence")
        outputs["f"] = 0 * outputs["f"] + np.hypot(1, 5 * (inputs["x"] - 3))

    def compute_partials(self, inputs, partials):
        partials["f", "x"] = 25 * (inputs["x"] - 3) / np.hypot(1, 5 * (inputs["x"] - 3))


def fragile():
    problem = problem_of(Fragile())
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    return problem


def test_a_failed_analysis_is_a_step_too_far():
    problem = solved(fragile())
    assert_allclose(problem["x"], 3, atol=1e-5)
    assert problem.model.part.failures


def test_an_analysis_that_fails_at_the_start_is_reported(capsys):
    problem = fragile().setup()
    problem["x"] = 1e3
    assert not problem.run_driver().success
    assert "no convergence" in capsys.readouterr().out


def implicit(equation):
    """u solves l(u) = x by Newton's method, and should be 20."""
    problem = problem_of(om.ExecComp("f = (u - 20)**2"))
    group = om.Group()
    group.add_subsystem("left", om.ExecComp(equation), promotes=["*"])
    balance = om.BalanceComp("u", lhs_name="l", rhs_name="x", val=0.0, normalize=False)
    group.add_subsystem("balance", balance, promotes=["*"])
    group.nonlinear_solver = om.NewtonSolver(
        solve_subsystems=True, err_on_non_converge=True, iprint=-1, maxiter=30
    )
    group.linear_solver = om.DirectSolver()
    problem.model.add_subsystem("group", group, promotes=["*"])
    problem.model.options["auto_order"] = True
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    return problem


@pytest.mark.filterwarnings("ignore:The following groups have a nonlinear solver")
def test_a_singular_matrix_is_a_step_too_far_but_at_the_start_a_mistake():
    assert_allclose(solved(implicit("l = arctan(u)"))["u"], 20, rtol=1e-4)
    with pytest.raises(RuntimeError, match="Singular"):
        solved(implicit("l = 1 + 0*u"))


def test_other_errors_are_raised():
    problem = fragile().setup()
    problem.model.part.error = KeyError
    with pytest.raises(KeyError, match="no convergence"):
        problem.run_driver()


@pytest.mark.filterwarnings("ignore:The top level group has a nonlinear solver")
def test_a_coupled_model_solved_twice():
    from openmdao.test_suite.components.sellar_feature import SellarMDA

    problem = om.Problem(SellarMDA(), Driver(disp=False), reports=False)
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_design_var("z", lower=np.array([-10.0, 0]), upper=10)
    problem.model.add_constraint("con1", upper=0)
    problem.model.add_constraint("con2", upper=0)
    problem.model.add_objective("obj")
    problem.model.linear_solver = om.DirectSolver()
    problem.setup()
    for start in ([5.0, 2.0], [3.0, 1.0]):
        problem["z"] = start
        assert problem.run_driver().success
        assert_allclose(problem["obj"], 3.18339395, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"maxiter": 1}, {}),
        ({}, {"maxiter": 1}),
        ({}, {"MAXIT": 1}),
        ({}, {"max_iterations": 1}),
        ({"optimizer": "IPOPT"}, {"max_iter": 1}),
    ],
)
def test_a_limit_on_iterations(options, settings):
    problem = disc(**options).setup()
    problem.driver.opt_settings.update(settings)
    assert problem.run_driver().exit_status == "FAIL" and problem.driver.fail
    assert problem.driver.trsqp_result.status == trsqp.Status.ITERATION_LIMIT
    assert_allclose(problem["x"], problem.driver.trsqp_result.x)


@pytest.mark.parametrize(("tol", "error"), [(1e-2, 1e-1), (1e-11, 1e-10), (1e-30, 1e-5)])
def test_the_tolerance_of_a_script_for_slsqp(tol, error):
    problem = solved(disc({"upper": None}, optimizer="SLSQP", tol=tol))
    assert_allclose(problem["x"], [0.6, 0.8], rtol=0, atol=error)


def test_the_options_of_a_script_for_ipopt():
    problem = disc({"upper": np.array([-0.9, 9.0])}, optimizer="IPOPT", print_results=False)
    problem.model.set_input_defaults("x", np.array([-0.95, -0.1]))
    problem.driver.opt_settings.update(print_level=0, mu_init=0.1, obj_scaling_factor=-1)
    with pytest.warns(om.DriverWarning, match="ignores these opt_settings: mu_init$"):
        assert_allclose(solved(problem)["x"], [-0.9, -(0.19**0.5)], atol=1e-5)
    problem = disc({"upper": 2.0}, {"upper": 99}, optimizer="IPOPT")
    problem.driver.opt_settings["nlp_upper_bound_inf"] = 2
    assert_allclose(solved(problem)["x"], [3, 4], atol=1e-5)
    problem.driver.opt_settings["jacobian_approximation"] = "finite-difference-values"
    problem["x"] = 0.0
    with pytest.raises(ValueError, match="approx_totals"):
        problem.run_driver()


def test_constraints_in_conflict():
    problem = disc({"lower": np.array([0, 2.0])}, invalid_desvar_behavior="ignore").setup()
    assert not problem.run_driver().success
    assert problem.driver.trsqp_result.status == trsqp.Status.INFEASIBLE


def test_mistakes_are_named():
    problem = disc().setup()
    problem.driver.opt_settings["max_iteration"] = 1
    with pytest.raises(TypeError, match="did you mean 'max_iterations'"):
        problem.run_driver()
    problem = disc()
    problem.model.add_objective("s")
    with pytest.raises(RuntimeError, match="must be one number"):
        solved(problem)
    problem = problem_of(om.ExecComp("f = x**2 + 0*y"), singular_jac_behavior="error")
    problem.model.add_design_var("x")
    problem.model.add_design_var("y")
    problem.model.add_objective("f")
    with pytest.raises(RuntimeError, match="no impact"):
        solved(problem)
