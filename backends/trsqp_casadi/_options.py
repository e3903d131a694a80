"""The options of `casadi.nlpsol`. One that changes the problem is obeyed or refused."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import casadi as ca

import trsqp
import trsqp_ipopt

COMPILATION = ("jit", "compiler", "jit_options", "jit_cleanup", "jit_temp_suffix")
# Times are always kept, all outputs are filled in, and the limits tell which rows are equalities.
ALWAYS_MET = ("record_time", "calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "equality")
FLAGS = (
    "print_time",
    "error_on_fail",
    "expand",
    "calc_lam_p",
    "no_nlp_grad",
    "detect_simple_bounds",
    "iteration_callback_ignore_errors",
    "jit",
    "jit_cleanup",
    "jit_temp_suffix",
)
DERIVATIVES = ("grad_f", "jac_g", "hess_lag")
GROUPS = ("ipopt", "trsqp")


@dataclass(frozen=True)
class Settings:
    ipopt: trsqp_ipopt.Settings
    prints_time: bool
    raises_on_failure: bool
    expands: bool
    needs_lam_p: bool
    detects_bounds: bool
    compilation: dict[str, Any]
    given_derivatives: dict[str, ca.Function]
    discrete: list[int]
    iteration_callback: ca.Function | None
    callback_step: int
    ignores_callback_errors: bool

    @property
    def needs_hessian(self) -> bool:
        return self.ipopt.needs_hessian

    @property
    def preparation(self) -> object:
        """All that the functions derived from a model depend on."""
        flags = self.expands, self.needs_hessian, self.needs_lam_p, self.detects_bounds
        functions = {name: hash(function) for name, function in self.given_derivatives.items()}
        return flags, functions, repr(self.compilation), self.discrete


def read_options(options: Any, *, raises_on_failure: bool = False) -> Settings:
    """Each option may stand alone, in a group as `{"ipopt": {name: ...}}`, or as "ipopt.name"."""
    if isinstance(options, trsqp.Options):
        options = asdict(options)
    if not (options is None or isinstance(options, Mapping)):
        raise TypeError(f"options is {options!r}; it must be a dict or a trsqp.Options")
    given = {name: value for name, value in _flattened(options or {}) if name not in ALWAYS_MET}
    given |= {name: trsqp_ipopt.read_flag(name, given[name]) for name in FLAGS if name in given}
    if internal := [name for name in given if str(name).startswith("detect_simple_bounds_")]:
        raise ValueError(f"{internal[0]} is internal to CasADi; give detect_simple_bounds alone")
    if any(name.startswith("nlp") for name in given.get("cache", ())):
        raise ValueError(
            "cache must hold none of the model's functions; give grad_f, jac_g or hess_lag"
        )
    for name in (*DERIVATIVES, "iteration_callback"):
        if not isinstance(given.get(name), ca.Function | None):
            raise TypeError(f"{name}={given[name]!r} must be a casadi.Function")
    derivatives = {name: given.pop(name, None) for name in DERIVATIVES}
    step = given.pop("iteration_callback_step", 1)
    if not (isinstance(step, Integral) and int(step) > 0):
        raise ValueError(f"iteration_callback_step={step!r} must be a whole number, 1 or more")
    given.setdefault("warm_start_init_point", True)  # nobody passes multipliers by accident
    settings = Settings(
        prints_time=given.pop("print_time", False),
        raises_on_failure=given.pop("error_on_fail", raises_on_failure),
        expands=given.pop("expand", False),
        needs_lam_p=given.pop("calc_lam_p", True) & (not given.pop("no_nlp_grad", False)),
        detects_bounds=given.pop("detect_simple_bounds", False),
        compilation={name: given.pop(name) for name in COMPILATION if name in given},
        given_derivatives={name: f for name, f in derivatives.items() if f is not None},
        discrete=[i for i, is_discrete in enumerate(given.pop("discrete", ())) if is_discrete],
        iteration_callback=given.pop("iteration_callback", None),
        callback_step=int(step),
        ignores_callback_errors=given.pop("iteration_callback_ignore_errors", False),
        ipopt=trsqp_ipopt.read_options(given, hides_presets=True),  # what is left by now
    )
    if ignored := settings.ipopt.ignored:
        warnings.warn(f"trsqp ignores these options: {', '.join(ignored)}", stacklevel=3)
    return settings


def _flattened(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        group, _, rest = str(name).partition(".")
        if group in GROUPS and isinstance(value, Mapping):
            yield from value.items()
        else:
            yield rest if group in GROUPS and rest else name, value
