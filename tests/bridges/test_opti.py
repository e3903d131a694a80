"""`solve(opti)` beside `opti.solve()` with IPOPT."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trsqp_casadi
from bridges.test_casadi import QUIET, Watcher


@pytest.mark.parametrize("is_scaled", [False, True])
def test_values_and_duals_are_ipopts(is_scaled):
    opti = ca.Opti()
    x, square, level = opti.variable(3), opti.variable(2, 2, "symmetric"), opti.parameter()
    opti.minimize(ca.sumsqr(x - ca.DM([3, -4, 1])) + ca.sumsqr(square - x[2] * ca.DM.eye(2)))
    rows = [x[0] >= level + 3, opti.bounded(-1, x[1:], 7), square[0, 1] * x[0] == 2]
    for row in rows:
        opti.subject_to(row, 10 if is_scaled else 1)
    if is_scaled:
        opti.set_linear_scale(x, 100, 2)
    opti.set_initial(x, [5, 0, 1])
    opti.set_value(level, 1)
    ours = trsqp_casadi.solve(opti)
    assert opti.value(x[0]) == pytest.approx(4)
    opti.solver("ipopt", QUIET)
    theirs = opti.solve()
    for expression in (x, square, opti.f, opti.lam_g, level * x[0], *map(opti.dual, rows)):
        assert_allclose(ours.value(expression), theirs.value(expression), atol=1e-5)
    assert ours.value(x[0] + level, [level == 10]) == pytest.approx(14)


def test_the_setup_is_kept_until_the_model_changes():
    opti = ca.Opti()
    x, floor = opti.variable(), opti.parameter()
    opti.minimize(x**2)
    opti.subject_to(x >= floor)
    answers, setups = [], []
    changes = [
        lambda: opti.set_value(floor, 1),
        lambda: opti.set_value(floor, 2),
        lambda: opti.subject_to(x >= 3),
        lambda: opti.minimize((x - 9) ** 2),
    ]
    for change in changes:
        change()
        answers.append(trsqp_casadi.solve(opti, {"tol": 1e-9}))
        setups.append(opti._trsqp_setup)
        opti.set_initial(answers[-1].value_variables())
    assert [answer.value(x) for answer in answers] == pytest.approx([1, 2, 3, 9])
    assert setups[0] is setups[1] is not setups[2] is not setups[3]


def test_a_failure_raises_and_shows_the_lines_in_conflict():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.subject_to(x[1] <= 5)
    opti.subject_to(ca.sumsqr(x) <= 1)
    opti.subject_to(x >= ca.DM([2, -9]))
    with pytest.raises(RuntimeError, match="In conflict") as caught:
        trsqp_casadi.solve(opti)
    message = str(caught.value)
    assert "sumsqr(x) <= 1)` at test_opti.py:" in message and "[2, -9]))`[0]" in message
    assert "<= 5" not in message and "`[1]" not in message
    assert opti.debug.value(x[0]) == pytest.approx(1.16537, abs=1e-4)  # 2 x³ − x = 2
    assert not trsqp_casadi.solve(opti, {"error_on_fail": False}).stats()["success"]


def test_integers_and_unset_parameters_are_refused():
    opti = ca.Opti()
    crates, price = opti.variable(), opti.parameter()
    opti.minimize((crates - price) ** 2)
    with pytest.raises(RuntimeError, match="unset value"):
        trsqp_casadi.solve(opti)
    opti.set_value(price, 2.5)
    assert trsqp_casadi.solve(opti).value(crates) == pytest.approx(2.5)
    opti.set_domain(crates, "integer")
    with pytest.raises(ValueError, match="integer: `crates"):
        trsqp_casadi.solve(opti)


@pytest.mark.parametrize("options", [{}, {"detect_simple_bounds": True, "expand": True}])
def test_a_model_may_have_no_variable(options):
    opti = ca.Opti()
    side = opti.parameter()
    opti.set_value(side, 3)
    opti.minimize(side**2)
    assert trsqp_casadi.solve(opti, options).value(opti.f) == 9


def test_ctrl_c_leaves_the_point_in_the_model(ctrl_c):
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x - 3) ** 6)
    with pytest.raises(KeyboardInterrupt) as caught:
        trsqp_casadi.solve(opti)
    assert 0 < opti.debug.value(x) == caught.value.result.x[0]


def _clash():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(x**2)
    opti.subject_to(x <= 50)
    opti.subject_to([x >= 2, x**2 <= 1])
    return opti


def test_the_model_tells_of_its_last_solve(capsys):
    opti = _clash()
    solution = trsqp_casadi.solve(opti, {"error_on_fail": False})
    for view in (opti.debug, opti.advanced, solution.opti.debug):
        view.show_infeasibilities(1e-6)
        printed = capsys.readouterr().out
        assert "(viol " in printed and "x >= 2" in printed and "x <= 50" not in printed
        assert view.stats()["message"] == opti.stats()["message"] == solution.stats()["message"]
    assert opti.return_status() == "Infeasible_Problem_Detected"
    opti.solver("ipopt", QUIET, {"max_iter": 0, "print_level": 0})
    opti.solve_limited()
    assert opti.return_status() == opti.debug.return_status() == "Maximum_Iterations_Exceeded"
    opti.debug.show_infeasibilities()
    assert "(viol " in capsys.readouterr().out


def test_the_callback_sees_each_iterate_until_it_is_withdrawn(capfd):
    opti, seen = ca.Opti(), []
    x = opti.variable()
    opti.minimize(ca.cosh(x - 3))
    opti.callback(lambda i: seen.append((i, opti.debug.value(x), opti.stats()["iter_count"])))
    solution = trsqp_casadi.solve(opti)
    numbers, points, counts = zip(*seen, strict=True)
    assert numbers == counts == tuple(range(solution.stats()["iter_count"] + 1))
    assert (points[0], points[-1]) == (0, solution.value(x))
    opti.callback()
    trsqp_casadi.solve(opti)
    assert len(seen) == len(numbers) and capfd.readouterr() == ("", "")


def test_an_error_in_the_callback_stops_the_solve():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.cosh(x - 3))
    opti.callback(lambda i: 1 / (i - 1))
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        with pytest.raises(RuntimeError, match="User_Requested_Stop"):
            trsqp_casadi.solve(opti)
        solution = trsqp_casadi.solve(opti, {"iteration_callback_ignore_errors": True})
    assert solution.value(x) == pytest.approx(3)


def test_options_may_hold_arrays_and_callbacks_and_may_change():
    opti, watcher = ca.Opti(), Watcher({"x": 2})
    x = opti.variable(2)
    opti.minimize(ca.sum1(ca.cosh(x - 3)))
    options = {"x_scale": np.array([1.0, 2.0]), "iteration_callback": watcher}
    for _ in range(2):
        watcher.seen.clear()
        assert_allclose(trsqp_casadi.solve(opti, options).value(x), 3, rtol=1e-6)
        assert_allclose(watcher.seen[-1]["x"].full(), 3, rtol=1e-6)
    setup = opti._trsqp_setup
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        trsqp_casadi.solve(opti, options | {"max_iter": 1})
    assert opti._trsqp_setup is setup


@pytest.mark.parametrize("kind", ["nlp", "conic"])
def test_a_matrix_inequality_is_refused(kind):
    opti = ca.Opti(kind)
    matrix = opti.variable(2, 2)
    opti.minimize(ca.sumsqr(matrix))
    opti.subject_to(matrix >= 1)
    with pytest.raises(RuntimeError, match=r"test_opti.py.*element-wise"):
        trsqp_casadi.solve(opti)
