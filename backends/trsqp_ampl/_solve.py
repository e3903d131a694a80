"""Solve an `.nl` file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import trsqp_ipopt
from trsqp import Status
from trsqp_ampl._complementarity import Search
from trsqp_ampl._names import Name
from trsqp_ampl._pairs import Pairs
from trsqp_ampl._problem import Problem
from trsqp_ampl._reader import Model
from trsqp_ampl._solution import Solution
from trsqp_ampl._solves import Solves
from trsqp_ampl._statement import stated, with_scales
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
    settings = trsqp_ipopt.read_options(options or {})
    model, problem = stated(Path(path), settings, row_name, variable_name)
    solution = _crossed(model, problem) or _solved(model, problem, with_scales(settings, model))
    if settings.prints_message and not (settings.options.verbose and solution._is_shown):
        print(solution.message)
    return solution


def _solved(model: Model, problem: Problem, settings: Settings) -> Solution:
    solves = Solves(model, settings)
    if model.partners.max(initial=-1) >= 0:
        pairs = Pairs(problem, model.partners)
        if pairs.rows.size:
            return Search(problem, pairs, solves).solve(model.start)
        problem.constraint_bounds = pairs.constraint_bounds
    # AMPL sends its last duals unasked.
    is_warm = settings.starts_warm and (model.duals.any() or model.bound_duals.any())
    return solves.only(problem, model.start, (model.duals, model.bound_duals) if is_warm else None)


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
