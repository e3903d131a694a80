"""cyipopt's callbacks as a `trsqp.Problem`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from trsqp import EvaluationError
from trsqp_cyipopt._structure import Structure

Limits = tuple[np.ndarray, np.ndarray]


class CyIpoptEvaluationError(EvaluationError, ArithmeticError):
    """A callback raises it where its function is undefined. The solver then steps back."""


class CallbackProblem:
    """At each point it asks for the values first, then the first derivatives, then the Hessian.

    Some callbacks, such as CVXPY's, ignore x and differentiate where they were last evaluated.
    """

    def __init__(
        self, callbacks: Mapping[str, Any], bounds: Limits, rows: Limits, *, needs_hessian: bool
    ) -> None:
        self._callbacks, self.bounds, self.constraint_bounds = callbacks, bounds, rows
        self._n, self._m = n, m = bounds[0].size, rows[0].size
        self._point = b""
        self._known: dict[str, Any] = {}
        self._jacobian = self._structure("jacobianstructure", (m, n), is_symmetric=False)
        self.hessian = None
        if needs_hessian and callbacks["hessian"] is not None:
            self._hessian = self._structure("hessianstructure", (n, n), is_symmetric=True)
            self.hessian = self._lagrangian_hessian

    def _structure(self, name: str, shape: tuple[int, int], *, is_symmetric: bool) -> Structure:
        indices = None if self._callbacks[name] is None else self._callbacks[name]()
        return Structure(name, indices, shape, is_symmetric=is_symmetric)

    def objective(self, x: np.ndarray) -> float:
        return float(self._values(x)["objective"][0])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._values(x)["constraints"]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._derivatives(x)["gradient"]

    def jacobian(self, x: np.ndarray) -> Any:
        return self._derivatives(x)["jacobian"]

    def _lagrangian_hessian(self, x: np.ndarray, multipliers: np.ndarray) -> Any:
        self._derivatives(x)
        values = self._call("hessian", self._hessian.size, x, np.array(multipliers), 1.0)
        return self._hessian.matrix(values)

    def _values(self, x: np.ndarray) -> dict[str, Any]:
        if (point := x.tobytes()) != self._point:
            objective = self._call("objective", 1, x)
            self._known = {
                "objective": objective,
                "constraints": self._call("constraints", self._m, x),
            }
            self._point = point
        return self._known

    def _derivatives(self, x: np.ndarray) -> dict[str, Any]:
        if "jacobian" not in (known := self._values(x)):
            known["gradient"] = self._call("gradient", self._n, x)
            known["jacobian"] = self._jacobian.matrix(
                self._call("jacobian", self._jacobian.size, x)
            )
        return known

    def _call(self, name: str, size: int, x: np.ndarray, *more: Any) -> np.ndarray:
        if not size:
            return np.zeros(0)
        try:
            answer = self._callbacks[name](np.array(x), *more)
        except EvaluationError:
            return np.full(size, np.nan)
        if answer is None:  # NumPy would take it for NaN
            raise TypeError(f"{name} returned None; it must return numbers")
        if (values := np.array(answer, float).ravel()).size != size:
            raise ValueError(f"{name} returned {values.size} numbers; it must return {size}")
        return values
