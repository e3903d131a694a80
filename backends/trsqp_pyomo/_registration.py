"""The solver's entries in Pyomo's two factories."""

from pyomo.opt import SolverFactory as LegacyFactory
from pyomo.version import version_info

from trsqp_pyomo._legacy import LegacySolver

DESCRIPTION = "Trust-region SQP for smooth nonlinear problems"
NEW_INTERFACE = (6, 10, 1)  # before this release of Pyomo it had other classes


def register() -> None:
    if version_info[:3] >= NEW_INTERFACE:
        from pyomo.contrib.solver.common.factory import SolverFactory

        from trsqp_pyomo._solver import Solver

        SolverFactory.register("trsqp", doc=DESCRIPTION)(Solver)
    # It replaces the wrapper that the new factory has made, which takes no log file or suffixes.
    LegacyFactory.register("trsqp", doc=DESCRIPTION)(LegacySolver)
