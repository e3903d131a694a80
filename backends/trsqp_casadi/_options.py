"""The options of CasADi and IPOPT, in our terms."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import casadi as ca

import trsqp

OURS = tuple(field.name for field in fields(trsqp.Options))
# IPOPT's name: ours, and the type of its value
RENAMED = {
    "tol": ("optimality_tol", float),
    "constr_viol_tol": ("feasibility_tol", float),
    "max_iter": ("max_iterations", int),
    "max_wall_time": ("max_seconds", float),
    "limited_memory_max_history": ("memory", int),
}
COMPILATION = ("jit", "compiler", "jit_options", "jit_cleanup", "jit_temp_suffix")
# There is no banner to suppress, times are always kept, and given multipliers are always used.
ALWAYS_MET = ("sb", "record_time", "warm_start_init_point")
GROUPS = ("ipopt", "trsqp")
IPOPT_ITERATIONS, IPOPT_TOL = 3000, 1e-8  # its defaults
TABLE_LEVEL = 5  # the print_level from which IPOPT prints each iteration


@dataclass(frozen=True)
class Settings:
    options: trsqp.Options
    max_cpu_seconds: float
    prints_message: bool
    prints_time: bool
    raises_on_failure: bool
    expands: bool
    needs_hessian: bool
    needs_lam_p: bool
    compilation: dict[str, Any]
    discrete: list[int]
    iteration_callback: ca.Function | None


def read_options(options: Any, *, raises_on_failure: bool = False) -> Settings:
    """Each option may stand alone, in a group as `{"ipopt": {name: ...}}`, or as "ipopt.name"."""
    if isinstance(options, trsqp.Options):
        options = asdict(options)
    if not (options is None or isinstance(options, Mapping)):
        raise TypeError(f"options is {options!r}; it must be a dict or a trsqp.Options")
    given = dict(_flattened(options or {}))
    level = _number("print_level", given.pop("print_level", 0), int)
    ours: dict[str, Any] = {"max_iterations": IPOPT_ITERATIONS, "verbose": level >= TABLE_LEVEL}
    for theirs, (name, kind) in RENAMED.items():
        if theirs in given:
            ours[name] = _number(theirs, given.pop(theirs), kind)
    # IPOPT's tol covers the violation too. Down to its default, our own aim is as strict.
    if ours.get("optimality_tol", IPOPT_TOL) < IPOPT_TOL:
        ours["feasibility_tol"] = min(ours["optimality_tol"], ours.get("feasibility_tol", 1.0))
    ours |= {name: given.pop(name) for name in OURS if name in given}
    chosen = trsqp.Options(**ours)
    approximation = given.pop("hessian_approximation", "exact")
    if approximation not in ("exact", "limited-memory"):
        raise ValueError(
            f"hessian_approximation={approximation!r} must be 'exact' or 'limited-memory'"
        )
    settings = Settings(
        options=chosen,
        max_cpu_seconds=_number("max_cpu_time", given.pop("max_cpu_time", math.inf), float),
        prints_message=level > 0 or chosen.verbose,
        prints_time=bool(given.pop("print_time", False)),
        raises_on_failure=bool(given.pop("error_on_fail", raises_on_failure)),
        expands=bool(given.pop("expand", False)),
        needs_hessian=chosen.hessian == "exact"
        or (chosen.hessian == "auto" and approximation == "exact"),
        needs_lam_p=bool(given.pop("calc_lam_p", True)),
        compilation={name: given.pop(name) for name in COMPILATION if name in given},
        discrete=[i for i, is_discrete in enumerate(given.pop("discrete", ())) if is_discrete],
        iteration_callback=given.pop("iteration_callback", None),
    )
    if ignored := [str(name) for name in given if name not in ALWAYS_MET]:
        warnings.warn(f"trsqp ignores these options: {', '.join(ignored)}", stacklevel=3)
    return settings


def _flattened(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        group, _, rest = str(name).partition(".")
        if group in GROUPS and isinstance(value, Mapping):
            yield from value.items()
        else:
            yield rest if group in GROUPS and rest else name, value


def _number(name: str, value: Any, kind: type) -> Any:
    """Counts may be zero, and may be written as 1e4. Other numbers are positive."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (number >= 0 and number.is_integer() if kind is int else number > 0):
        wanted = "a whole number, 0 or more" if kind is int else "a positive number"
        raise ValueError(f"{name}={value!r} must be {wanted}")
    return kind(number)
