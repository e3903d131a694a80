"""The options of `casadi.nlpsol`. One that changes the problem is obeyed or refused."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import casadi as ca

import trsqp
import trsqp_ipopt

COMPILATION = ("jit", "compiler", "jit_options", "jit_cleanup", "jit_temp_suffix")
# Times are always kept, and all outputs are always filled in.
ALWAYS_MET = ("record_time", "calc_f", "calc_g", "calc_lam_x", "calc_multipliers")
FLAGS = {
    "print_time": False,
    "error_on_fail": False,
    "expand": False,
    "calc_lam_p": True,
    "detect_simple_bounds": False,
    "iteration_callback_ignore_errors": False,
    "jit": False,
    "jit_cleanup": True,
    "jit_temp_suffix": True,
}
GROUPS = ("ipopt", "trsqp")


@dataclass(frozen=True)
class Settings:
    ipopt: trsqp_ipopt.Settings
    prints_time: bool
    raises_on_failure: bool
    expands: bool
    needs_lam_p: bool
    compilation: dict[str, Any]
    discrete: list[int]
    iteration_callback: ca.Function | None

    @property
    def needs_hessian(self) -> bool:
        return self.ipopt.needs_hessian


def read_options(options: Any, *, raises_on_failure: bool = False) -> Settings:
    """Each option may stand alone, in a group as `{"ipopt": {name: ...}}`, or as "ipopt.name"."""
    if isinstance(options, trsqp.Options):
        options = asdict(options)
    if not (options is None or isinstance(options, Mapping)):
        raise TypeError(f"options is {options!r}; it must be a dict or a trsqp.Options")
    given = {name: value for name, value in _flattened(options or {}) if name not in ALWAYS_MET}
    given |= {name: trsqp_ipopt.read_flag(name, given[name]) for name in FLAGS if name in given}
    settings = Settings(
        prints_time=given.pop("print_time", False),
        raises_on_failure=given.pop("error_on_fail", raises_on_failure),
        expands=given.pop("expand", False),
        needs_lam_p=given.pop("calc_lam_p", True),
        compilation={name: given.pop(name) for name in COMPILATION if name in given},
        discrete=[i for i, is_discrete in enumerate(given.pop("discrete", ())) if is_discrete],
        iteration_callback=given.pop("iteration_callback", None),
        ipopt=trsqp_ipopt.read_options(given),  # what is left by now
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
