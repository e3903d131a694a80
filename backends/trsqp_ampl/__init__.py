"""AMPL's `.nl` files, and the `trsqp` command that solves them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trsqp_ampl._solve import Solution, solve

__all__ = ["Solution", "solve"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: Pyomo asks the command for its version before every solve.
    if name not in __all__:
        raise AttributeError(f"module 'trsqp_ampl' has no attribute {name!r}")
    return getattr(importlib.import_module("trsqp_ampl._solve"), name)
