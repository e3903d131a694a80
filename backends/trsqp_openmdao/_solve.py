"""A solve with the settings of a script that was written for SLSQP or for IPOPT."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from openmdao.utils.om_warnings import DriverWarning, issue_warning

import trsqp
import trsqp_ipopt
from trsqp_openmdao._problem import ModelProblem

USUAL_TOL = 1e-6  # SLSQP's default in OpenMDAO
REFINING = 25  # iterations towards a tighter `tol`
SLSQP_NAMES = {"ftol": "tol", "ACC": "tol", "MAXIT": "maxiter"}  # SciPy's and pyOptSparse's


def solve(problem: ModelProblem, given: Mapping[str, Any]) -> trsqp.Result:
    """With `maxiter`, `tol`, and the keywords of `trsqp.Options`, which win."""
    settings = {SLSQP_NAMES.get(name, name): value for name, value in given.items()}
    tol = settings.pop("tol") or USUAL_TOL
    settings = {"max_iterations": int(settings.pop("maxiter"))} | settings
    with_tol: dict[str, Any] = {"optimality_tol": tol, "feasibility_tol": tol} | settings
    options = trsqp.Options(**with_tol if tol > USUAL_TOL else settings)
    result = trsqp.solve(problem, problem.x0, options=options)
    if not result.success or tol >= USUAL_TOL:
        return result
    # Scripts tighten tol to keep SLSQP from stopping early, often beyond what can be reached.
    more: dict[str, Any] = {"max_iterations": min(REFINING, options.max_iterations - result.nit)}
    options = trsqp.Options(**with_tol | more)
    refined = trsqp.solve(problem, result.x, options=options, warm_start=result)
    counts = {n: getattr(result, n) + getattr(refined, n) for n in ("nit", "nfev", "njev")}
    return replace(refined if refined.success else result, **counts)


def solve_as_ipopt(problem: ModelProblem, given: Mapping[str, Any]) -> trsqp.Result:
    """With IPOPT's options."""
    settings = trsqp_ipopt.read_options(given)
    if settings.differenced:
        raise ValueError(
            f"{settings.differenced[0]}_approximation must be 'exact'. "
            "For finite differences, call model.approx_totals()."
        )
    if settings.ignored:
        ignored = ", ".join(settings.ignored)
        issue_warning(f"trsqp ignores these opt_settings: {ignored}", category=DriverWarning)
    problem.bounds = settings.bounds(*problem.bounds)
    problem.constraint_bounds = settings.constraint_bounds(*problem.constraint_bounds)
    return trsqp_ipopt.solve(problem, problem.x0, settings)[0]
