"""Importing this makes `SolverFactory("trsqp")` solve Pyomo models in this process."""

try:
    import pyomo.environ as _pyomo  # noqa: F401  (it registers the writer of .nl files)
except ModuleNotFoundError as error:
    raise ImportError("trsqp_pyomo needs Pyomo: install the extra, trsqp[pyomo]") from error

from trsqp_pyomo._registration import register as _register

__all__: list[str] = []

_register()
