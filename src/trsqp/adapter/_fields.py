"""The numeric fields of a flat result, which a compiled program can carry and a batch can stack."""

import math
from typing import Any, TypeAlias

import numpy as np

from trsqp._results.result import Result
from trsqp._status import Status

Fields: TypeAlias = dict[str, Any]  # with the variables' `scale`, for the derivative

UNKNOWNS = ("x", "multipliers", "bound_multipliers")


def fields_of(result: Result) -> Fields:
    """`scale` is the change in each variable that counted as large at the end of the solve."""
    assert result._experience is not None
    units = result._experience.units
    fields = vars(result) | {"scale": units.scale * units.magnitudes(result.x / units.scale)}
    return {name: fields[name] for name in blank_fields((0, 0), float, result.status)}


def blank_fields(shape: tuple[int, int], dtype: Any, status: Status) -> Fields:
    """The fields of a solve that never began. `shape` is the Jacobian's."""
    shapes = {
        (): ("fun", "optimality", "constr_violation", "seconds"),
        shape[1:]: ("x", "gradient", "bound_multipliers", "scale"),
    }
    fields = {name: np.full(s, math.nan, dtype) for s, names in shapes.items() for name in names}
    fields |= {name: np.full(shape[0], math.nan, dtype) for name in ("constraints", "multipliers")}
    fields |= {name: np.zeros((), np.int32) for name in ("nit", "nfev", "njev", "nhev")}
    return fields | {"status": np.array(status, np.int32)}
