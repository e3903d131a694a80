"""IPOPT's options, in our terms. One that changes the problem is obeyed or refused."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

import trsqp
from trsqp_ipopt._values import (
    read_count,
    read_file,
    read_flag,
    read_number,
    read_positive,
    read_word,
)

# IPOPT's name: ours, and the reader of its value
RENAMED: dict[str, tuple[str, Callable[[str, Any], Any]]] = {
    "tol": ("optimality_tol", read_positive),
    "constr_viol_tol": ("feasibility_tol", read_positive),
    "max_iter": ("max_iterations", read_count),
    "max_wall_time": ("max_seconds", read_positive),
    "limited_memory_max_history": ("memory", read_count),
}
AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
# There is no banner to suppress, and undefined derivatives are always noticed.
ALWAYS_MET = ("sb", "check_derivatives_for_naninf")
# CVXPY and AeroSandbox set these unasked, so a warning would be of no use to their users.
PRESETS = {
    "mu_strategy": "adaptive",
    "derivative_test": "none",
    "least_square_init_duals": "no",
    "fast_step_computation": "yes",
}
HESSIANS = ("exact", "limited-memory")
DERIVATIVES = ("exact", "finite-difference-values")
SCALINGS = ("none", "user-scaling", "gradient-based", "equilibration-based")
# IPOPT's defaults
ITERATIONS, TOL, VIOLATION_TOL, RELAXATION, NO_BOUND = 3000, 1e-8, 1e-4, 1e-8, 1e19
OPTIONS_FILE = "ipopt.opt"
TABLE_LEVEL = 5  # the print_level from which IPOPT prints each iteration


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What `read_options` found. `solve` obeys the first three, and the front the others.

    Attributes:
        options: The solver's own.
        sense: -1 if a negative `obj_scaling_factor` asks for the maximum, and else 1.
        max_cpu_seconds: A limit on processor time.
        prints_message: Whether to print how the solve ended.
        needs_hessian: Whether the problem should have a `hessian` method, if it can.
        starts_warm: Whether to use the multipliers that come with the start.
        has_user_scaling: Whether to use the scaling factors that come with the model.
        differenced: Which of "gradient" and "jacobian" a user's function need not get right.
        ignored: The options that have no effect here. The front warns of them.
    """

    options: trsqp.Options
    sense: int
    max_cpu_seconds: float
    prints_message: bool
    needs_hessian: bool
    starts_warm: bool
    has_user_scaling: bool
    differenced: tuple[str, ...]
    ignored: tuple[str, ...]
    _no_bound: tuple[float, float]
    _relaxation: float
    _honours_bounds: bool

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on the variables as IPOPT reads them: a large one is none."""
        return self._read(lower, upper, 0.0 if self._honours_bounds else self._relaxation)

    def constraint_bounds(
        self, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, for those on the constraints."""
        return self._read(lower, upper, self._relaxation)

    def _read(
        self, lower: np.ndarray, upper: np.ndarray, relaxation: float
    ) -> tuple[np.ndarray, np.ndarray]:
        is_range = lower < upper  # an equality holds at any size
        lower = np.where(is_range & (lower <= self._no_bound[0]), -np.inf, lower)
        upper = np.where(is_range & (upper >= self._no_bound[1]), np.inf, upper)
        if relaxation <= RELAXATION:  # IPOPT's default only makes room for its barrier
            return lower, upper
        most = self.options.feasibility_tol or VIOLATION_TOL
        below, above = np.minimum(most, relaxation * np.maximum(1, np.abs([lower, upper])))
        return lower - is_range * below, upper + is_range * above


def read_options(options: Mapping[str, Any], *, hides_presets: bool = False) -> Settings:
    """Read IPOPT's options and the fields of `trsqp.Options`.

    As in IPOPT, those in the file `option_file_name`, by default "ipopt.opt", take precedence.
    With `hides_presets`, the tuning that packages send on every call is not listed as ignored.

    Raises:
        ValueError: If a value is bad, or asks for a problem that trsqp does not solve.
    """
    given = _canonical(options)
    given |= _canonical(_from_file(given.pop("option_file_name", None)))

    if hides_presets:
        given = {name: value for name, value in given.items() if PRESETS.get(name) != str(value)}

    def take(name: str, default: Any, read: Callable[..., Any], *more: Any) -> Any:
        return read(name, given.pop(name), *more) if name in given else default

    take("mu_target", 0, read_number, "0: trsqp does not stop at a barrier problem", _is_zero)
    wanted = "positive to minimise, or negative to maximise"
    factor = take("obj_scaling_factor", 1, read_number, wanted, lambda number: number != 0)
    level = take("print_level", 0, read_count) * (not take("suppress_all_output", 0, read_flag))
    chosen = _solver_options(given, verbose=level >= TABLE_LEVEL)
    is_exact = take("hessian_approximation", "exact", read_word, HESSIANS) == "exact"
    return Settings(
        options=chosen,
        sense=1 if factor > 0 else -1,
        max_cpu_seconds=take("max_cpu_time", math.inf, read_positive),
        prints_message=level > 0 or chosen.verbose,
        needs_hessian=chosen.hessian == "exact" or (chosen.hessian == "auto" and is_exact),
        starts_warm=take("warm_start_init_point", False, read_flag),
        has_user_scaling=take("nlp_scaling_method", "", read_word, SCALINGS) == "user-scaling",
        differenced=tuple(
            name
            for name in ("gradient", "jacobian")
            if take(f"{name}_approximation", "exact", read_word, DERIVATIVES) != "exact"
        ),
        _no_bound=(
            take("nlp_lower_bound_inf", -NO_BOUND, read_number),
            take("nlp_upper_bound_inf", NO_BOUND, read_number),
        ),
        _relaxation=take("bound_relax_factor", 0.0, read_number, "0 or more", lambda n: n >= 0),
        _honours_bounds=take("honor_original_bounds", False, read_flag),
        ignored=tuple(name for name in given if name not in ALWAYS_MET),  # what is left by now
    )


def _is_zero(number: float) -> bool:
    return number == 0


def _canonical(options: Mapping[str, Any]) -> dict[str, Any]:
    """IPOPT's names are the same in any case. Pyomo marks those for the file with "OF_"."""
    names = (str(name).removeprefix("OF_").lower() for name in options)
    return dict(zip((AMPL_NAMES.get(name, name) for name in names), options.values(), strict=True))


def _from_file(name: Any) -> dict[str, str]:
    """As in IPOPT, an empty name or a missing file gives no options."""
    path = Path(OPTIONS_FILE if name is None else str(name))
    return read_file(path) if path.is_file() else {}


def _solver_options(given: dict[str, Any], *, verbose: bool) -> trsqp.Options:
    """What it reads, it takes out of `given`."""
    ours: dict[str, Any] = {"max_iterations": ITERATIONS, "verbose": verbose}
    for theirs, (name, read) in RENAMED.items():
        if theirs in given:
            ours[name] = read(theirs, given.pop(theirs))
    # IPOPT's tol covers the violation too. Down to its default, our own aim is as strict.
    if ours.get("optimality_tol", TOL) < TOL:
        ours["feasibility_tol"] = min(ours["optimality_tol"], ours.get("feasibility_tol", 1.0))
    for field in fields(trsqp.Options):
        if field.name in given:
            value = given.pop(field.name)
            is_flag = isinstance(field.default, bool)
            ours[field.name] = read_flag(field.name, value) if is_flag else value
    return trsqp.Options(**ours)
