"""The arguments of `minimize_ipopt`, in the forms that `trsqp.minimize` takes."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from trsqp_ipopt import Settings

SIDES = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}


class Function(NamedTuple):
    """The objective or a constraint, with its further arguments bound."""

    fun: Callable[..., Any]
    jac: Any = None
    hess: Any = None

    @classmethod
    def of(cls, fun: Any, jac: Any, hess: Any, args: Any, kwargs: Any) -> "Function":
        if not callable(fun):
            raise ValueError("`fun` must be callable.")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise ValueError("`jac` must be callable or boolean.")
        if not (hess is None or callable(hess)):
            raise ValueError("`hess` must be callable.")
        if not (kwargs is None or isinstance(kwargs, Mapping)):
            raise ValueError("`kwargs` must be a dictionary.")

        def bound(function: Any) -> Any:
            if not callable(function):
                return None
            return lambda *first: function(*first, *args, **(kwargs or {}))

        fun, jac = _split(bound(fun)) if jac is True else (bound(fun), bound(jac))
        return cls(fun, jac, bound(hess))

    def as_ipopt_reads_it(self, settings: Settings, derivative: str, sense: int = 1) -> "Function":
        """`derivative` is "gradient" or "jacobian"."""
        fun, jac, hess = self
        has_jac = jac is not None and derivative not in settings.differenced
        has_hess = hess is not None and settings.needs_hessian
        return Function(
            lambda x: sense * np.asarray(fun(x)),
            (lambda x: sense * _as_matrix(jac(x))) if has_jac else None,
            (lambda *point: sense * _mirrored(hess(*point))) if has_hess else None,
        )


def _split(both: Callable[[np.ndarray], Any]) -> tuple[Any, Any]:
    """A function that returns its derivative too is called once at each point."""
    last: dict[bytes, Any] = {}

    def at(x: np.ndarray) -> Any:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = copy.deepcopy(both(x))  # other functions may write to the same arrays
        return last[key]

    return lambda x: at(x)[0], lambda x: at(x)[1]


def _as_matrix(given: Any) -> Any:
    return given if sparse.issparse(given) else np.asarray(given, float)


def _mirrored(hessian: Any) -> Any:
    """cyipopt reads the lower triangle alone, so scripts may leave the rest out."""
    matrix = hessian if sparse.issparse(hessian) else np.atleast_2d(np.asarray(hessian, float))
    tril = sparse.tril if sparse.issparse(matrix) else np.tril
    return tril(matrix) + tril(matrix, -1).T


def read_bounds(bounds: Any, x0: np.ndarray) -> list[np.ndarray]:
    """The lower and upper bounds and the start, broadcast against each other."""
    if not isinstance(bounds, optimize.Bounds):
        pairs = np.atleast_2d(np.array([None, None] if bounds is None else bounds, float))
        if pairs.shape[1:] != (2,):
            raise ValueError("`bounds` must specify both lower and upper limits for each variable.")
        bounds = optimize.Bounds(*pairs.T)
    lower, upper = np.array(bounds.lb, float), np.array(bounds.ub, float)  # None becomes NaN
    return list(np.broadcast_arrays(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), x0))


def bound_constraint(given: Mapping[str, Any]) -> Function:
    fun, jac, hess = (given.get(key) for key in ("fun", "jac", "hess"))
    return Function.of(fun, jac, hess, given.get("args", ()), given.get("kwargs"))


def read_constraint(given: Any, settings: Settings) -> Any:
    """As one of SciPy's objects, which unlike its dicts can have a Hessian."""
    if isinstance(given, optimize.LinearConstraint | optimize.NonlinearConstraint):
        constraint = copy.copy(given)
    elif isinstance(given, Mapping) and given.get("type") in SIDES:
        fun, jac, hess = bound_constraint(given).as_ipopt_reads_it(settings, "jacobian")
        constraint = optimize.NonlinearConstraint(
            fun, *SIDES[given["type"]], jac or "2-point", hess
        )
        vars(constraint)["name"] = given.get("name")
    else:
        raise ValueError(
            f"the constraint {given!r} must be a dict with the type 'eq' or 'ineq', "
            "a LinearConstraint or a NonlinearConstraint"
        )
    limits = np.broadcast_arrays(np.asarray(constraint.lb, float), np.asarray(constraint.ub, float))
    constraint.lb, constraint.ub = settings.constraint_bounds(*limits)
    return constraint
