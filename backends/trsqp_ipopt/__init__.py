"""IPOPT's options and return statuses, for the fronts that stand in for it."""

from trsqp_ipopt._endings import Ending, ending
from trsqp_ipopt._options import Settings, read_options
from trsqp_ipopt._solve import solve
from trsqp_ipopt._values import read_flag

__all__ = ["Ending", "Settings", "ending", "read_flag", "read_options", "solve"]
