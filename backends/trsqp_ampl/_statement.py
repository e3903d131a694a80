"""An `.nl` file as the problem that IPOPT's options make of it."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from trsqp_ampl._names import Name, Names, from_file, listing
from trsqp_ampl._problem import Problem
from trsqp_ampl._reader import Model, read
from trsqp_ipopt import Settings


def stated(
    path: Path,
    settings: Settings,
    row_name: Name | None = None,
    variable_name: Name | None = None,
    direction: int = 1,
) -> tuple[Model, Problem]:
    """With the `direction` −1, the problem has the opposite of the file's sense."""
    model = read(path)
    header = model.header
    variable_name = variable_name or from_file(path.with_suffix(".col"), "_svar")
    row_name = row_name or from_file(path.with_suffix(".row"), "_scon")
    if settings.ignored:
        warnings.warn(f"trsqp ignores these options: {', '.join(settings.ignored)}", stacklevel=3)
    if header.objectives > 1:
        warnings.warn(f"trsqp solves the first of {header.objectives} objectives", stacklevel=3)
    if header.integers:
        _refuse_free_integers(model, variable_name)
    problem = Problem(model.trees, direction * model.sense, needs_hessian=settings.needs_hessian)
    problem.names = Names(variable_name, header.variables), Names(row_name, header.rows)
    problem.bounds = settings.bounds(*model.bounds)
    problem.constraint_bounds = settings.constraint_bounds(*model.limits)
    return model, problem


def with_scales(settings: Settings, model: Model) -> Settings:
    """The rows' and the objective's factors are not needed: their scales follow from these."""
    factors, options = abs(model.scaling_factors), settings.options
    if not (settings.has_user_scaling and factors.any() and options.x_scale is None):
        return settings
    scale = 1 / np.where(factors > 0, factors, 1)
    return replace(settings, options=replace(options, x_scale=scale))


def _refuse_free_integers(model: Model, name: Name) -> None:
    integers = np.array(model.header.integers, int)
    lower, upper = model.bounds[:, integers]
    if (free := integers[(lower < upper) | (lower != np.round(lower))]).size:
        raise ValueError(
            "trsqp solves continuous problems, but these variables are integer: "
            f"{listing(np.sort(free), name)}. Fix or relax them."
        )
