"""Read the numbers of a call, in the forms that `casadi.nlpsol` takes."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from trsqp_casadi._problem import Limits, Vector

# The inputs in CasADi's order, with their defaults.
INPUTS = {
    "x0": 0.0,
    "p": 0.0,
    "lbx": -np.inf,
    "ubx": np.inf,
    "lbg": -np.inf,
    "ubg": np.inf,
    "lam_x0": 0.0,
    "lam_g0": 0.0,
}


def read_input(name: str, value: Any, sparsity: ca.Sparsity) -> Vector:
    """The nonzeros of an input. One number stands for all, and an empty one for the default."""
    array = _numbers(name, INPUTS[name] if value is None else value)
    if array.size <= 1:
        return np.full(sparsity.nnz(), array.item() if array.size else INPUTS[name])
    shape = sparsity.shape
    is_vector = array.size == max(array.shape) == sparsity.numel()
    if array.shape != shape and not is_vector:
        raise ValueError(f"{name} has shape {array.shape}; it must be a number or {shape}")
    entries = array.ravel(order="F")
    return entries if sparsity.is_dense() else entries[sparsity.find()]


def _numbers(name: str, value: Any) -> np.ndarray:
    if isinstance(value, ca.SX | ca.MX):
        raise TypeError(f"{name} is symbolic; trsqp takes numbers, and cannot be part of a graph")
    if isinstance(value, np.ndarray | float | int):
        return np.asarray(value, float)
    if isinstance(value, list) and set(map(type, value)) <= {float, int}:
        return np.array(value, float)
    try:
        return (value if isinstance(value, ca.DM) else ca.DM(value)).full()
    except NotImplementedError:  # CasADi's way to say that no overload fits
        raise TypeError(f"{name} is {value!r}; it must be a number, a vector or a DM") from None


def checked_limits(limits: Limits, name: Callable[[int], str]) -> Limits:
    lower, upper = limits
    if not (is_valid := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        i = int(np.argmin(is_valid))
        raise ValueError(f"{name(i)} has the limits ({lower[i]}, {upper[i]}), which nothing meets")
    return lower, upper
