"""trsqp as the driver of an OpenMDAO or Dymos problem."""

try:
    import openmdao as _openmdao  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        "trsqp_openmdao needs OpenMDAO: install the extra, trsqp[openmdao]"
    ) from error

from trsqp_openmdao._driver import Driver

__all__ = ["Driver"]
