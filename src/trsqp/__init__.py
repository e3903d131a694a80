"""Constrained nonlinear optimisation by trust-region SQP."""

from trsqp._fit import Fit, Fitter, LeastSquares, fit
from trsqp._linalg.operator import Operator
from trsqp._options import Options
from trsqp._problem.derivative_check import check_derivatives
from trsqp._problem.errors import EvaluationError
from trsqp._problem.protocol import Problem, SecondOrderProblem
from trsqp._results.record import Iteration
from trsqp._results.result import Result
from trsqp._results.state import State
from trsqp._scipy.minimize import minimize, scipy_method
from trsqp._solver import Solver, solve
from trsqp._status import Status
from trsqp._verify import verify

__all__ = [
    "EvaluationError",
    "Fit",
    "Fitter",
    "Iteration",
    "LeastSquares",
    "Operator",
    "Options",
    "Problem",
    "Result",
    "SecondOrderProblem",
    "Solver",
    "State",
    "Status",
    "check_derivatives",
    "fit",
    "minimize",
    "scipy_method",
    "solve",
    "verify",
]
