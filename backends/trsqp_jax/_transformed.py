"""A solve as an operation that `jit`, `vmap` and `grad` can transform.

Lockstep runs within the compiled program. The main solver is Python, so the program calls back to
the host for it. The derivative comes from the implicit function theorem, and never looks at the
iterations.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal

import trsqp
from trsqp.adapter import UNKNOWNS, Fields, Nest
from trsqp_jax import _lockstep
from trsqp_jax._autodiff import gradient, pushforward
from trsqp_jax._host import on_host
from trsqp_jax._kernels import CACHED_PROBLEMS, objective_gradient
from trsqp_jax._layout import is_floating, is_traced
from trsqp_jax._precision import full_precision
from trsqp_jax._problem import Operands
from trsqp_jax._task import Task


@functools.lru_cache(maxsize=CACHED_PROBLEMS)
def transformable(task: Task) -> Callable[[Operands], Fields]:
    staged_solve = jax.jit(functools.partial(_staged_solve, task))
    staged_tangents = jax.jit(functools.partial(_tangents, task), static_argnums=0)

    def is_staged(operands: Operands) -> bool:
        return is_traced(operands) or (task.lockstep is not None and task.lockstep.is_alone)

    @jax.custom_jvp
    def solve(operands: Operands) -> Fields:
        if is_staged(operands):
            return staged_solve(operands)
        # Under a bare `grad`. A direct call lets exceptions and Ctrl-C through unchanged.
        with jax.core.eval_context():
            return jax.device_put(task.solve(operands))

    def with_tangents(primals: tuple[Operands], tangents: tuple[Operands]) -> tuple[Fields, Fields]:
        fields = solve(*primals)
        changes = [None if type(t) is SymbolicZero else t for t in jax.tree.leaves(tangents)]
        constant = zero_from_primal(fields, symbolic_zeros=True)
        return fields, constant | staged_tangents(is_staged(*primals), fields, *primals, changes)

    solve.defjvp(with_tangents, symbolic_zeros=True)
    return solve


def _staged_solve(task: Task, operands: Operands) -> Fields:
    if task.lockstep is None:
        return on_host(task.solve_member, task.shapes, operands)
    return _lockstep.solve(task, task.lockstep, operands)


@full_precision()
def _tangents(
    task: Task, is_staged: bool, fields: Fields, operands: Operands, changes: list[Any]
) -> Fields:
    """The change of a solution, for `changes` in the operands' leaves. None is no change."""
    functions, succeeded = task.kernels.functions, fields["status"] == trsqp.Status.SUCCESS
    x, *multipliers = (fields[name] for name in UNKNOWNS)
    nudge = operands.limits.nudge(*jax.lax.stop_gradient((x, fields["scale"])))
    solution = jnp.concatenate([x + jax.lax.stop_gradient(nudge).astype(x.dtype), *multipliers])
    ends = functions.n, functions.n + functions.m
    leaves, structure = jax.tree.flatten(operands)
    real = {i: leaf for i, leaf in enumerate(leaves) if is_floating(leaf)}
    solution, real = _of_a_success(succeeded, (solution, real))
    leaves = [real.get(i, leaf) for i, leaf in enumerate(leaves)]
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
        if is_staged and task.lockstep is not None:
            return _lockstep.sensitivity(task, task.lockstep, operands, fields, right_side)
        shape = jax.ShapeDtypeStruct(solution.shape, solution.dtype)
        return on_host(task.sensitivity, shape, operands, fields, right_side)

    product = pushforward(lambda z: conditions(z, moving), solution)
    imbalance = jax.jvp(functools.partial(conditions, solution), (moving,), (motion,))[1]
    change = jax.lax.custom_linear_solve(product, -imbalance, solve, symmetric=True)
    tangents = dict(zip(UNKNOWNS, jnp.split(change, ends), strict=True))
    evaluated = jax.jvp(evaluations, (solution[: ends[0]], moving), (tangents["x"], motion))[1]
    # The envelope theorem needs no linear solve, and holds where the solution is not isolated.
    slope = jax.jvp(functools.partial(lagrangian, solution), (moving,), (motion,))[1]
    return tangents | evaluated | {"fun": _if_succeeded(succeeded, slope)}


def _held(sides: tuple[jax.Array, jax.Array] | None, multipliers: jax.Array) -> jax.Array:
    """The limits against which the multipliers push."""
    if sides is None:
        return jnp.zeros_like(multipliers)
    limit = jnp.where(multipliers > 0, sides[1], sides[0]).astype(multipliers.dtype)
    return jnp.where(jnp.isfinite(limit), limit, 0)


def _if_succeeded(succeeded: jax.Array, tangent: jax.Array) -> jax.Array:
    """Else NaN, unless it is zero. JAX takes that for a linear map only as a solve."""

    def solve(_: Any, value: jax.Array) -> jax.Array:
        return jnp.where(succeeded | (value == 0), value, jnp.nan)

    return jax.lax.custom_linear_solve(lambda value: value, tangent, solve, symmetric=True)


@jax.custom_jvp
@custom_vmap
def _of_a_success(succeeded: jax.Array, values: Nest) -> Nest:
    """The values; but under `vmap`, a member that failed gets those of one that did not.

    Its own may be NaN. Even times a cotangent of zero, they would spoil the gradient of whatever
    the members share.
    """
    return values


@_of_a_success.fun.def_vmap  # type: ignore[attr-defined]
def _borrowed(size: int, is_batched: list, succeeded: jax.Array, values: Nest) -> tuple[Nest, Nest]:
    if not (is_batched[0] and size):
        return values, is_batched[1]
    is_lender = jnp.arange(size) == jnp.argmax(succeeded)

    def borrowed(array: jax.Array, has_axis: bool) -> jax.Array:
        if not has_axis:
            return array
        column = (..., *[None] * (array.ndim - 1))
        lent = jnp.where(is_lender[column], array, 0).sum(axis=0)
        return jnp.where(succeeded[column], array, lent)

    values = jax.tree.map(borrowed, values, is_batched[1])
    return _of_a_success(succeeded.any(), values), is_batched[1]


_of_a_success.defjvp(lambda primals, tangents: (_of_a_success(*primals), tangents[1]))
