"""Constrained nonlinear optimisation by trust-region SQP."""

from trsqp._driver.record import Iteration
from trsqp._driver.result import Result
from trsqp._driver.solver import Solver, solve
from trsqp._driver.state import State
from trsqp._driver.status import Status
from trsqp._linalg.operator import Operator
from trsqp._options import Options
from trsqp._problem.derivative_check import check_derivatives
from trsqp._problem.protocol import Problem, SecondOrderProblem
from trsqp._scipy.minimize import minimize, scipy_method

__all__ = [
    "Iteration",
    "Operator",
    "Options",
    "Problem",
    "Result",
    "SecondOrderProblem",
    "Solver",
    "State",
    "Status",
    "check_derivatives",
    "minimize",
    "scipy_method",
    "solve",
]
