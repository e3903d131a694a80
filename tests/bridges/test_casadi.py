"""`nlpsol` beside the IPOPT that comes with CasADi."""

import contextlib
import pickle
import signal

import casadi as ca
import numpy as np
import pytest
from casadi import tools
from numpy.testing import assert_allclose

import trsqp
import trsqp_ipopt
from bridges.models import blend
from trsqp_casadi import nlpsol

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
SYMBOLS = pytest.mark.parametrize("symbol", [ca.SX, ca.MX])


def agrees(nlp, options=None, **inputs):
    ours, theirs = nlpsol("ours", nlp, options), ca.nlpsol("theirs", "ipopt", nlp, QUIET)
    found, expected = ours(**inputs), theirs(**inputs)
    assert ours.stats()["return_status"] == theirs.stats()["return_status"] == "Solve_Succeeded"
    assert set(found) == set(expected)
    for name, value in expected.items():
        assert found[name].numel() == value.numel(), name
        if value.numel():
            assert_allclose(found[name].full(), value.full(), atol=2e-5, err_msg=name)
    return ours


def tank(symbol=ca.SX):
    """An equality, an inequality on each side, and parameters in both f and g."""
    x, p = symbol.sym("x", 4), symbol.sym("p", 2)
    f = ca.sumsqr(x - ca.DM([3, -2, 1, 5])) + p[0] * x[0] * x[1]
    g = ca.vertcat(ca.sumsqr(x) - p[1], x[0] * x[2], ca.exp(x[1]), x[3])
    inputs = {
        "x0": [1, 0, 0.2, 1],
        "p": [0.3, 9],
        "lbg": [0, -ca.inf, 0.6, -1e20],
        "ubg": [0, 0.5, ca.inf, 1e20],
        "lbx": -5,
        "ubx": [5, 5, 5, 2],
    }
    return {"x": x, "p": p, "f": f, "g": g}, inputs


@SYMBOLS
@pytest.mark.parametrize(
    "options", [None, {"expand": True}, {"ipopt.hessian_approximation": "limited-memory"}]
)
def test_every_output_is_ipopts(symbol, options):
    nlp, inputs = tank(symbol)
    solver = agrees(nlp, options, **inputs)
    assert (solver.stats()["n_call_nlp_hess_l"] == 0) == ("limited" in str(options))


@SYMBOLS
def test_parts_of_a_model_may_be_missing_or_sparse(symbol):
    x, p = symbol.sym("x", 2), symbol.sym("p", 2, 3)
    agrees({"x": x, "f": ca.sumsqr(x - 1)}, lbx=[2, -3], ubx=[2, 3])
    agrees({"x": x, "g": x**3 - ca.DM([8, 1])}, x0=1.5, lbg=0, ubg=0)
    agrees({"x": x, "p": p, "f": ca.sumsqr(p - ca.repmat(x, 1, 3))}, p=np.eye(2, 3))
    hollow = ca.vertcat(x[0], symbol(1, 1))
    found = nlpsol("s", {"x": x, "f": ca.sumsqr(x), "g": hollow})(lbg=[1, -1], ubg=4)
    assert_allclose(found["g"].full(), [[1], [0]], atol=1e-6)


def test_a_model_may_be_a_function_or_hold_structures():
    nlp, inputs = tank()
    agrees(ca.Function("nlp", nlp, ["x", "p"], ["f", "g"]), **inputs)
    w = tools.struct_symSX(["a", tools.entry("b", shape=2)])
    lower = w(-ca.inf)
    lower["b"] = 2
    agrees({"x": w, "f": ca.sumsqr(w.cat - 1)}, x0=w(3), lbx=lower)


@SYMBOLS
def test_with_no_variable_the_rows_decide(symbol):
    p = symbol.sym("p")
    solver = nlpsol("s", {"x": symbol.sym("x", 0), "p": p, "f": p**2, "g": p})
    assert float(solver(p=2, ubg=3)["f"]) == 4 and solver.stats()["success"]
    solver(p=4, ubg=3)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"


def test_a_model_may_be_a_builder(tmp_path):
    blend().write(path := str(tmp_path / "blend.nl"))
    nlp = ca.NlpBuilder()
    nlp.import_nl(path)
    agrees(nlp, x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)


def test_the_forms_of_a_call():
    nlp, inputs = tank()
    solver = nlpsol("s", nlp)
    expected = solver(**inputs)["x"].full()
    for form in (np.array, ca.DM, lambda v: ca.DM(v).T):
        assert_allclose(solver.call({k: form(v) for k, v in inputs.items()})["x"].full(), expected)
    ordered = solver(*(inputs[k] for k in ("x0", "p", "lbx", "ubx", "lbg", "ubg")), [], 0)
    listed = solver.call([inputs.get(name, ca.DM()) for name in ca.nlpsol_in()])
    assert isinstance(listed, list) and np.allclose(listed[0].full(), expected)
    assert len(ordered) == 6 and np.allclose(ordered[0].full(), expected)


@SYMBOLS
def test_a_solver_can_be_sent_to_another_process(symbol):
    nlp, inputs = tank(symbol)
    solver = nlpsol("tank", nlp)
    expected = solver(**inputs)["x"].full()
    sent = pickle.loads(pickle.dumps(solver))
    assert sent.name() == "tank" and (sent(**inputs)["x"].full() == expected).all()


def test_a_dense_row_beside_a_dense_column():
    x, end = ca.SX.sym("x", 40), ca.SX.sym("end")
    g = ca.vertcat(x[1:20] - x[:19] - end / 40, end * ca.sumsqr(x), x[20:] - x[19:-1] - end / 40)
    limit = np.r_[np.zeros(19), 30, np.zeros(20)]
    agrees({"x": ca.vertcat(x, end), "f": -x[-1], "g": g}, x0=0.8, lbg=limit, ubg=limit, lbx=0.1)


def test_the_last_multipliers_warm_the_next_call():
    nlp, inputs = tank()
    solver = nlpsol("s", nlp)
    last = solver(**inputs)
    inputs |= {"x0": last["x"], "p": [0.3, 9.1]}
    warm = solver(**inputs, lam_x0=last["lam_x"], lam_g0=last["lam_g"])
    effort = solver.stats()["iter_count"]
    assert_allclose(warm["x"].full(), solver(**inputs)["x"].full(), atol=1e-6)
    assert effort < solver.stats()["iter_count"]


def test_multipliers_from_elsewhere_warm_the_first_call():
    nlp, inputs = tank()
    theirs = ca.nlpsol("theirs", "ipopt", nlp, QUIET)(**inputs)
    inputs |= {"x0": theirs["x"], "p": [0.3, 9.01]}
    warm = agrees(nlp, **inputs, lam_x0=theirs["lam_x"], lam_g0=theirs["lam_g"])
    assert warm.stats()["iter_count"] < agrees(nlp, **inputs).stats()["iter_count"]
    with pytest.raises(ValueError, match="not finite"):
        warm(**inputs, lam_g0=np.nan)


def test_stats_have_the_keys_that_scripts_read():
    nlp, inputs = tank()
    theirs = ca.nlpsol("theirs", "ipopt", nlp, QUIET | {"record_time": True})
    theirs(**inputs)
    stats = agrees(nlp, **inputs).stats()
    assert [key for key in theirs.stats() if key not in stats and "callback" not in key] == []
    assert len(stats["iterations"]["obj"]) == stats["iter_count"] + 1


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"ipopt": {"max_iter": 1}}, "Maximum_Iterations_Exceeded"),
        ({"ipopt.max_wall_time": 1e-9}, "Maximum_WallTime_Exceeded"),
        ({"max_cpu_time": 1e-9}, "Maximum_CpuTime_Exceeded"),
        (trsqp.Options(max_iterations=1), "Maximum_Iterations_Exceeded"),
    ],
)
def test_limits(options, status):
    nlp, inputs = tank()
    solver = nlpsol("s", nlp, options)
    solver(**inputs)
    assert solver.stats()["return_status"] == status and not solver.stats()["success"]


def test_tolerances():
    x = ca.SX.sym("x")

    def error(nlp, **options):
        return abs(float(nlpsol("s", nlp, {"ipopt": options})(x0=1, lbg=0, ubg=0)["x"]))

    flat, root = {"x": x, "f": x**4}, {"x": x, "g": x**2}
    assert error(flat, tol=1e-14) < 1e-4 and error(root, tol=1e-14) <= 1e-7
    options = trsqp_ipopt.read_options({"tol": 1e-2, "constr_viol_tol": 1e-3}).options
    assert (options.optimality_tol, options.feasibility_tol) == (1e-2, 1e-3)


def test_other_options_get_one_warning():
    options = {
        "ipopt": {"linear_solver": "ma57", "sb": "yes", "mu_strategy": "adaptive"},
        "ipopt.mu_init": 1,
        "verbose_init": 1,
    }
    with pytest.warns(UserWarning, match="linear_solver, mu_init, verbose_init$") as caught:
        nlpsol("s", tank()[0], options)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(("level", "has_message", "has_table"), [(0, 0, 0), (3, 1, 0), (5, 1, 1)])
def test_print_level(level, has_message, has_table, capsys):
    nlp, inputs = tank()
    nlpsol("s", nlp, {"ipopt": {"print_level": level}})(**inputs)
    printed = capsys.readouterr().out
    assert (printed.count("passed"), printed.count("radius")) == (has_message, has_table)


def test_an_infeasible_model_names_its_conflict_and_nothing_else():
    a, b, c = (ca.SX.sym(name) for name in ("flour", "sugar", "salt"))
    nlp = {"x": ca.vertcat(a, b, c), "f": c**2, "g": ca.vertcat(c + a, a + b, 2 * b)}
    solver = nlpsol("s", nlp, {"error_on_fail": True})
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        solver(lbg=[0, 10, -ca.inf], ubg=[50, ca.inf, 6], lbx=-40, ubx=[4, 99, 99])
    conflict = solver.stats()["message"].partition("In conflict:")[2]
    assert "g[1]" in conflict and "g[2]" in conflict and "flour <= 4" in conflict
    assert "g[0]" not in conflict and "sugar" not in conflict and "salt" not in conflict


class Logarithm(ca.Callback):
    """A black box that raises outside its domain."""

    def __init__(self):
        ca.Callback.__init__(self)
        self.construct("logarithm", {"enable_fd": True})

    def eval(self, arguments):
        if arguments[0] <= 0:
            raise ValueError("out of range")
        return [ca.log(arguments[0])]


def test_a_failed_evaluation_is_an_undefined_point():
    x, logarithm = ca.MX.sym("x"), Logarithm()
    options = {"hessian_approximation": "limited-memory", "initial_radius": 50.0}
    solver = nlpsol("s", {"x": x, "f": 20 * x - logarithm(x)}, options)
    assert float(solver(x0=3)["x"]) == pytest.approx(0.05, rel=1e-4)
    solver(x0=-1)
    assert solver.stats()["return_status"] == "Invalid_Number_Detected"
    assert "out of range" in solver.stats()["message"]


def test_ctrl_c_is_no_failed_evaluation():
    class Slow(Logarithm):
        def eval(self, arguments):
            if arguments[0] < 1:
                with contextlib.suppress(KeyboardInterrupt):  # as an integrator does
                    signal.raise_signal(signal.SIGINT)
                raise ValueError("failed")
            return super().eval(arguments)

    x, slow = ca.MX.sym("x"), Slow()
    options = {"hessian_approximation": "limited-memory", "x_scale": 1}
    solver = nlpsol("s", {"x": x, "f": 20 * x - slow(x)}, options)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solver(x0=30)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert solver.stats()["return_status"] == "User_Requested_Stop" and solver.result.x >= 1


def test_shooting_through_an_integrator():
    state, rate = ca.SX.sym("state"), ca.SX.sym("rate")
    tight = {"abstol": 1e-12, "reltol": 1e-12}
    flow = ca.integrator(
        "flow", "cvodes", {"x": state, "p": rate, "ode": -rate * state}, 0, 1, tight
    )
    k = ca.MX.sym("k")
    found = nlpsol("s", {"x": k, "f": k**2, "g": flow(x0=1, p=k)["xf"]})(x0=1, ubg=0.25)
    assert float(found["x"]) == pytest.approx(np.log(4), rel=1e-6)


class Watcher(ca.Callback):
    """It wants the outputs whose sizes it is given, and asks to stop at its call `last`."""

    def __init__(self, sizes, last=None):
        ca.Callback.__init__(self)
        self.sizes, self.last, self.seen = sizes, last, []
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i):
        size = self.sizes.get(ca.nlpsol_out(i))
        return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

    def eval(self, arguments):
        self.seen.append(dict(zip(ca.nlpsol_out(), arguments, strict=True)))
        return [len(self.seen) == self.last]


@pytest.mark.parametrize("more", [{}, {"x": 4, "g": 4, "lam_x": 4, "lam_g": 4, "lam_p": 2}])
@pytest.mark.parametrize("step", [1, 2])
def test_an_iteration_callback_sees_the_outputs_and_may_stop(more, step):
    (nlp, inputs), watcher = tank(), Watcher({"f": 1} | more, last=2)
    solver = nlpsol("s", nlp, {"iteration_callback": watcher, "iteration_callback_step": step})
    assert float(solver(**inputs)["f"]) == float(watcher.seen[1]["f"])
    assert solver.stats()["return_status"] == "User_Requested_Stop"
    assert solver.stats()["iter_count"] == step


@SYMBOLS
@pytest.mark.parametrize("sense", [1, -1])
def test_simple_bounds_keep_their_rows_multipliers(symbol, sense):
    x, p = symbol.sym("x", 5), symbol.sym("p", 2)
    f = sense * ca.sumsqr(x - ca.DM([9, -9, 9, 9, 9]))
    g = ca.vertcat(p[0] * x[0] + 1, x[0], 2 * x[1] - p[0], x[2] ** 2, 3 * x[3], x[4], p[1] * x[1])
    limits = {"lbg": [-3, -9, 0, -9, 6, -9, -1], "ubg": [9, 7, 9, 4, 6, 5, 1], "ubx": [9] * 4 + [1]}
    nlp, inputs = {"x": x, "p": p, "f": f, "g": g}, {"x0": 1, "p": [-2, 0], **limits}
    solver = nlpsol("s", nlp, {"detect_simple_bounds": True, "obj_scaling_factor": sense})
    theirs = ca.nlpsol("s", "ipopt", nlp, QUIET | {"ipopt.obj_scaling_factor": float(sense)})
    expected = theirs(**inputs)
    for duals in ({"lam_g0": 1.1 * expected["lam_g"], "lam_x0": expected["lam_x"]}, {}):
        for name, value in solver(**inputs, **duals).items():
            assert_allclose(value.full(), expected[name].full(), atol=2e-5, err_msg=name)


def test_no_function_is_evaluated_beyond_a_simple_bound(capfd):
    x, logarithm = ca.MX.sym("x"), Logarithm()
    nlp = {"x": x, "f": x, "g": ca.vertcat(logarithm(x), 2 * x - 1)}
    options = {"detect_simple_bounds": True, "hessian_approximation": "limited-memory"}
    found = nlpsol("s", nlp, options | {"error_on_fail": True})(x0=-3, lbg=[1, 0])
    assert float(found["x"]) == pytest.approx(np.e, rel=1e-5) and capfd.readouterr() == ("", "")


def test_simple_bounds_that_cross_or_jump_stay_rows():
    x, options = ca.SX.sym("x"), {"detect_simple_bounds": True}
    solver = nlpsol("s", {"x": x, "f": x**2, "g": ca.vertcat(x, 2 * x)}, options)
    solver(lbg=[2, -9], ubg=[9, 1])
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    solver = nlpsol("s", {"x": x, "f": (x - 4) ** 2, "g": x + (x > 1)}, options)
    assert float(solver(x0=2, ubg=3.5)["x"]) == pytest.approx(2.5)
    assert float(nlpsol("s", {"x": x, "f": (x - 4) ** 2}, options)()["x"]) == pytest.approx(4)


@pytest.fixture
def posed(monkeypatch):
    """The problems that the solver is given."""
    problems, init = [], trsqp.Solver.__init__

    def record(solver, problem, **more):
        problems.append(problem)
        init(solver, problem, **more)

    monkeypatch.setattr(trsqp.Solver, "__init__", record)
    return problems


@SYMBOLS
def test_the_solver_learns_the_names_and_the_linear_rows(symbol, posed):
    x, p = symbol.sym("x", 2), symbol.sym("p")
    g = ca.vertcat(x[0] * ca.sin(p) + x[1], x[0] * x[1], p, ca.fabs(x[0]), ca.fmax(x[0], x[1]))
    nlpsol("s", {"x": x, "p": p, "f": ca.sumsqr(x), "g": g}, variable_name="ab".__getitem__)(x0=1)
    assert posed[0].linear_rows.tolist() == [True, False, True, False, False]
    assert (list(posed[0].names[0]), posed[0].names[1][-1]) == (["a", "b"], "g[4]")
    assert posed[0].exact_derivatives
    v = ca.SX.sym("v")
    nlpsol("s", {"x": x, "g": ca.Function("double", [v], [2 * v]).map(2)(x.T)})(ubg=1)
    assert posed[1].linear_rows.all()


@SYMBOLS
@pytest.mark.parametrize(
    "jump",
    [ca.floor, ca.sign, lambda v: v > 1, lambda v: ca.fmod(v, 2), lambda v: ca.if_else(v, 1, 2)],
)
def test_a_row_with_a_jump_is_not_linear(symbol, jump, posed):
    x, v = symbol.sym("x", 2), ca.SX.sym("v")
    for term in (jump(x[0]), ca.sum2(ca.Function("jump", [v], [jump(v)]).map(2)(x.T))):
        nlpsol("s", {"x": x, "f": ca.sumsqr(x), "g": x[1] + term}, {"max_iter": 0})()
        assert not posed[-1].linear_rows.any()


@SYMBOLS
def test_a_dense_hessian(symbol):
    x, mix = symbol.sym("x", 60), np.random.default_rng(0).normal(size=(3, 60))
    nlp = {"x": x, "f": ca.sumsqr(mix @ x - 1) + ca.sumsqr(x), "g": ca.sum1(x)}
    assert agrees(nlp, lbg=1, ubg=1).stats()["iter_count"] < 10


@SYMBOLS
def test_given_derivatives_take_the_place_of_the_models(symbol, posed):
    (nlp, inputs), (other, _) = tank(), tank(symbol)
    theirs = ca.nlpsol("theirs", "ipopt", other, QUIET)
    names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
    given = {option: theirs.get_function(name) for option, name in names.items()}
    exact, supplied = agrees(nlp, **inputs), agrees(nlp, given, **inputs)
    assert supplied.stats()["iter_count"] <= exact.stats()["iter_count"] + 2
    assert not posed[-1].exact_derivatives
    x, p = symbol.sym("x"), symbol.sym("p", 0)
    tilted = ca.Function("tilted", [x, p], [x**2, 2 * x + 1])
    solver = nlpsol("s", {"x": x, "f": x**2}, {"grad_f": tilted, "max_iter": 0})
    solver(x0=3)
    assert solver.result.gradient == pytest.approx([7])


X = ca.SX.sym("x", 2)
BOWL = {"x": X, "f": ca.sumsqr(X)}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: nlpsol("s", "ipopt", BOWL), "Leave out the solver's name"),
        (lambda: nlpsol("s", BOWL | {"h": X}), "may have p, f and g"),
        (lambda: nlpsol("s", {"x": X, "f": X}), "one number"),
        (lambda: nlpsol("s", {"x": X, "g": X @ X.T}), "must be a vector"),
        (lambda: nlpsol("s", {"x": ca.SX.sym("m", 2, 2)}), "dense vector"),
        (lambda: nlpsol("s", BOWL, {"discrete": [False, True]}), "integer: x_1"),
        (lambda: nlpsol("s", BOWL, {"jac_g": ca.Function("j", [X], [X])}), "take 2 inputs"),
        (lambda: nlpsol("s", BOWL, {"grad_f": abs}), "must be a casadi.Function"),
        (lambda: nlpsol("s", BOWL, {"cache": {"nlp_f": ca.Function()}}), "cache must"),
        (lambda: nlpsol("s", BOWL, {"tol": -1}), "tol=-1 must be a positive"),
        (lambda: nlpsol("s", BOWL, {"max_iter": 2.5}), "whole number"),
        (lambda: nlpsol("s", BOWL, {"hessian_approximation": "lbfgs"}), "'limited-memory'"),
        (lambda: nlpsol("s", BOWL)(x_0=1), "'x_0' is not an input"),
        (lambda: nlpsol("s", BOWL)([1, 2]), "by name"),
        (lambda: nlpsol("s", BOWL)(x0=[1, 2, 3]), "x0 has shape"),
        (lambda: nlpsol("s", BOWL)(x0="one"), "must be a number"),
        (lambda: nlpsol("s", BOWL)(x0=ca.MX.sym("z", 2)), "symbolic"),
        (lambda: nlpsol("s", BOWL)(lbx=[0, 3], ubx=2), "x_1 has the limits"),
        (lambda: nlpsol("s", BOWL).stats(), "before its first call"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        mistake()
