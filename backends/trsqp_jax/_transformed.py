"""A solve as an operation that `jit`, `vmap` and `grad` can transform.

The iteration is Python, so a compiled program calls back to the host for it. Its derivative comes
from the implicit function theorem, and never looks at the iterations.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

import trsqp
from trsqp.adapter import JacobianKind, KKTSystem
from trsqp_jax._autodiff import gradient, pushforward
from trsqp_jax._host import on_host
from trsqp_jax._kernels import CACHED_PROBLEMS, Kernels, objective_gradient
from trsqp_jax._layout import TreeLayout, is_traced
from trsqp_jax._problem import CompiledProblem, Operands

Fields = dict[str, Any]  # the numeric ones of a flat result

COUNTS = ("status", "nit", "nfev", "njev", "nhev")
FIGURES = ("fun", "optimality", "constr_violation", "seconds")
UNKNOWNS = ("x", "multipliers", "bound_multipliers")


@dataclass(frozen=True)
class Task:
    """A solve, but for its operands."""

    kernels: Kernels
    kind: JacobianKind
    options: trsqp.Options
    callback: Callable | None
    warm_start: trsqp.Result | None

    def problem(self, operands: Operands) -> CompiledProblem:
        start, data, limits = operands
        operands = Operands(np.asarray(start), data, jax.device_get(limits))
        return CompiledProblem(self.kernels, TreeLayout.of(operands.start), operands, self.kind)


@functools.lru_cache(maxsize=CACHED_PROBLEMS)
def transformable(task: Task) -> Callable[[Operands], Fields]:
    staged_solve = jax.jit(functools.partial(_staged_solve, task))
    staged_tangents = jax.jit(functools.partial(_tangents, task))

    @jax.custom_jvp
    def solve(operands: Operands) -> Fields:
        if is_traced(operands):
            return staged_solve(operands)
        # Under a bare `grad`. A direct call lets exceptions and Ctrl-C through unchanged.
        with jax.core.eval_context():
            return jax.device_put(_solve(task, operands))

    def with_tangents(primals: tuple[Operands], tangents: tuple[Operands]) -> tuple[Fields, Fields]:
        fields = solve(*primals)
        changes = [None if type(t) is SymbolicZero else t for t in jax.tree.leaves(tangents)]
        constant = zero_from_primal(fields, symbolic_zeros=True)
        return fields, constant | staged_tangents(fields, *primals, changes)

    solve.defjvp(with_tangents, symbolic_zeros=True)
    return solve


def _shapes(task: Task) -> Fields:
    functions = task.kernels.functions
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(FIGURES, ())
    shapes |= dict.fromkeys(("x", "gradient", "bound_multipliers"), (functions.n,))
    shapes |= dict.fromkeys(("constraints", "multipliers"), (functions.m,))
    fields = {name: jax.ShapeDtypeStruct(shape, functions.dtype) for name, shape in shapes.items()}
    return fields | dict.fromkeys(COUNTS, jax.ShapeDtypeStruct((), np.int32))


def _solve(task: Task, operands: Operands) -> Fields:
    problem = task.problem(operands)
    result = trsqp.solve(
        problem,
        problem.x0,
        options=task.options,
        callback=task.callback,
        warm_start=task.warm_start,
    )
    return {name: np.asarray(getattr(result, name), s.dtype) for name, s in _shapes(task).items()}


def _staged_solve(task: Task, operands: Operands) -> Fields:
    return on_host(functools.partial(_solve, task), _shapes(task), operands)


def _tangents(task: Task, fields: Fields, operands: Operands, changes: list[Any]) -> Fields:
    """The change of a solution, for `changes` in the operands' leaves. None is no change."""
    functions = task.kernels.functions
    unknowns = [fields[name] for name in UNKNOWNS]
    solution = jnp.concatenate(unknowns)
    ends, succeeded = (
        (functions.n, functions.n + functions.m),
        fields["status"] == trsqp.Status.SUCCESS,
    )
    leaves, structure = jax.tree.flatten(operands)
    moving = {i: leaves[i] for i, change in enumerate(changes) if change is not None}
    motion = {i: changes[i] for i in moving}

    def moved(moving: dict[int, jax.Array]) -> Operands:
        return jax.tree.unflatten(structure, [moving.get(i, a) for i, a in enumerate(leaves)])

    def lagrangian(z: jax.Array, moving: dict[int, jax.Array]) -> jax.Array:
        (x, y, w), (_, data, limits) = jnp.split(z, ends), moved(moving)
        held = y @ _held(limits.constraint_bounds, y) + w @ _held(limits.bounds, w)
        return functions.lagrangian(x, y, data) + w @ x - held

    def conditions(z: jax.Array, moving: dict[int, jax.Array]) -> jax.Array:
        return gradient(lambda z: lagrangian(z, moving), z)

    def evaluations(x: jax.Array, moving: dict[int, jax.Array]) -> Fields:
        data = moved(moving).data
        return {
            "gradient": objective_gradient(functions, x, data),
            "constraints": functions.constraints(x, data),
        }

    def solve(_: Any, right_side: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct(solution.shape, solution.dtype)
        host_solve = functools.partial(_solve_kkt, task)
        return on_host(host_solve, shape, operands, unknowns, succeeded, right_side)

    product = pushforward(lambda z: conditions(z, moving), solution)
    imbalance = jax.jvp(functools.partial(conditions, solution), (moving,), (motion,))[1]
    change = jax.lax.custom_linear_solve(product, -imbalance, solve, symmetric=True)
    tangents = dict(zip(UNKNOWNS, jnp.split(change, ends), strict=True))
    tangents |= jax.jvp(evaluations, (fields["x"], moving), (tangents["x"], motion))[1]
    # The envelope theorem needs no linear solve, and holds where the solution is not isolated.
    slope = jax.jvp(functools.partial(lagrangian, solution), (moving,), (motion,))[1]
    return tangents | {"fun": slope * jnp.where(succeeded, 1, jnp.nan).astype(slope.dtype)}


def _held(sides: tuple[jax.Array, jax.Array] | None, multipliers: jax.Array) -> jax.Array:
    """The limits against which the multipliers push."""
    if sides is None:
        return jnp.zeros_like(multipliers)
    limit = jnp.where(multipliers > 0, sides[1], sides[0]).astype(multipliers.dtype)
    return jnp.where(jnp.isfinite(limit), limit, 0)


def _solve_kkt(task: Task, operands: Operands, unknowns: Any, succeeded: Any, right: Any) -> Any:
    if not succeeded:
        return np.full_like(right, np.nan)
    return KKTSystem(task.problem(operands), *unknowns).solve(right)
