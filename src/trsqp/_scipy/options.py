"""The options of trust-constr and of SLSQP, in our terms."""

import math
import numbers
import sys
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import BFGS, SR1, OptimizeWarning

from trsqp._options import OPTION_NAMES, Options, reject_unknown

COMMON = (
    *OPTION_NAMES,
    "maxiter",
    "maxfev",
    "disp",
    "finite_diff_rel_step",
    "workers",
    "check_derivatives",
)
SLSQP = ("ftol", "eps", "iprint")
TRUST_CONSTR = ("gtol", "initial_tr_radius", "sparse_jacobian")
# These steer parts of trust-constr that have no counterpart here, or that adapt by themselves.
WITHOUT_EFFECT = (
    "xtol",
    "barrier_tol",
    "initial_constr_penalty",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
    "factorization_method",
)
RENAMED = {
    "maxiter": "max_iterations",
    "maxfev": "max_evaluations",
    "initial_tr_radius": "initial_radius",
}

GTOL, FTOL = 1e-8, 1e-6  # SciPy's defaults
# SLSQP ends on its active bounds, far nearer than its ftol. A barrier must be told to go there.
BEYOND_FTOL = 1e-4


class Settings(NamedTuple):
    options: Options
    is_slsqp: bool  # the script is written for it
    aim: float | None  # for the residuals after a success, as far as it can be reached
    prints_message: bool
    finite_diff_rel_step: Any
    eps: Any
    sparse_jacobian: bool | None
    workers: Any
    check_derivatives: bool


def read_options(
    options: Any, method: str | None, tol: float | None, hess: Any, has_constraints: bool = False
) -> Settings:
    """`method` is "slsqp", "trust-constr" or None."""
    given = _known(options, method)
    is_slsqp = method == "slsqp" or (method is None and any(name in given for name in SLSQP))
    ours = {RENAMED.get(k, k): v for k, v in given.items() if k in RENAMED or k in OPTION_NAMES}
    for name in ("max_iterations", "max_evaluations"):
        if isinstance(limit := ours.get(name), float | np.floating) and not math.isnan(limit):
            ours[name] = int(max(-1, min(float(limit), sys.maxsize)))  # as in maxiter=1e4, or inf
    tol, ftol, gtol = (_tolerance(name, {"tol": tol} | given) for name in ("tol", "ftol", "gtol"))
    if is_slsqp:
        ftol = next(value for value in (ftol, tol, FTOL) if value is not None)
        # Scripts tighten ftol to keep SLSQP from stopping early, often beyond what can be reached.
        required, aim = (ftol, None) if ftol > FTOL else (None, BEYOND_FTOL * max(ftol, 1e-12))
        required, aim = gtol or required, aim if ftol < FTOL else None
    elif has_constraints and method is None and gtol is None and tol and tol < FTOL:
        required, aim = None, tol  # SciPy would run SLSQP, and take tol for ftol
    else:
        required, aim = tol if gtol is None else gtol, GTOL if method else None
    if required:  # zero turns trust-constr's test off, and leaves ours at its default
        ours = {"optimality_tol": required, "feasibility_tol": required} | ours
    if isinstance(hess, SR1 | BFGS) and ours.get("hessian", "auto") == "auto":
        ours["hessian"] = "sr1" if isinstance(hess, SR1) else "bfgs"
    level = given.get("verbose") or (given.get("iprint", 1) if given.get("disp") else 0)
    ours["verbose"] = level is True or level >= 2
    return Settings(
        options=Options(**ours),
        is_slsqp=is_slsqp,
        aim=None if "optimality_tol" in ours else aim,
        prints_message=level > 0 and not ours["verbose"],
        finite_diff_rel_step=given.get("finite_diff_rel_step"),
        eps=given.get("eps"),
        sparse_jacobian=given.get("sparse_jacobian"),
        workers=given.get("workers"),
        check_derivatives=bool(given.get("check_derivatives")),
    )


def _known(options: Any, method: str | None) -> dict[str, Any]:
    if not (options is None or isinstance(options, Options | Mapping)):
        raise TypeError(f"options is {options!r}; it must be a dict or a trsqp.Options")
    given = asdict(options) if isinstance(options, Options) else dict(options or {})
    known = (*COMMON, *SLSQP) + (() if method == "slsqp" else (*TRUST_CONSTR, *WITHOUT_EFFECT))
    for name in given:
        try:
            reject_unknown([name], known, ValueError)
        except ValueError as error:
            if method != "slsqp":
                raise
            warnings.warn(str(error), OptimizeWarning, stacklevel=4)  # SLSQP goes on too
    return {name: value for name, value in given.items() if name in known and value is not None}


def _tolerance(name: str, given: Mapping[str, Any]) -> float | None:
    if (value := given.get(name)) is None:
        return None
    if not (isinstance(value, numbers.Real | np.ndarray) and float(value) >= 0):
        raise ValueError(f"{name}={value!r} must be a number that is not negative")
    return float(value)
