"""CasADi models, solved where `ipopt` solved them."""

try:
    import casadi as _casadi  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError("trsqp_casadi needs CasADi: install the extra, trsqp[casadi]") from error

from trsqp_casadi._nlpsol import NlpSolver, nlpsol
from trsqp_casadi._opti import OptiSolution, solve
from trsqp_casadi._replace import replace_ipopt

__all__ = ["NlpSolver", "OptiSolution", "nlpsol", "replace_ipopt", "solve"]
