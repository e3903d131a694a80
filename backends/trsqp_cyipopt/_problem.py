"""The counterpart of `cyipopt.Problem`."""

from dataclasses import replace
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import trsqp
import trsqp_ipopt
from trsqp_cyipopt._callbacks import CallbackProblem
from trsqp_cyipopt._info import as_text, crossed_info, info, iterate, warn_of_ignored

REQUIRED, FOR_CONSTRAINTS = ("objective", "gradient"), ("constraints", "jacobian")
OPTIONAL = ("jacobianstructure", "hessian", "hessianstructure", "intermediate")


class Scaling(NamedTuple):
    """The factors by which IPOPT would multiply f, x and g."""

    f: float = 1.0
    x: Any = 1.0
    g: Any = 1.0


class Problem:
    """Minimise f(x) subject to lb ≤ x ≤ ub and cl ≤ g(x) ≤ cu, as `cyipopt.Problem` does.

    Args:
        n, m: The numbers of variables and of constraints.
        problem_obj: By default this object. It has `objective(x)` and `gradient(x)`; with
            constraints, `constraints(x)` and `jacobian(x)`; and may have `jacobianstructure()`,
            `hessian(x, lagrange, obj_factor)`, `hessianstructure()` and `intermediate(...)`.
        lb, ub, cl, cu: None, or 1e19 and beyond, for no limit. Constraints need `cl` or `cu`.
    """

    # Attributes start with two underscores, since packages derive from this class.
    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: Any = None,
        ub: Any = None,
        cl: Any = None,
        cu: Any = None,
    ) -> None:
        for name, count, least in (("n", n, 1), ("m", m, 0)):
            if not (isinstance(count, Integral) and count >= least):
                raise TypeError(f"{name}={count!r} must be an integer of at least {least}")
        if m and cl is None and cu is None:
            raise ValueError("with m > 0, give cl or cu")
        if not m:
            cl = cu = None
        self.__bounds = _vector("lb", lb, n, -np.inf), _vector("ub", ub, n, np.inf)
        self.__rows = _vector("cl", cl, m, -np.inf), _vector("cu", cu, m, np.inf)
        owner = self if problem_obj is None else problem_obj
        names = REQUIRED + FOR_CONSTRAINTS + OPTIONAL
        self.__callbacks: dict[str, Any] = {name: getattr(owner, name, None) for name in names}
        for name in REQUIRED + FOR_CONSTRAINTS * (m > 0):
            if self.__callbacks[name] is None:
                raise ValueError(f"the problem must have a method {name}(x)")
        self.__options: dict[str, Any] = {}
        self.__scaling = Scaling()
        self.__current: _Current | None = None
        self.__is_solving = False

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """Set one of IPOPT's options, or a field of `trsqp.Options`.

        Raises:
            TypeError: If the value is bad, as in cyipopt.
        """
        option = {as_text(keyword): as_text(val)}
        try:
            trsqp_ipopt.read_options(option)
        except ValueError as error:
            raise TypeError(str(error)) from None
        self.__options |= option

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """Factors for `nlp_scaling_method="user-scaling"`. A negative `obj_scaling` maximises."""
        scaling = Scaling(
            _vector("obj_scaling", [obj_scaling], 1, 1.0).item(),
            _vector("x_scaling", x_scaling, self.__bounds[0].size, 1.0),
            _vector("g_scaling", g_scaling, self.__rows[0].size, 1.0),
        )
        if not (np.isfinite(factors := np.hstack(scaling)).all() and factors.all()):
            raise ValueError("scaling factors must be finite, and not zero")
        self.__scaling = scaling

    def solve(
        self, x: Any, lagrange: Any = (), zl: Any = (), zu: Any = ()
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Solve from `x`, and with `warm_start_init_point="yes"` from the multipliers too.

        Returns:
            The last point, and a dict of "x", "g", "obj_val", "mult_g", "mult_x_L", "mult_x_U",
            "status" and "status_msg" as cyipopt has them, and trsqp's own "message".
        """
        n, m = self.__bounds[0].size, self.__rows[0].size
        x0 = _vector("x", x, n, np.nan)
        y, lower, upper = (
            _vector(name, given if np.size(given) else None, size, 0.0)
            for name, given, size in (("lagrange", lagrange, m), ("zl", zl, n), ("zu", zu, n))
        )
        settings = trsqp_ipopt.read_options(self.__options, hides_presets=True)
        if settings.differenced:
            raise ValueError(
                f"{settings.differenced[0]}_approximation must be 'exact' here; "
                "minimize_ipopt takes finite differences"
            )
        warn_of_ignored(settings)
        scaling = self.__scaling if settings.has_user_scaling else Scaling()
        settings = _scaled(settings, scaling)
        bounds, rows = settings.bounds(*self.__bounds), settings.constraint_bounds(*self.__rows)
        if refusal := crossed_info(x0, bounds, rows, settings):
            return x0, refusal
        problem = CallbackProblem(
            self.__callbacks, bounds, rows, needs_hessian=settings.needs_hessian
        )
        guess = SimpleNamespace(multipliers=y, bound_multipliers=upper - lower)
        is_warm = settings.starts_warm and (y.any() or lower.any() or upper.any())

        def should_stop(reached: trsqp.Result) -> bool:
            self.__current = _Current(reached, problem, settings.sense, scaling)
            try:
                goes_on = self.__callbacks["intermediate"](*_figures(reached.history[-1]))
            finally:
                self.__current = None
            return goes_on is not None and not goes_on

        self.__is_solving = True
        try:
            result, ending = trsqp_ipopt.solve(
                problem,
                x0,
                settings,
                callback=None if self.__callbacks["intermediate"] is None else should_stop,
                warm_start=guess if is_warm else None,
            )
        finally:
            self.__is_solving = False
        found = info(result, ending.code, settings)
        return found["x"], found

    def get_current_iterate(self, scaled: bool = False) -> dict[str, np.ndarray] | None:
        """In `intermediate`: "x", "g", "mult_g", "mult_x_L" and "mult_x_U". Elsewhere None."""
        current = self.__during_solve("get_current_iterate")
        return None if current is None else current.iterate(scaled)

    def get_current_violations(self, scaled: bool = False) -> dict[str, np.ndarray] | None:
        """In `intermediate`: the residuals of the KKT conditions, under cyipopt's keys."""
        current = self.__during_solve("get_current_violations")
        return None if current is None else current.violations(scaled)

    def __during_solve(self, name: str) -> "_Current | None":
        if not self.__is_solving:
            raise RuntimeError(f"{name} can only be called during a call to solve")
        return self.__current

    def close(self) -> None:
        """There is nothing to free."""


class _Current(NamedTuple):
    """The iterate that `intermediate` is called for."""

    result: trsqp.Result
    problem: CallbackProblem
    sense: int
    scaling: Scaling

    def iterate(self, is_scaled: bool) -> dict[str, np.ndarray]:
        f, x, g = self.scaling if is_scaled else Scaling()
        factors = {"x": x, "g": g, "mult_g": f / g, "mult_x_L": f / x, "mult_x_U": f / x}
        return {name: factors[name] * v for name, v in iterate(self.result, self.sense).items()}

    def violations(self, is_scaled: bool) -> dict[str, np.ndarray]:
        f, x_factors, g_factors = self.scaling if is_scaled else Scaling()
        result, point = self.result, iterate(self.result, self.sense)
        x, g, y = result.x, result.constraints, result.multipliers
        (lb, ub), (cl, cu) = self.problem.bounds, self.problem.constraint_bounds
        residual = result.gradient + self.problem.jacobian(x).T @ y + result.bound_multipliers
        return {
            "x_L_violation": x_factors * np.maximum(lb - x, 0),
            "x_U_violation": x_factors * np.maximum(x - ub, 0),
            "compl_x_L": f * _gap(x, lb) * point["mult_x_L"],
            "compl_x_U": -f * _gap(x, ub) * point["mult_x_U"],
            "grad_lag_x": f / x_factors * residual,
            "g_violation": g_factors * abs(g - np.clip(g, cl, cu)),
            "compl_g": -f * _gap(g, np.where(self.sense * y > 0, cu, cl)) * y,
        }


def _gap(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(limits), values - limits, 0.0)


def _figures(record: trsqp.Iteration) -> tuple[float, ...]:
    """The arguments of `intermediate`. A step is taken whole or not at all."""
    step = float(record.accepted and record.nit > 0)
    errors = record.constr_violation, record.optimality
    sizes = record.barrier, record.step_length, 0.0, step, step
    return int(record.restoring), record.nit, record.fun, *errors, *sizes, int(record.nit > 0)


def _scaled(settings: trsqp_ipopt.Settings, scaling: Scaling) -> trsqp_ipopt.Settings:
    """The solver finds the scales of f and g itself, and those of x if all factors are 1."""
    options = settings.options
    if options.x_scale is None and np.any(scaling.x != 1):
        options = replace(options, x_scale=1 / abs(scaling.x))
    return replace(settings, options=options, sense=settings.sense * (1 if scaling.f > 0 else -1))


def _vector(name: str, given: Any, size: int, default: float) -> np.ndarray:
    vector = np.full(size, default) if given is None else np.array(given, float).ravel()
    if vector.size != size:
        raise ValueError(f"{name} has length {vector.size}; it must have length {size}")
    return vector
