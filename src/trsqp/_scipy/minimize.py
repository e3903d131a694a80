"""`minimize`, with the arguments and the result of SciPy's trust-constr."""

import inspect
import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from array_api_compat import is_jax_array, is_torch_array
from scipy.optimize import OptimizeResult

from trsqp._arrays import to_host
from trsqp._problem.checks import as_start
from trsqp._problem.derivative_check import check_derivatives
from trsqp._results.state import State
from trsqp._scipy.arguments import Reader, read_bounds
from trsqp._scipy.differences import Differences, in_turn
from trsqp._scipy.options import read_options
from trsqp._scipy.problem import ScipyProblem
from trsqp._scipy.result import report
from trsqp._solver import Callback, Solver


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Any = None,
    method: Any = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, as `scipy.optimize.minimize(method="trust-constr")` does.

    Args:
        fun, x0, args: The objective, the start, and the objective's further arguments.
        jac: A function, True if `fun` returns (value, gradient), or a finite-difference scheme.
        hess, hessp: A function, a finite-difference scheme, `SR1()` or `BFGS()`; or products.
        bounds: `Bounds`, or a pair (lower, upper) for each variable, with None for no limit.
        constraints: A dict, `LinearConstraint` or `NonlinearConstraint`, or a list of them.
        tol: The optimality and the feasibility tolerance.
        callback: `callback(intermediate_result)` or `callback(x, state)`. To stop the solve, it
            returns True or raises `StopIteration`.
        options: A dict of trust-constr's options and the fields of `Options`, or an `Options`.
        method: "trust-constr", so that a call to SciPy needs no other change than its module.

    Returns:
        trust-constr's fields, with a `Status` as `status`, and `history` as in `Result`.
    """
    if str(method).lower() not in ("none", "trust-constr", "trsqp") and method is not scipy_method:
        raise ValueError(f"method={method!r} is another solver's; leave the argument out")
    settings, x = read_options(options, tol, hess), as_start(x0)
    like = x if is_jax_array(x) or is_torch_array(x) else None
    x = to_host(x).astype(float) if like is None else to_host(x)
    limits = read_bounds(bounds, x)
    with _mapper(settings.workers) as mapper:
        step = settings.finite_diff_rel_step
        differences = Differences("2-point", limits.lower, limits.upper, step, map=mapper)
        reader = Reader(x, like, differences)
        cost = reader.objective(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp)
        problem = ScipyProblem(
            cost, reader.constraints(constraints), limits, settings.sparse_jacobian
        )
        if settings.check_derivatives:
            _require_right_derivatives(problem, x)

        def describe(state: State) -> OptimizeResult:
            return report(state, problem, has_bounds=bounds is not None)

        solver = Solver(problem, options=settings.options)
        state = solver._finish(solver.init(x), _observer(callback, describe))
    result, described = solver.result(state), describe(state)
    described.update(success=result.success, message=result.message, history=result.history)
    if settings.prints_message:
        print(result.message)
    return described


def scipy_method(
    fun: Callable[..., Any], x0: Any, args: Any = (), **keywords: Any
) -> OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`."""
    named = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
    arguments = {name: keywords.pop(name) for name in named if name in keywords}
    return minimize(fun, x0, args, **arguments, options=keywords)


@contextmanager
def _mapper(workers: Any) -> Iterator[Any]:
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield in_turn
    else:
        with multiprocessing.Pool(None if workers == -1 else workers) as pool:
            yield pool.map


def _require_right_derivatives(problem: ScipyProblem, x: np.ndarray) -> None:
    if not (check := check_derivatives(problem.as_given(), x)):
        raise ValueError(f"the derivatives are wrong:\n{check}")


def _observer(callback: Any, describe: Callable[[State], OptimizeResult]) -> Callback | None:
    if not callable(callback):
        return callback
    try:
        signature = inspect.signature(callback)
        if set(signature.parameters) == {"intermediate_result"}:
            return lambda state: callback(intermediate_result=describe(state))
        signature.bind("x", "state")
    except (TypeError, ValueError):  # it takes x alone, as with SciPy's other methods
        return lambda state: callback(state.x)
    return lambda state: callback(state.x, describe(state))
