"""Test any solver's answer to an `.nl` file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import trsqp
from trsqp_ampl._pairs import Pairs, Relaxation
from trsqp_ampl._sol_reader import read_sol
from trsqp_ampl._statement import stated, with_scales
from trsqp_ipopt import read_options


def verify(path: Path, answer: Path, options: Mapping[str, Any]) -> Any:
    """What `trsqp.verify` finds at the point in the `.sol` file."""
    settings = read_options(options)
    model, problem = stated(path, settings, direction=settings.sense)
    x, duals = read_sol(answer, model.header)
    multipliers = None if duals is None else -model.sense * settings.sense * duals
    tested: Any = problem
    if model.partners.max(initial=-1) >= 0:
        pairs = Pairs(problem, model.partners)
        problem.constraint_bounds = pairs.constraint_bounds
        if pairs.rows.size:  # the KKT points of the products are the strongly stationary ones
            tested, multipliers = Relaxation(problem, pairs, 0), None
    chosen = with_scales(settings, model).options
    return trsqp.verify(tested, x, start=model.start, multipliers=multipliers, options=chosen)
