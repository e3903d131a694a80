"""Read the forms in which SciPy takes an objective, bounds and constraints."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from trsqp._arrays import Array, to_host
from trsqp._differences.jacobian import SCHEMES, Differences
from trsqp._linalg.operator import Operator
from trsqp._problem.checks import as_matrix, as_vector
from trsqp._problem.evaluator import lend
from trsqp._problem.intervals import Intervals
from trsqp._scipy.terms import Call, Term, Vector

KEYS = {"type", "fun", "jac", "args", "name"}


def read_bounds(bounds: Any, x: Vector, is_slsqp: bool) -> Intervals:
    def side(limit: Any, default: float) -> Any:
        limit = np.asarray(limit).item()
        return default if limit is None or (is_slsqp and limit != limit) else limit  # NaN is none

    if bounds is None or (isinstance(bounds, tuple | list) and not bounds):
        bounds = None, None
    elif not isinstance(bounds, Bounds):
        pairs = list(bounds)
        if len(pairs) not in (1, x.size) or any(
            not hasattr(p, "__len__") or len(p) != 2 for p in pairs
        ):
            raise ValueError(
                f"bounds is {bounds!r}; give a scipy.optimize.Bounds, or a pair (lower, upper) "
                f"for each of the {x.size} variables, with None where there is no bound"
            )
        bounds = (
            [side(lower, -np.inf) for lower, _ in pairs],
            [side(upper, np.inf) for _, upper in pairs],
        )
    return Intervals.parse("bounds", bounds, x.size, x)


@dataclass(frozen=True)
class Reader:
    """Makes the terms of one problem."""

    x: Vector
    like: Array | None  # the start, if it is not a NumPy array
    differences: Differences
    is_slsqp: bool

    def objective(self, fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any) -> Term:
        if jac is True:
            fun = ValueWithGradient(fun)
            jac = fun.gradient
        name, call = "the objective", self._call("fun", fun, args)
        if isinstance(fun, ValueWithGradient):
            fun.charge = call.charge
        term = Term(name, call, self._derivative(name, jac, args, self.differences), size=1)
        if callable(hess):
            matrix = self._call("hess", hess, args)
            term.hessian = lambda x, _: matrix(x)
        elif hess is None and hessp is not None:
            product = self._call("hessp", hessp, args)
            term.hessian = lambda x, _: Operator((x.size, x.size), lambda v: product(x, v))
        else:
            term.hessian = self._inexact_hessian(term, hess)
        return term

    def constraints(self, constraints: Any) -> list[Term]:
        if constraints is None:
            constraints = []
        elif isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
            constraints = [constraints]
        terms = []
        for i, given in enumerate(constraints):
            terms.append(term := self._constraint(f"constraints[{i}]", given))
            term.label = getattr(given, "name", term.label)
        return terms

    def _constraint(self, name: str, given: Any) -> Term:
        if isinstance(given, Mapping):
            return self._from_dict(name, given)
        if isinstance(given, Bounds):  # differential_evolution takes it as a constraint
            identity = sparse.eye_array(self.x.size, format="csr")
            given = LinearConstraint(identity, given.lb, given.ub, given.keep_feasible)
        if not isinstance(given, LinearConstraint | NonlinearConstraint):
            raise TypeError(
                f"{name} is {given!r}; it must be a LinearConstraint, a NonlinearConstraint or a "
                "dict such as {'type': 'eq', 'fun': c}"
            )
        keeps = _kept_rows(name, given)
        if isinstance(given, LinearConstraint):
            a = as_matrix(f"the matrix of {name}", given.A, (given.A.shape[0], self.x.size), self.x)
            return Term(name, Call(a.__matmul__), a, None, given.lb, given.ub, keeps=keeps)
        differences = self.differences
        if given.finite_diff_rel_step is not None:
            differences = replace(differences, relative_step=given.finite_diff_rel_step)
        if (pattern := given.finite_diff_jac_sparsity) is not None:
            pattern = pattern if sparse.issparse(pattern) else np.atleast_2d(pattern)
            differences = replace(differences, pattern=sparse.csc_array(pattern != 0))
        call = self._call(f"the fun of {name}", given.fun, ())
        derivative = self._derivative(name, given.jac, (), differences)
        term = Term(name, call, derivative, None, given.lb, given.ub, keeps=keeps)
        if callable(given.hess):
            term.hessian = self._call("hess", given.hess, ())
        else:
            term.hessian = self._inexact_hessian(term, given.hess)
        return term

    def _from_dict(self, name: str, given: Mapping[str, Any]) -> Term:
        for key in set(given) - KEYS:  # SciPy passes over others
            stem = str(key)[:4]  # so that "jacobian" is near "jac"
            if meant := difflib.get_close_matches(stem, KEYS - set(given), n=1, cutoff=0.7):
                warnings.warn(
                    f"{name} has the key {key!r}, which is not read; did you mean {meant[0]!r}?",
                    stacklevel=2,
                )
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name} has type {given.get('type')!r}; it must be 'eq' or 'ineq'")
        args = given.get("args", ())
        args = _dict_arguments(given.get("fun"), args, self.is_slsqp)
        call = self._call(f"the fun of {name}", given.get("fun"), args)
        derivative = self._derivative(name, given.get("jac"), args, self.differences)
        upper = 0.0 if kind == "eq" else np.inf
        return Term(name, call, derivative, upper=upper, label=given.get("name"))

    def _call(self, name: str, function: Any, args: tuple[Any, ...]) -> Call:
        if not callable(function):
            raise TypeError(f"{name} is {function!r}; it must be a function")
        return Call(function, args, self.like)

    def _derivative(
        self, name: str, jac: Any, args: tuple[Any, ...], differences: Differences
    ) -> Call | Differences:
        if callable(jac):
            return Call(jac, args, self.like)
        if self.like is not None:
            adapter = "trsqp_torch" if "torch" in type(self.like).__module__ else "trsqp_jax"
            raise TypeError(
                f"x0 is a {type(self.like).__name__} and {name} has no jac. {adapter}.minimize "
                "gets exact derivatives by autodiff; for finite differences, pass a NumPy x0."
            )
        if jac is None or jac is False:
            return differences
        if not (isinstance(jac, str) and jac in SCHEMES):
            raise ValueError(f"the jac of {name} is {jac!r}; give a function or one of {SCHEMES}")
        return replace(differences, scheme=jac)

    def _inexact_hessian(self, term: Term, hess: Any) -> Callable[[Vector, Vector], Any] | None:
        if hess is None or isinstance(hess, HessianUpdateStrategy):
            return None
        if not (isinstance(hess, str) and hess in SCHEMES):
            raise ValueError(
                f"the hess of {term.name} is {hess!r}; give a function, SR1(), BFGS() or one of "
                f"{SCHEMES}"
            )
        # Differences of differences are mostly noise, and a quasi-Newton model does better.
        is_exact = isinstance(term.derivative, Call)
        return term.differenced_hessian(self.differences) if is_exact else None


def _kept_rows(name: str, given: LinearConstraint | NonlinearConstraint) -> Any:
    """False if there are none. As in SciPy, an equality is never kept."""
    if not np.any(given.keep_feasible):
        return False
    try:
        keeps = np.logical_and(given.keep_feasible, np.not_equal(given.lb, given.ub))
    except ValueError:
        raise ValueError(f"keep_feasible, lb and ub of {name} differ in length") from None
    return keeps if keeps.any() else False


def _dict_arguments(function: Any, args: Any, is_slsqp: bool) -> tuple[Any, ...]:
    """SciPy unpacks an array. Here it stays whole if the function has one place for it, and with a
    single entry, where both readings fit, it is unpacked in SLSQP's scripts alone."""
    if isinstance(args, tuple | list | range):
        return tuple(args)
    if not (isinstance(args, np.ndarray) and args.ndim):
        return (args,)
    if _takes(function, len(args)) and (is_slsqp or len(args) > 1 or _takes(function, 2)):
        return tuple(args)
    return (args,) if _takes(function, 1) else tuple(args)


def _takes(function: Any, count: int) -> bool:
    """Whether it can be called with x and this many further arguments."""
    try:
        inspect.signature(function).bind(*range(1 + count))
    except (TypeError, ValueError):
        return False
    return True


class ValueWithGradient:
    """Splits a function that returns both, without calling it twice at a point."""

    charge: Callable[[], None]  # counts a call that was made for the gradient alone

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._latest: tuple[bytes, Vector] | None = None

    def __call__(self, x: Array, *args: Any) -> Any:
        point = np.array(to_host(x))
        both = self._function(x, *args)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise TypeError(f"with jac=True, fun must return (value, gradient), not {both!r}")
        self._latest = point.tobytes(), as_vector("the gradient", both[1], point.size, point)
        return lend(both[0])

    def gradient(self, x: Array, *args: Any) -> Vector:
        if self._latest is None or self._latest[0] != to_host(x).tobytes():
            self.charge()
            self(x, *args)
        assert self._latest is not None
        return self._latest[1]
