"""trust-constr's options, in our terms."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from scipy.optimize import BFGS, SR1

from trsqp._options import OPTION_NAMES, Options, reject_unknown

RENAMED = {"maxiter": "max_iterations", "initial_tr_radius": "initial_radius"}
FRONT = ("disp", "gtol", "finite_diff_rel_step", "sparse_jacobian", "workers", "check_derivatives")
# These steer parts of trust-constr that have no counterpart here, or that adapt by themselves.
WITHOUT_EFFECT = (
    "xtol",
    "barrier_tol",
    "initial_constr_penalty",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
    "factorization_method",
)


class Settings(NamedTuple):
    options: Options
    prints_message: bool
    finite_diff_rel_step: Any
    sparse_jacobian: bool | None
    workers: Any
    check_derivatives: bool


def read_options(options: Any, tol: float | None, hess: Any) -> Settings:
    if not (options is None or isinstance(options, Options | Mapping)):
        raise TypeError(f"options is {options!r}; it must be a dict or a trsqp.Options")
    given = asdict(options) if isinstance(options, Options) else dict(options or {})
    reject_unknown(given, (*OPTION_NAMES, *RENAMED, *FRONT, *WITHOUT_EFFECT), ValueError)
    given = {name: value for name, value in given.items() if value is not None}
    ours = {RENAMED.get(k, k): v for k, v in given.items() if k in RENAMED or k in OPTION_NAMES}
    if isinstance(limit := ours.get("max_iterations"), float) and limit.is_integer():
        ours["max_iterations"] = int(limit)  # as in maxiter=1e4
    if (gtol := given.get("gtol", tol)) is not None:
        if not gtol >= 0:
            raise ValueError(
                f"{'gtol' if 'gtol' in given else 'tol'}={gtol!r} must not be negative"
            )
        if gtol > 0:  # zero turns trust-constr's test off, and leaves ours at its default
            ours = {"optimality_tol": gtol, "feasibility_tol": gtol} | ours
    if isinstance(hess, SR1 | BFGS) and ours.get("hessian", "auto") == "auto":
        ours["hessian"] = "sr1" if isinstance(hess, SR1) else "bfgs"
    level = given.get("verbose", 0)
    ours["verbose"] = level is True or level >= 2
    return Settings(
        options=Options(**ours),
        prints_message=bool(level or given.get("disp")) and not ours["verbose"],
        finite_diff_rel_step=given.get("finite_diff_rel_step"),
        sparse_jacobian=given.get("sparse_jacobian"),
        workers=given.get("workers"),
        check_derivatives=bool(given.get("check_derivatives")),
    )
