"""`replace_ipopt` for CasADi, used as packages use IPOPT."""

import casadi as ca
import pytest
from casadi import nlpsol as imported_earlier

from bridges.test_casadi import BOWL, QUIET
from trsqp_casadi import NlpSolver, OptiSolution, replace_ipopt

SQP = {"qpsol": "qrqp", "print_time": False}


class Model(ca.Opti):
    """Its objective runs from 1 to 4."""

    def __init__(self):
        super().__init__()
        self.y = self.variable()
        self.minimize(self.y**2)
        self.subject_to(self.bounded(1, self.y, 2))

    def solve(self):
        return super().solve()


def test_only_ipopt_is_replaced_and_only_inside():
    methods = dict(vars(ca.Opti))
    with pytest.raises(ZeroDivisionError), replace_ipopt():
        with replace_ipopt():
            assert isinstance(ca.nlpsol("s", "ipopt", BOWL), NlpSolver)
        solver = imported_earlier("s", "ipopt", BOWL, QUIET)
        assert isinstance(ca.nlpsol("s", "sqpmethod", BOWL, SQP), ca.Function)
        raise ZeroDivisionError
    assert isinstance(solver, NlpSolver) and float(solver(lbx=1)["f"]) == pytest.approx(2)
    assert isinstance(ca.nlpsol("s", "ipopt", BOWL), ca.Function) and vars(ca.Opti) == methods


@pytest.mark.parametrize("is_chosen_inside", [True, False])
@pytest.mark.parametrize(
    ("choice", "kind", "objective"),
    [
        (("ipopt",), OptiSolution, 1),
        (("ipopt", {"ipopt.obj_scaling_factor": -1.0}), OptiSolution, 4),
        (("ipopt", {"expand": True}, {"obj_scaling_factor": -1, "sb": "yes"}), OptiSolution, 4),
        (("sqpmethod", SQP), ca.OptiSol, 1),
    ],
)
def test_a_subclass_of_opti_keeps_its_solvers_options(is_chosen_inside, choice, kind, objective):
    opti = Model()
    with replace_ipopt():
        opti.solver("ipopt", {}, {"max_iter": 0})
    if not is_chosen_inside:
        opti.solver(*choice)
    with replace_ipopt():
        if is_chosen_inside:
            opti.solver(*choice)
        solution = opti.solve()
    assert isinstance(solution, kind) and solution.value(opti.f) == pytest.approx(objective)
    assert isinstance(opti.solve(), ca.OptiSol)


def test_a_limit_raises_unless_it_is_accepted():
    opti, seen = Model(), []
    opti.subject_to(opti.y**3 >= 2)
    opti.callback(seen.append)
    with replace_ipopt():
        opti.solver("ipopt", {"error_on_fail": False}, {"max_iter": 1})
        with pytest.raises(RuntimeError, match="return_status is 'Maximum_Iterations_Exceeded'"):
            opti.solve()
        assert not opti.solve_limited().stats()["success"] and seen == [0, 1, 0, 1]
