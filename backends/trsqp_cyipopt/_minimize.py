"""The counterpart of `cyipopt.minimize_ipopt`. `trsqp.minimize` supplies the differences."""

import time
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import optimize

import trsqp
import trsqp_ipopt
from trsqp_cyipopt._functions import Function, bound_constraint, read_bounds, read_constraint
from trsqp_cyipopt._info import as_text, crossed_info, info, warn_of_ignored

SCIPY_NAMES = {"disp": "print_level", "maxiter": "max_iter"}


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: Any = None,
    jac: Any = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[Any, Any] | None = None,
) -> optimize.OptimizeResult:
    """Minimise `fun(x, *args, **kwargs)`, as `cyipopt.minimize_ipopt` does.

    Args:
        fun, x0, args, kwargs: The objective, the start, and the objective's further arguments.
        method: As in cyipopt, a method hands the problem to `scipy.optimize.minimize`.
        jac, hess: Functions; `jac` is True if `fun` returns the gradient too.
        hessp, callback: Only with a `method`, as in cyipopt.
        bounds: `Bounds`, or a pair (lower, upper) for each variable.
        constraints: As in SciPy. A dict may also have "kwargs", and "hess" as `hess(x, v)`.
        tol: The option `tol`.
        options: IPOPT's options, "disp", "maxiter", and the fields of `trsqp.Options`.

    Returns:
        `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev`, `njev`, and as `info` the dict
        that `Problem.solve` returns.
    """
    lower, upper, x0 = read_bounds(bounds, np.atleast_1d(np.asarray(x0, float)))
    args = args if isinstance(args, tuple) else (args,)
    objective = Function.of(fun, jac, hess, args, kwargs)
    is_one = isinstance(constraints, Mapping) or hasattr(constraints, "lb")
    constraints = [constraints] if is_one else list(() if constraints is None else constraints)
    if method is not None:
        hessp = hessp and Function.of(hessp, None, None, args, kwargs).fun
        rows = [_for_scipy(each) for each in constraints]
        fun, jac, hess = objective
        box = None if bounds is None else optimize.Bounds(lower, upper)
        return optimize.minimize(
            fun, x0, (), method, jac, hess, hessp, box, rows, tol, callback, options
        )
    for name, given in (("hessp", hessp), ("callback", callback)):
        if given is not None:
            raise NotImplementedError(
                f"`{name}` is not supported, as in cyipopt; use trsqp.minimize"
            )
    settings = _read_options(options or {}, tol)
    warn_of_ignored(settings)
    rows = [read_constraint(each, settings) for each in constraints]
    objective = objective.as_ipopt_reads_it(settings, "gradient", settings.sense)
    limits = settings.bounds(lower, upper)
    if refusal := crossed_info(x0, limits, (np.zeros(0), np.zeros(0)), settings):
        return _result(refusal, nfev=0, njev=0, nit=0)
    found, ending = _solve(objective, x0, limits, rows, settings)
    sense, (g, multipliers) = settings.sense, _as_dicts_have_them(found, rows)
    point = SimpleNamespace(
        x=found.x,
        fun=sense * found.fun,
        constraints=g,
        multipliers=sense * multipliers,
        bound_multipliers=sense * found.v[-1],
        message=found.message,
    )
    details = info(point, ending.code, settings)
    return _result(details, nfev=found.nfev, njev=found.njev, nit=found.nit)


def _result(details: dict[str, Any], **counts: int) -> optimize.OptimizeResult:
    return optimize.OptimizeResult(
        x=details["x"],
        success=details["status"] == 0,
        status=details["status"],
        message=details["status_msg"],
        fun=details["obj_val"],
        info=details,
        **counts,
    )


def _for_scipy(constraint: Any) -> Any:
    """SciPy knows no "kwargs"."""
    if not isinstance(constraint, Mapping):
        return constraint
    fun, jac, _ = bound_constraint(constraint)
    return {"type": constraint.get("type"), "fun": fun} | ({"jac": jac} if jac else {})


def _read_options(options: Mapping[Any, Any], tol: float | None) -> trsqp_ipopt.Settings:
    if not isinstance(options, Mapping):
        raise ValueError("`options` must be a dictionary.")
    given = {as_text(name): as_text(value) for name, value in options.items()}
    given.pop("eps", None)  # the solver finds the steps of its differences
    renamed = {ours: given.pop(scipys) for scipys, ours in SCIPY_NAMES.items() if scipys in given}
    given = ({} if tol is None else {"tol": tol}) | renamed | given
    return trsqp_ipopt.read_options(given, hides_presets=True)


def _solve(
    objective: Function,
    x0: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    rows: list[Any],
    settings: trsqp_ipopt.Settings,
) -> tuple[optimize.OptimizeResult, trsqp_ipopt.Ending]:
    deadline = time.process_time() + settings.max_cpu_seconds

    def check_time(intermediate_result: optimize.OptimizeResult) -> None:
        if intermediate_result.status is None and time.process_time() >= deadline:
            raise _Overdue(intermediate_result)

    try:
        found = trsqp.minimize(
            objective.fun,
            x0,
            method="trust-constr",
            jac=objective.jac,
            hess=objective.hess,
            bounds=optimize.Bounds(*bounds),
            constraints=rows,
            callback=check_time if np.isfinite(deadline) else None,
            options=settings.options,
        )
    except _Overdue as overdue:
        (found,) = overdue.args
        found.message = f"Reached the time limit of {settings.max_cpu_seconds:g} processor seconds."
        if settings.options.verbose:
            print(found.message)
        return found, trsqp_ipopt.ending(trsqp.Status.TIME_LIMIT, is_cpu_time=True)
    return found, trsqp_ipopt.ending(found.status)


class _Overdue(Exception):
    """It carries the point reached."""


def _as_dicts_have_them(found: optimize.OptimizeResult, rows: list[Any]) -> np.ndarray:
    """g and its multipliers, in cyipopt's order for c(x) = 0 and c(x) ≥ 0.

    A constraint has its lower sides before its upper ones. If it has equalities too, they keep
    its place, and the sides go to the end.
    """
    in_place = [np.zeros((2, 0))]
    at_end: list[np.ndarray] = []
    for row, c, y in zip(rows, found.constr, found.v, strict=False):  # the bounds come last
        lb, ub, _ = np.broadcast_arrays(row.lb, row.ub, c)
        is_equality = lb == ub
        below = np.array([c - lb, np.minimum(y, 0)])[:, np.isfinite(lb) & ~is_equality]
        above = np.array([ub - c, -np.maximum(y, 0)])[:, np.isfinite(ub) & ~is_equality]
        in_place.append(np.array([c - lb, y])[:, is_equality])
        (at_end if is_equality.any() else in_place).extend([below, above])
    return np.hstack(in_place + at_end)
