"""Solve an `.nl` file."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import trsqp_ipopt
from trsqp import Result, Status
from trsqp_ampl._names import Name, Names, from_file, listing, named_message
from trsqp_ampl._problem import Problem
from trsqp_ampl._reader import Model, read
from trsqp_ampl._solution import Solution
from trsqp_ipopt import Settings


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
    path, settings = Path(path), trsqp_ipopt.read_options(options or {})
    model = read(path)
    header = model.header
    variables = Names(
        variable_name or from_file(path.with_suffix(".col"), "_svar"), header.variables
    )
    rows = Names(row_name or from_file(path.with_suffix(".row"), "_scon"), header.rows)
    if settings.ignored:
        warnings.warn(f"trsqp ignores these options: {', '.join(settings.ignored)}", stacklevel=2)
    if header.objectives > 1:
        warnings.warn(f"trsqp solves the first of {header.objectives} objectives", stacklevel=2)
    _refuse_integers(model, variables)
    if (model.partners >= 0).any():
        raise ValueError(f"{path}: trsqp does not support complementarity; state a product")
    problem = Problem(model.trees, model.sense, needs_hessian=settings.needs_hessian)
    problem.bounds, problem.names = settings.bounds(*model.bounds), (variables, rows)
    problem.constraint_bounds = settings.constraint_bounds(*model.limits)
    solution = _crossed(model, problem) or _solved(model, problem, _scaled(settings, model))
    if settings.prints_message and not (settings.options.verbose and solution._is_shown):
        print(solution.message)
    return solution


def _refuse_integers(model: Model, names: Names) -> None:
    integers = np.array(model.header.integers, int)
    lower, upper = model.bounds[:, integers]
    if (free := integers[(lower < upper) | (lower != np.round(lower))]).size:
        raise ValueError(
            "trsqp solves continuous problems, but these variables are integer: "
            f"{listing(np.sort(free), names.__getitem__)}. Fix or relax them."
        )


def _scaled(settings: Settings, model: Model) -> Settings:
    """The rows' and the objective's factors are not needed: their scales follow from these."""
    factors, options = abs(model.scaling_factors), settings.options
    if not (settings.has_user_scaling and factors.any() and options.x_scale is None):
        return settings
    scale = 1 / np.where(factors > 0, factors, 1)
    return replace(settings, options=replace(options, x_scale=scale))


def _solved(model: Model, problem: Problem, settings: Settings) -> Solution:
    guess = None
    # AMPL sends its last duals unasked.
    if settings.starts_warm and (model.duals.any() or model.bound_duals.any()):
        rows, bounds = -model.sense * model.duals, -model.sense * model.bound_duals
        guess = SimpleNamespace(multipliers=rows, bound_multipliers=bounds)
    try:
        result, _ = trsqp_ipopt.solve(problem, model.start, settings, warm_start=guess)
    except KeyboardInterrupt as interrupt:
        if "result" in (held := vars(interrupt)):
            held["result"] = _solution(model, problem, held["result"], settings.sense)
        raise
    return _solution(model, problem, result, settings.sense)


def _solution(model: Model, problem: Problem, result: Result, direction: int) -> Solution:
    """`direction` is −1 if the options turned the problem's minimum into a maximum."""
    sense, bounds, message = model.sense, result.bound_multipliers, named_message(result, problem)
    return Solution(
        status=result.status,
        message=message,
        x=result.x,
        objective=sense * result.fun,
        duals=-sense * result.multipliers,
        lower_duals=np.where(direction * bounds < 0, -sense * bounds, 0.0),
        upper_duals=np.where(direction * bounds > 0, -sense * bounds, 0.0),
        iterations=result.nit,
        _header=model.header,
        _is_shown=message == result.message,
    )


def _crossed(model: Model, problem: Problem) -> Solution | None:
    """The end of a model in which some pair of limits admits no number."""
    for (low, high), names in zip(
        (problem.bounds, problem.constraint_bounds), problem.names, strict=True
    ):
        for i in ((low > high) | (low == np.inf) | (high == -np.inf)).nonzero()[0].tolist():
            reason = f"{names[i]} has the limits {low[i]:g} and {high[i]:g}, which cross"
            return Solution(
                status=Status.INFEASIBLE,
                message=f"Infeasible: {reason}.",
                x=model.start,
                objective=np.nan,
                duals=np.zeros_like(model.duals),
                lower_duals=np.zeros_like(model.start),
                upper_duals=np.zeros_like(model.start),
                iterations=0,
                _header=model.header,
            )
    return None
