"""Constrained nonlinear optimisation by trust-region SQP."""

from typing import TYPE_CHECKING

from trsqp._fit import Fit, Fitter, LeastSquares, fit
from trsqp._linalg.operator import Operator
from trsqp._multistart import multistart
from trsqp._options import Options
from trsqp._problem.derivative_check import check_derivatives
from trsqp._problem.errors import EvaluationError
from trsqp._problem.protocol import Problem, SecondOrderProblem
from trsqp._results.record import Iteration
from trsqp._results.result import Result
from trsqp._results.state import State
from trsqp._solver import Solver, solve
from trsqp._status import Status
from trsqp._verify import verify

if TYPE_CHECKING:
    from trsqp._scipy.minimize import minimize, scipy_method
else:

    def __getattr__(name: str) -> object:
        """The SciPy front loads on first use, since `scipy.optimize` takes long to import."""
        if name not in ("minimize", "scipy_method"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from trsqp._scipy import minimize as front

        return globals().setdefault(name, getattr(front, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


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
    "multistart",
    "scipy_method",
    "solve",
    "verify",
]
