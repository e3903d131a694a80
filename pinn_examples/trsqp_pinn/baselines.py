"""The methods that trSQP is compared with. They take any `trsqp.Problem`, and use SciPy's L-BFGS.

Each starts from a vector, or from an `Iterate` that an earlier call reached. `callback(iterate)`
is called after each L-BFGS iteration, and stops the method by returning True.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace, device, to_device
from scipy import optimize

from trsqp import Problem
from trsqp_pinn._backend import Array

__all__ = ["Iterate", "augmented_lagrangian", "data_fit", "feasibility", "penalty", "soft"]

# Cheng and Na (2024), Algorithms 1 and 2
GROWTH = 1.1
STAGES = 100
ITERATIONS = 20_000

LBFGS: Any = {"gtol": 1e-9, "ftol": 0.0, "maxcor": 20, "maxfun": sys.maxsize}


@dataclass(frozen=True)
class Iterate:
    """A point of a baseline, with what it takes to go on from there.

    Attributes:
        nit: L-BFGS iterations, over all stages.
        stage: Subproblems finished. The penalty weight is 1.1 to this power.
        stopped: Whether the callback ended the method.
    """

    x: Array
    fun: float = math.nan
    constr_violation: float = math.nan
    multipliers: np.ndarray | float = 0.0
    nit: int = 0
    stage: int = 0
    stopped: bool = False


Start: TypeAlias = Array | Iterate
Callback: TypeAlias = Callable[[Iterate], bool | None] | None


def feasibility(
    problem: Problem, x0: Start, *, iterations: int = ITERATIONS, callback: Callback = None
) -> Iterate:
    """Minimise ‖c‖², the paper's pretraining (equation 9). The objective is not evaluated."""
    return _Subproblem(problem, _start(x0), 1.0, objective=False).solve(iterations, callback)


def data_fit(
    problem: Problem, x0: Start, *, iterations: int = ITERATIONS, callback: Callback = None
) -> Iterate:
    """Minimise f. The constraints are not evaluated."""
    return _Subproblem(problem, _start(x0), 0.0).solve(iterations, callback)


def soft(
    problem: Problem,
    x0: Start,
    *,
    weight: float = 1.0,
    iterations: int = ITERATIONS,
    callback: Callback = None,
) -> Iterate:
    """Minimise f + weight ‖c‖², the soft-constrained PINN (equation 4)."""
    return _Subproblem(problem, _start(x0), weight).solve(iterations, callback)


def penalty(
    problem: Problem, x0: Start, *, iterations: int = ITERATIONS, callback: Callback = None
) -> Iterate:
    """Algorithm 1: minimise f + μ ‖c‖² for 100 growing μ, in up to `iterations` steps each."""
    return _in_stages(problem, _start(x0), iterations, callback, dual=False)


def augmented_lagrangian(
    problem: Problem, x0: Start, *, iterations: int = ITERATIONS, callback: Callback = None
) -> Iterate:
    """Algorithm 2: the same for f + λ · c + μ ‖c‖², with λ ← λ + μ c after each stage."""
    return _in_stages(problem, _start(x0), iterations, callback, dual=True)


def _start(x0: Start) -> Iterate:
    return replace(x0, stopped=False) if isinstance(x0, Iterate) else Iterate(x0)


def _in_stages(
    problem: Problem, iterate: Iterate, iterations: int, callback: Callback, dual: bool
) -> Iterate:
    while iterate.stage < STAGES:
        weight = GROWTH**iterate.stage
        subproblem = _Subproblem(problem, iterate, weight)
        iterate = subproblem.solve(iterations, callback)
        if iterate.stopped:
            break
        change = weight * subproblem.residual if dual else 0.0
        iterate = replace(
            iterate, multipliers=iterate.multipliers + change, stage=iterate.stage + 1
        )
    return iterate


class _Subproblem:
    """min f + λ · r + μ ‖r‖². For equalities r = c; with limits, r = c − the best slack."""

    def __init__(
        self, problem: Problem, start: Iterate, weight: float, objective: bool = True
    ) -> None:
        self._problem, self._latest = problem, start
        self._weight, self._objective = weight, objective
        self._limits = _limits(problem, "constraint_bounds") or (0.0, 0.0)
        self.residual = np.zeros(0)

    def solve(self, iterations: int, callback: Callback) -> Iterate:
        def after_step(_: np.ndarray) -> None:
            # A line search ends on the point that it accepts, so the latest iterate is that one.
            self._latest = replace(self._latest, nit=self._latest.nit + 1)
            if callback and callback(self._latest):
                self._latest = replace(self._latest, stopped=True)
                raise StopIteration

        bounds = _limits(self._problem, "bounds")
        result = optimize.minimize(
            self._evaluate,
            _to_numpy(self._latest.x),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(*bounds) if bounds else None,
            callback=after_step,
            options=LBFGS | {"maxiter": iterations},
        )
        self._evaluate(result.x)  # a failed line search leaves its last trial behind
        return self._latest

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        problem, multipliers, x = self._problem, self._latest.multipliers, self._like_x(point)
        fun = violation = math.nan
        value, gradient = 0.0, np.zeros_like(point)
        if self._objective:
            value = fun = float(problem.objective(x))
            gradient += _to_numpy(problem.gradient(x))
        if self._weight:
            c = _to_numpy(problem.constraints(x))
            violation = float(np.abs(c - np.clip(c, *self._limits)).max(initial=0.0))
            self.residual = c - np.clip(c + multipliers / (2 * self._weight), *self._limits)
            value += float((multipliers + self._weight * self.residual) @ self.residual)
            slopes = self._like_x(multipliers + 2 * self._weight * self.residual)
            gradient += _to_numpy(problem.jacobian(x).T @ slopes)
        self._latest = replace(self._latest, x=x, fun=fun, constr_violation=violation)
        return value, gradient

    def _like_x(self, values: np.ndarray) -> Array:
        x = self._latest.x
        return array_namespace(x).asarray(values, dtype=x.dtype, device=device(x), copy=True)


def _limits(problem: Problem, name: str) -> tuple[np.ndarray, ...] | None:
    pair = getattr(problem, name, None)
    return None if pair is None else tuple(_to_numpy(limit) for limit in pair)


def _to_numpy(values: Array) -> np.ndarray:
    return np.asarray(to_device(values, "cpu") if hasattr(values, "cpu") else values, float)
