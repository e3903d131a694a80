"""Solve an `.nl` file, and write the answer as a `.sol` file."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import trsqp
import trsqp_casadi
from trsqp import Status
from trsqp_ampl._header import Header, as_utf8
from trsqp_ampl._reader import Model, read

# AMPL's solve_result_num. Callers read the hundreds.
CODES = {
    Status.SUCCESS: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.CALLBACK: 402,
    Status.STALLED: 500,
    Status.NON_FINITE: 501,
}
Name = Callable[[int], str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The answer to an `.nl` file, in the file's order and sense.

    A dual is the change of the objective for a unit change of its limit, as in AMPL.

    Attributes:
        status, message: Why the solve ended. The message has the model's names.
        x, objective: The last point, and the objective there.
        duals: Those of the constraints.
        lower_duals, upper_duals: Those of the bounds.
        iterations: Rejected steps count.
    """

    status: Status
    message: str
    x: np.ndarray
    objective: float
    duals: np.ndarray
    lower_duals: np.ndarray
    upper_duals: np.ndarray
    iterations: int
    _header: Header

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the `.sol` file that AMPL, JuMP and Pyomo read."""
        Path(path).write_text("".join(f"{line}\n" for line in self._lines()), encoding="utf-8")

    def _lines(self) -> Iterator[object]:
        yield from (f"trsqp: {self.message}", "", "Options")
        count, *options = self._header.options or ["0"]
        options, tolerance = options[: int(count)], options[int(count) :][:1]
        # AMPL counts the tolerance that may follow its options as two of them.
        yield from (len(options) + 2 * len(tolerance), *options)
        yield from (self.duals.size, self.duals.size, self.x.size, self.x.size, *tolerance)
        yield from (*self.duals.tolist(), *self.x.tolist(), f"objno 0 {CODES[self.status]}")
        for name, duals in (("ipopt_zL_out", self.lower_duals), ("ipopt_zU_out", self.upper_duals)):
            yield from (f"suffix 4 {duals.size} {len(name) + 1} 0 0", name)
            yield from (f"{i} {dual}" for i, dual in enumerate(duals.tolist()))


def solve(
    path: str | os.PathLike[str],
    options: Mapping[str, Any] | None = None,
    *,
    row_name: Name | None = None,
    variable_name: Name | None = None,
) -> Solution:
    """Solve the model in a text or binary `.nl` file.

    Args:
        path: The file.
        options: IPOPT's options, and the fields of `trsqp.Options`.
        row_name, variable_name: What messages call the constraint or variable at an index. By
            default, its line of the `.row` or `.col` file beside the model.

    Raises:
        ValueError: If the file is damaged, or has integer variables or another unsupported part.
        KeyboardInterrupt: On Ctrl-C, with the `Solution` reached as its `result`.
    """
    path, options = Path(path), dict(options or {})
    model = read(path)
    header, (lower, upper) = model.header, model.bounds
    row_name = row_name or _listed(path.with_suffix(".row"), "_scon")
    variable_name = variable_name or _listed(path.with_suffix(".col"), "_svar")
    if header.objectives > 1:
        warnings.warn(f"trsqp solves the first of {header.objectives} objectives", stacklevel=2)
    is_integer = np.isin(np.arange(header.variables), header.integers)
    options["discrete"] = is_integer & ((lower < upper) | (lower != np.round(lower)))
    names = {"row_name": row_name, "variable_name": variable_name}
    solver = trsqp_casadi.nlpsol("trsqp", model.nlp, options, **names)
    for (low, high), name in ((model.bounds, variable_name), (model.limits, row_name)):
        for i in np.flatnonzero(low > high).tolist():
            reason = (
                f"Infeasible: {name(i)} has the limits {low[i]:g} and {high[i]:g}, which cross."
            )
            return _unsolved(model, reason)
    inputs = {"lbx": lower, "ubx": upper, "lbg": model.limits[0], "ubg": model.limits[1]}
    if options.get("warm_start_init_point") == "yes":  # AMPL sends its last duals unasked
        inputs |= {"lam_g0": -model.sense * model.duals, "lam_x0": -model.sense * model.bound_duals}
    try:
        solver(x0=model.start, **inputs)
    except KeyboardInterrupt as interrupt:
        if solver.result is not None:
            vars(interrupt)["result"] = _solution(model, solver)
        raise
    return _solution(model, solver)


def _listed(path: Path, generic: str) -> Name:
    """Without the file, AMPL's generic names. They count from 1."""
    lines = (
        as_utf8(path.read_bytes()).decode(errors="replace").splitlines() if path.is_file() else []
    )
    return lambda i: lines[i] if i < len(lines) else f"{generic}[{i + 1}]"


def _solution(model: Model, solver: trsqp_casadi.NlpSolver) -> Solution:
    result, stats, sense = solver.result, solver.stats(), model.sense
    assert isinstance(result, trsqp.Result)
    is_late = stats["return_status"] == "Maximum_CpuTime_Exceeded"
    return Solution(
        status=Status.TIME_LIMIT if is_late else result.status,
        message=stats["message"],
        x=result.x,
        objective=sense * result.fun,
        duals=-sense * result.multipliers,
        lower_duals=-sense * np.minimum(result.bound_multipliers, 0),
        upper_duals=-sense * np.maximum(result.bound_multipliers, 0),
        iterations=result.nit,
        _header=model.header,
    )


def _unsolved(model: Model, message: str) -> Solution:
    return Solution(
        status=Status.INFEASIBLE,
        message=message,
        x=model.start,
        objective=np.nan,
        duals=np.zeros_like(model.duals),
        lower_duals=np.zeros_like(model.start),
        upper_duals=np.zeros_like(model.start),
        iterations=0,
        _header=model.header,
    )
