"""`minimize`, with the arguments and the result of SciPy's trust-constr and SLSQP."""

import inspect
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import is_jax_array, is_torch_array
from scipy.optimize import OptimizeResult, OptimizeWarning

from trsqp._arrays import to_host
from trsqp._problem.checks import as_start
from trsqp._problem.derivative_check import check_derivatives
from trsqp._results.state import State
from trsqp._scipy.arguments import Reader, read_bounds
from trsqp._scipy.differences import Differences, in_turn
from trsqp._scipy.domain import OutsideError, confine
from trsqp._scipy.options import Settings, read_options
from trsqp._scipy.problem import ScipyProblem
from trsqp._scipy.result import as_slsqp, as_trust_constr
from trsqp._solver import Callback, Solver

CHECK_REACH = 1e-4  # the room that the differences of a check need


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Any = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, as `scipy.optimize.minimize` does.

    Args:
        fun, x0, args: The objective, the start, and the objective's further arguments.
        method: "SLSQP" or "trust-constr": whose options, callback and result the script expects.
            The solver is the same. By default trust-constr's, unless an option is SLSQP's alone.
        jac: A function, True if `fun` returns (value, gradient), or a finite-difference scheme.
        hess, hessp: A function, a finite-difference scheme, `SR1()` or `BFGS()`; or products.
        bounds: `Bounds`, or a pair (lower, upper) for each variable, with None for no limit.
        constraints: A dict, `LinearConstraint` or `NonlinearConstraint`, or a list of them.
        tol: As the option `gtol`, or for SLSQP `ftol`.
        callback: `callback(intermediate_result)` or `callback(x, state)`. To stop the solve, it
            returns True or raises `StopIteration`.
        options: A dict of SciPy's options and the fields of `Options`, or an `Options`.

    Returns:
        That method's fields, with `history` and `plot()` as in `Result`.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the last iteration as its `result`.
    """
    settings, x = read_options(options, _read_method(method), tol, hess), as_start(x0)
    like = x if is_jax_array(x) or is_torch_array(x) else None
    x = to_host(x).astype(float) if like is None else to_host(x)
    limits = read_bounds(bounds, x, settings.is_slsqp)
    with _mapper(settings.workers) as mapper:
        differences = Differences(
            "2-point", limits.lower, limits.upper, settings.finite_diff_rel_step, map=mapper
        )
        reader = Reader(x, like, differences, settings.is_slsqp)
        coarse = replace(differences, coarse_step=_coarse_step(settings.eps, x))
        args = args if isinstance(args, tuple) else (args,)
        cost = replace(reader, differences=coarse).objective(fun, args, jac, hess, hessp)
        terms = reader.constraints(constraints)
        try:
            x = confine([cost, *terms], limits, x)
        except OutsideError as error:
            if not settings.is_slsqp:
                raise
            # SLSQP passes over keep_feasible, so its scripts may start anywhere.
            warnings.warn(f"{error} It is ignored.", OptimizeWarning, stacklevel=2)
        problem = ScipyProblem(cost, terms, limits, settings.sparse_jacobian)
        if settings.check_derivatives:
            _require_right_derivatives(problem, x)
        return _solve(problem, x, settings, callback, has_bounds=bounds is not None)


def _solve(
    problem: ScipyProblem, x: np.ndarray, settings: Settings, callback: Any, has_bounds: bool
) -> OptimizeResult:
    def describe(state: State) -> OptimizeResult:
        if settings.is_slsqp:
            return as_slsqp(state, problem)
        return as_trust_constr(state, problem, has_bounds)

    def conclude(state: State) -> OptimizeResult:
        result = solver.result(state)
        described = describe(replace(state, status=result.status))
        described.update(success=result.success, message=result.message, history=result.history)
        return described

    solver = Solver(problem, options=settings.options)
    start, observer = solver.init(x), _observer(callback, describe, settings.is_slsqp)
    try:
        result = conclude(solver._finish(start, observer, settings.aim))
    except KeyboardInterrupt as interrupt:
        if (state := vars(interrupt).pop("state", None)) is not None:
            vars(interrupt)["result"] = conclude(state)
        raise
    if settings.prints_message:
        print(result.message)
    return result


def scipy_method(
    fun: Callable[..., Any], x0: Any, args: Any = (), **keywords: Any
) -> OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`."""
    named = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
    arguments = {name: keywords.pop(name) for name in named if name in keywords}
    return minimize(fun, x0, args, **arguments, options=keywords)


# shgo takes every method for a string, and looks up under this name what a function can be given.
vars(scipy_method)["lower"] = lambda: "_custom"


def _read_method(method: Any) -> str | None:
    if (name := str(method).lower()) in ("slsqp", "trust-constr"):
        return name
    if name in ("none", "trsqp") or method is scipy_method:
        return None
    raise ValueError(
        f"method={method!r} is another solver's; give 'SLSQP' or 'trust-constr', or leave it out"
    )


def _coarse_step(eps: Any, x: np.ndarray) -> np.ndarray | None:
    """As the usual step, a long `eps` would bias the gradient, and help only a staircase."""
    if eps is None:
        return None
    with suppress(TypeError, ValueError):
        if np.isfinite(step := np.broadcast_to(np.asarray(eps, float), x.shape)).all():
            return abs(step)
    raise ValueError(f"eps={eps!r} must be a number, or one for each of the {x.size} variables")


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
    if (domain := problem.cost.domain) is not None:
        lengths = np.maximum(1.0, abs(x))
        shift = domain.edge_at(x, lengths).inwards(CHECK_REACH * lengths)
        x = x if shift is None else x + shift
    if not (check := check_derivatives(problem.as_given(), x)):
        raise ValueError(f"the derivatives are wrong:\n{check}")


def _observer(
    callback: Any, describe: Callable[[State], OptimizeResult], is_slsqp: bool
) -> Callback | None:
    if not callable(callback):
        return callback
    wants_result = takes_state = False
    with suppress(TypeError, ValueError):  # if it has no signature, or takes x alone
        signature = inspect.signature(callback)
        wants_result = set(signature.parameters) == {"intermediate_result"}
        takes_state = not is_slsqp and bool(signature.bind("x", "state"))

    def observe(state: State) -> object:
        if wants_result:
            answer = callback(intermediate_result=describe(state))
        else:
            answer = callback(state.x, describe(state)) if takes_state else callback(state.x)
        return None if is_slsqp else answer  # only StopIteration stops SLSQP

    return observe
