import re

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from core.problems import Sphere, problem
from trsqp import Operator, Options, minimize, solve

X0 = np.ones(3)


def solve_with(**replaced):
    p = Sphere()
    vars(p).update(replaced)
    return solve(p, X0)


def minimize_with(**keywords):
    return minimize(np.sum, X0, **keywords)


def pair(x):
    return x[:2]


CASES = {
    "x0[1] is nan": lambda: solve(Sphere(), [0, np.nan, 1]),
    "x0 has shape (3, 1)": lambda: solve(Sphere(), np.ones((3, 1))),
    "x0 has dtype complex128": lambda: minimize(np.sum, [1j, 0]),
    "x0 has dtype float16": lambda: solve(Sphere(), np.ones(3, np.float16)),
    "x0 is 'abc'": lambda: solve(Sphere(), "abc"),
    "has no method objective": lambda: solve(np.sum, X0),
    "the objective has shape (3,)": lambda: solve_with(objective=lambda x: x),
    "the objective is None": lambda: solve_with(objective=lambda x: None),
    "the objective has dtype complex": lambda: solve_with(objective=lambda x: 1j),
    "the gradient has shape (2,); it must have shape (3,)": lambda: solve_with(gradient=pair),
    "constraint vector has shape (3, 3)": lambda: solve_with(constraints=np.diag),
    "(3, 2); it must have shape (2, 3): transpose it": lambda: solve_with(
        constraints=pair, jacobian=lambda x: np.ones((3, 2))
    ),
    "the Hessian has shape (2, 2)": lambda: solve_with(hessian=lambda x, y: np.eye(2)),
    "give rmatvec": lambda: Operator((1, 3), pair),
    "bounds[1] is (2.0, 1.0)": lambda: solve_with(bounds=([0, 2, 0], 1)),
    "bounds[2] is (0.0, nan)": lambda: minimize_with(bounds=Bounds(0, [1, 1, np.nan])),
    "lower side of bounds has shape (2,)": lambda: solve_with(bounds=([0, 0], 1)),
    "constraint_bounds[0] is (1.0, 0.0)": lambda: solve_with(constraint_bounds=(1, 0)),
    "for each of the 3 variables": lambda: minimize_with(bounds=[(0, 1), (0, 1)]),
    "did you mean 'max_iterations'": lambda: Options(max_iteration=5),
    "did you mean 'maxiter'": lambda: minimize_with(options={"maxitr": 5}),
    "hessian='newton'": lambda: Options(hessian="newton"),
    "max_iterations=-1": lambda: Options(max_iterations=-1),
    "optimality_tol=nan": lambda: Options(optimality_tol=np.nan),
    "tol=-1": lambda: minimize_with(tol=-1),
    "pass trsqp.Options": lambda: solve(Sphere(), X0, options={"verbose": True}),
    "hessian='exact' needs": lambda: solve(Sphere(), X0, options=Options(hessian="exact")),
    "callback is 3": lambda: solve(Sphere(), X0, callback=3),
    "pass an earlier trsqp.Result": lambda: solve(Sphere(), X0, warm_start=X0),
    "warm_start has": lambda: solve(Sphere(), X0, warm_start=solve(Sphere(2), [1, 1])),
    "method='Powell'": lambda: minimize_with(method="Powell"),
    "jac of the objective is '5-point'": lambda: minimize_with(jac="5-point"),
    "must return (value, gradient)": lambda: minimize_with(jac=True),
    "constraints[0] has type 'equal'": lambda: minimize_with(
        constraints={"type": "equal", "fun": pair}
    ),
    "must be a LinearConstraint": lambda: minimize_with(constraints=pair),
    "the matrix of constraints[0] has shape (1, 2)": lambda: minimize_with(
        constraints=LinearConstraint([1, 1], 0, 0)
    ),
    "constraints[0][1] is (3.0, 2.0)": lambda: minimize_with(
        constraints=NonlinearConstraint(pair, [0, 3], 2)
    ),
    "the jac of constraints[0] has shape (3, 2)": lambda: minimize_with(
        constraints=NonlinearConstraint(pair, 0, 0, jac=lambda x: np.ones((3, 2)))
    ),
    "finite_diff_jac_sparsity of constraints[0]": lambda: minimize_with(
        constraints=NonlinearConstraint(pair, 0, 0, finite_diff_jac_sparsity=np.eye(2))
    ),
    "keep_feasible=True": lambda: minimize_with(
        constraints=NonlinearConstraint(pair, 2, 3, keep_feasible=True)
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_fault(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        CASES[message]()


def test_constraints_that_change_in_number():
    sizes = iter([1, 2])
    p = problem(np.sum, np.ones_like, lambda x: x[: next(sizes)], lambda x: np.eye(3)[:1])
    with pytest.raises(ValueError, match=re.escape("has shape (2,); it must have shape (1,)")):
        solve(p, X0)
