"""`solve(opti)` beside `opti.solve()` with IPOPT."""

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import trsqp_casadi
from bridges.test_casadi import QUIET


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
    assert 1 < opti.debug.value(x[0]) < 2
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


def test_ctrl_c_leaves_the_point_in_the_model(ctrl_c):
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x - 3) ** 6)
    with pytest.raises(KeyboardInterrupt) as caught:
        trsqp_casadi.solve(opti)
    assert 0 < opti.debug.value(x) == caught.value.result.x[0]
