"""A sum of squares as a `Problem`, with Gauss-Newton curvature."""

from collections.abc import Callable
from typing import Any

from trsqp._arrays import Given, dot, full, namespace
from trsqp._linalg.operator import Operator
from trsqp._problem.checks import as_matrix, as_vector

Function = Callable[[Given], Any]


class LeastSquares:
    """Minimise ½ ‖r(x)‖² subject to c(x) = 0, by `solve` or by `fit`.

    Its Hessian is RᵀR, with R the Jacobian of r. That leaves out the curvature of r, which counts
    for little where the fit is good.

    Args:
        residuals, residual_jacobian: x -> r(x) and R(x).
        constraints, jacobian: x -> c(x) and its Jacobian.
        constraint_hessian: (x, multipliers) -> Σ multipliers[i] ∇²c[i]. It speeds `solve` up
            where curved constraints pull hard against the data.
        bounds, constraint_bounds: As in `Problem`.
    """

    def __init__(
        self,
        residuals: Function,
        residual_jacobian: Function,
        *,
        constraints: Function | None = None,
        jacobian: Function | None = None,
        constraint_hessian: Callable[[Given, Given], Any] | None = None,
        bounds: tuple[Any, Any] | None = None,
        constraint_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        if (constraints is None) != (jacobian is None):
            raise TypeError("give both constraints and their jacobian, or neither")
        self.residuals, self.residual_jacobian = residuals, residual_jacobian
        self.constraints = constraints or (lambda x: full(0, 0.0, x))
        self.jacobian = jacobian or (lambda x: full((0, x.shape[0]), 0.0, x))
        for name in ("residuals", "residual_jacobian", "constraints", "jacobian"):
            if not callable(value := getattr(self, name)):
                raise TypeError(f"{name} is {value!r}; it must be a function of x")
        self.bounds, self.constraint_bounds = bounds, constraint_bounds
        self._constraint_hessian = constraint_hessian
        self._latest: dict[str, tuple[Given, Any]] = {}

    def objective(self, x: Given) -> float:
        self._latest = {}  # a new trial, or a new solve on data that have since changed
        r = self._values(x)
        return dot(r, r) / 2

    def gradient(self, x: Given) -> Given:
        return self._slopes(x).T @ self._values(x)

    def hessian(self, x: Given, multipliers: Given) -> Any:
        slopes, n = self._slopes(x), x.shape[0]
        if isinstance(slopes, Operator):
            gram = Operator((n, n), lambda v: slopes.T @ (slopes @ v))
        else:
            gram = slopes.T @ slopes
        if self._constraint_hessian is None:
            return gram
        bend = as_matrix("constraint_hessian", self._constraint_hessian(x, multipliers), (n, n), x)
        if isinstance(gram, Operator) or isinstance(bend, Operator):
            return Operator((n, n), lambda v: gram @ v + bend @ v)
        return gram + bend

    def _values(self, x: Given) -> Given:
        return self._kept("r", x, lambda: as_vector("residuals", self.residuals(x), None, x))

    def _slopes(self, x: Given) -> Any:
        def evaluate() -> Any:
            shape = (self._values(x).shape[0], x.shape[0])
            return as_matrix("residual_jacobian", self.residual_jacobian(x), shape, x)

        return self._kept("R", x, evaluate)

    def _kept(self, name: str, x: Given, evaluate: Callable[[], Any]) -> Any:
        """The objective, the gradient and the Hessian at one point share r and R."""
        xp, (where, value) = namespace(x), self._latest.get(name, (None, None))
        if type(where) is not type(x) or where.shape != x.shape or not xp.all(where == x):
            value = evaluate()
            self._latest[name] = xp.asarray(x, copy=True), value
        return value
