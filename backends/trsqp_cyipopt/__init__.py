"""cyipopt's interface, with trsqp behind it. It needs neither cyipopt nor IPOPT."""

from trsqp_cyipopt._callbacks import CyIpoptEvaluationError
from trsqp_cyipopt._minimize import minimize_ipopt
from trsqp_cyipopt._problem import Problem
from trsqp_cyipopt._replace import replace_ipopt

__all__ = ["CyIpoptEvaluationError", "Problem", "minimize_ipopt", "replace_ipopt"]
