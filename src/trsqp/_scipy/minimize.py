"""`minimize`, with the arguments and the result of SciPy's trust-constr and SLSQP."""

import inspect
import warnings
from collections.abc import Callable, Sized
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import is_jax_array, is_torch_array
from scipy.optimize import OptimizeResult, OptimizeWarning

from trsqp import _workers
from trsqp._arrays import to_host
from trsqp._differences.jacobian import Differences, in_turn
from trsqp._problem.checks import as_start
from trsqp._problem.derivative_check import check_derivatives
from trsqp._results.state import State
from trsqp._scipy.arguments import Reader, read_bounds
from trsqp._scipy.domain import OutsideError, confine
from trsqp._scipy.options import Settings, read_options
from trsqp._scipy.problem import ScipyProblem
from trsqp._scipy.result import as_slsqp, as_trust_constr
from trsqp._solver import Callback, Solver

CHECK_REACH = 1e-4  # the distance from an edge that a check's differences need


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
    *,
    warm_start: Any = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, as `scipy.optimize.minimize` does.

    Args:
        fun, x0, args: The objective, the start, and the objective's further arguments.
        method: "SLSQP" or "trust-constr": whose options, callback and result the script expects.
            The solver is the same. By default trust-constr's, unless an option is SLSQP's alone.
        jac: A function, True if `fun` returns (value, gradient), or a finite-difference scheme.
        hess, hessp: A function, a finite-difference scheme, `SR1()` or `BFGS()`; or products.
        bounds: `Bounds`, or a pair (lower, upper) for each variable, with None for no bound.
        constraints: A dict, `LinearConstraint` or `NonlinearConstraint`, or a list of them.
        tol: As the option `gtol`, or for SLSQP `ftol`. With constraints and no method, one below
            1e-6 is an aim, and the default test decides success.
        callback: `callback(intermediate_result)` or `callback(x, state)`. To stop the solve, it
            returns True or raises `StopIteration`.
        options: A dict of SciPy's options and the fields of `Options`, or an `Options`.
        warm_start: The result of `minimize` on a similar problem, or else as in `solve`.

    Returns:
        That method's fields, with `history`, `x_scale`, `plot()` and `report()` as in `Result`.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the last iteration as its `result`.
    """
    has_rows = len(constraints) > 0 if isinstance(constraints, Sized) else constraints is not None
    settings = read_options(options, _read_method(method), tol, hess, has_rows)
    with _workers.mapper(settings.workers, in_turn) as mapper:
        arguments = args, jac, hess, hessp, bounds, constraints
        problem, x = _problem(fun, as_start(x0), arguments, settings, mapper)
        if settings.check_derivatives:
            _require_right_derivatives(problem, x)
        # With constraints and no method, SciPy runs SLSQP, which passes a callback x alone.
        is_slsqp = settings.is_slsqp or (method is None and bool(problem.terms))
        return _solve(problem, x, settings, (callback, is_slsqp), bounds is not None, warm_start)


def stated_problem(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
) -> tuple[ScipyProblem, np.ndarray]:
    """The problem that `minimize` would solve, and x on the host."""
    arguments = args, jac, hess, hessp, bounds, constraints
    return _problem(fun, x, arguments, read_options(None, None, None, hess), in_turn, False)


def _problem(
    fun: Any, x: Any, arguments: tuple, settings: Settings, mapper: Any, keeps: bool = True
) -> tuple[ScipyProblem, np.ndarray]:
    """The problem and the start, which moves into the domain if the problem `keeps` one."""
    args, jac, hess, hessp, bounds, constraints = arguments
    like: Any = x if is_jax_array(x) or is_torch_array(x) else None
    x = to_host(x).astype(float) if like is None else to_host(x)
    limits = read_bounds(bounds, x, settings.is_slsqp)
    differences = Differences(
        "2-point", limits.lower, limits.upper, settings.finite_diff_rel_step, map=mapper
    )
    reader = Reader(x, like, differences, settings.is_slsqp)
    coarse = replace(differences, coarse_step=_coarse_step(settings.eps, x))
    args = args if isinstance(args, tuple) else (args,)
    cost = replace(reader, differences=coarse).objective(fun, args, jac, hess, hessp)
    terms = reader.constraints(constraints)
    try:
        x = confine([cost, *terms], limits, x) if keeps else x
    except OutsideError as error:
        if not settings.is_slsqp:
            raise
        # SLSQP passes over keep_feasible, so its scripts may start anywhere.
        warnings.warn(f"{error} It is ignored.", OptimizeWarning, stacklevel=3)
    return ScipyProblem(cost, terms, limits, settings.sparse_jacobian), x


def _solve(
    problem: ScipyProblem,
    x: np.ndarray,
    settings: Settings,
    callback: tuple[Any, bool],
    has_bounds: bool,
    warm_start: Any,
) -> OptimizeResult:
    def describe(state: State) -> OptimizeResult:
        if settings.is_slsqp:
            return as_slsqp(state, problem)
        return as_trust_constr(state, problem, has_bounds)

    def conclude(state: State) -> OptimizeResult:
        result = solver.result(state)
        described = describe(replace(state, status=result.status))
        described.update(success=result.success, message=result.message, history=result.history)
        described["x_scale"] = result.x_scale
        object.__setattr__(described, "_result", result)
        return described

    solver = Solver(problem, options=settings.options)
    solver._aim = settings.aim
    start = solver.init(x, warm_start=getattr(warm_start, "_result", warm_start))
    observer = _observer(*callback, describe, settings.is_slsqp)
    try:
        result = conclude(solver._finish(start, observer))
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
    named = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback", "warm_start")
    arguments = {name: keywords.pop(name) for name in named if name in keywords}
    return minimize(fun, x0, args, **arguments, options=keywords)


class _Custom(str):
    """shgo takes every method for a string, and looks up under this one what it can be given."""

    def startswith(self, *_: Any) -> bool:
        # A caller that matches names, as lmfit does, would fall back on a method of its own.
        raise TypeError(
            "trsqp.scipy_method is a function, and this caller wants the name of a method. "
            "In lmfit, call Minimizer(...).scalar_minimize(method=trsqp.scipy_method)."
        )


vars(scipy_method)["lower"] = lambda: _Custom("_custom")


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


def _require_right_derivatives(problem: ScipyProblem, x: np.ndarray) -> None:
    if (domain := problem.cost.domain) is not None:
        lengths = np.maximum(1.0, abs(x))
        shift = domain.edge_at(x, lengths).inwards(CHECK_REACH * lengths)
        x = x if shift is None else x + shift
    if not (check := check_derivatives(problem.as_given(), x)):
        raise ValueError(f"the derivatives are wrong:\n{check}")
    for term in (problem.cost, *problem.terms):
        term.function.count = 0  # the budget is for the solve


def _observer(
    callback: Any, prefers_x: bool, describe: Callable[[State], OptimizeResult], is_slsqp: bool
) -> Callback | None:
    if not callable(callback):
        return callback
    wants_result = takes_state = False
    with suppress(TypeError, ValueError):  # if it has no signature, or takes x alone
        signature = inspect.signature(callback)
        wants_result = set(signature.parameters) == {"intermediate_result"}
        takes_state = not is_slsqp and bool(signature.bind("x", "state"))
        takes_state = takes_state and not (prefers_x and signature.bind("x"))

    def observe(state: State) -> object:
        if wants_result:
            answer = callback(intermediate_result=describe(state))
        else:
            answer = callback(state.x, describe(state)) if takes_state else callback(state.x)
        return None if is_slsqp else answer  # only StopIteration stops SLSQP

    return observe
