"""IPOPT's options, beside the IPOPT that comes with CasADi."""

import enum

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import trsqp
import trsqp_ipopt
from trsqp_casadi import nlpsol

X, P = ca.SX.sym("x", 2), ca.SX.sym("p")
NLP = {"x": X, "p": P, "f": ca.sumsqr(X + P * ca.DM([300, -400])), "g": X[1] + X[0] ** 2 / 100}
INPUTS = {"x0": 1, "p": 1, "lbx": [-20, -30], "ubx": [10, 500], "ubg": 200}


def agree(options, inputs=INPUTS, nlp=NLP):
    quiet = {"print_level": 0, "sb": "yes"}
    theirs = ca.nlpsol("s", "ipopt", nlp, {"print_time": False, "ipopt": quiet | options})
    ours = nlpsol("s", nlp, {"ipopt": options})
    found, expected = ours(**inputs), theirs(**inputs)
    assert ours.stats()["success"] and theirs.stats()["success"]
    for name in found:
        assert_allclose(found[name].full(), expected[name].full(), 1e-6, 1e-5, err_msg=name)
    return ours, found


@pytest.mark.parametrize(
    "options",
    [
        {"obj_scaling_factor": -1.0},
        {"obj_scaling_factor": -0.5, "hessian_approximation": "limited-memory"},
        {"obj_scaling_factor": 5.0},
        {"nlp_upper_bound_inf": 200.0},
        {"nlp_lower_bound_inf": -15.0},
        {"bound_relax_factor": 1e-2, "constr_viol_tol": 0.5, "tol": 1e-8},
    ],
)
def test_an_option_that_changes_the_problem_is_obeyed(options):
    agree(options)


def test_a_maximum_warms_the_next_call():
    solver, found = agree({"obj_scaling_factor": -1.0})
    cold = solver.stats()
    assert cold["iterations"]["obj"][-1] == pytest.approx(float(found["f"]))
    again = solver(**INPUTS | {"x0": found["x"]}, lam_x0=found["lam_x"], lam_g0=found["lam_g"])
    assert_allclose(again["lam_x"].full(), found["lam_x"].full(), rtol=1e-5)
    assert solver.stats()["iter_count"] < cold["iter_count"]


def test_a_bound_beyond_the_default_infinity_can_be_real():
    settings = trsqp_ipopt.read_options({"nlp_upper_bound_inf": 1e30})
    lower, upper = settings.bounds(*ca.DM([[-1e20, 1e20], [1e20, 1e20]]).full())
    assert (lower.tolist(), upper.tolist()) == ([-ca.inf, 1e20], [1e20, 1e20])


@pytest.mark.parametrize("name", ["ipopt.opt", "mine.txt"])
def test_the_options_file_takes_precedence(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text("# the maximum\nobj_scaling_factor   -1d0 # here\n\nsb yes\n")
    named = {} if name == "ipopt.opt" else {"option_file_name": name}
    assert trsqp_ipopt.read_options({"obj_scaling_factor": 1} | named).sense == -1
    assert trsqp_ipopt.read_options({"option_file_name": ""}).sense == 1
    agree(named)
    (tmp_path / name).write_text("tol")
    with pytest.raises(ValueError, match=f"{name} must hold pairs"):
        trsqp_ipopt.read_options(named)


@pytest.mark.parametrize(
    "options",
    [
        {"mu_target": 0.1},
        {"obj_scaling_factor": 0},
        {"nlp_upper_bound_inf": "large"},
        {"error_on_fail": "perhaps"},
    ],
)
def test_what_cannot_be_obeyed_is_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.* must be"):
        nlpsol("s", NLP, options)


@pytest.mark.parametrize("no", ["no", "False", "off", 0, False])
def test_no_is_not_true(no, capsys):
    flags = dict.fromkeys(["error_on_fail", "print_time", "verbose", "progress", "jit"], no)
    solver = nlpsol("s", NLP, flags | {"max_iter": 1})
    solver(**INPUTS)
    assert not solver.stats()["success"] and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("limit", ["max_cpu_time", "max_wall_time"])
def test_a_time_out_says_so_once(limit, capsys):
    solver = nlpsol("s", NLP, {limit: 1e-9, "print_level": 5})
    solver(**INPUTS)
    printed = capsys.readouterr().out
    assert solver.result.status is trsqp.Status.TIME_LIMIT
    assert printed.count("time limit") == 1 and "callback" not in printed


def test_only_success_is_reported_as_one():
    unknown = enum.IntEnum("Status", ["NEW"]).NEW
    for status in [*trsqp.Status, unknown]:
        ending = trsqp_ipopt.ending(status)
        is_success = status is trsqp.Status.SUCCESS
        assert (ending.code in (0, 1, 6), ending.ampl_code < 200) == (is_success, is_success)
