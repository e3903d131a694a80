"""The front of the JAX adapter."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import jax

import trsqp
from trsqp import adapter
from trsqp.adapter import JacobianKind, Lockstep, Nest, Statement, nested_callback, with_scale
from trsqp_jax._layout import is_traced
from trsqp_jax._precision import full_precision
from trsqp_jax._problem import CompiledProblem, prepare
from trsqp_jax._sharding import automatic_axes
from trsqp_jax._task import Task
from trsqp_jax._transformed import transformable

DEFAULTS = trsqp.Options()
# What is not a number cannot pass through a transformation.
UNTRACED: dict[str, Any] = {
    "message": "See `status`: JAX's transformations keep no message.",
    "history": (),
}


@jax.tree_util.register_pytree_node_class
class Result(adapter.Result):
    """A pytree, so that `jit` and `vmap` can return it."""

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, name) for name in _LEAVES], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Any]) -> "Result":
        return cls(**dict(zip(_LEAVES, leaves, strict=True)) | UNTRACED)


_LEAVES = [f.name for f in fields(Result) if f.name not in UNTRACED and f.name[0] != "_"]


@automatic_axes()
@full_precision()
def minimize(
    fun: Callable[..., Any],
    x0: Nest,
    args: Any = (),
    *,
    constraints: Nest = None,
    inequalities: Nest = None,
    bounds: tuple[Nest, Nest] | None = None,
    options: trsqp.Options = DEFAULTS,
    callback: Callable[[Any], object] | None = None,
    warm_start: trsqp.Result | None = None,
    jacobian: JacobianKind = "auto",
    preconditioner: Callable[..., Any] | None = None,
    on_device: bool | None = None,
    x_scale: Nest = None,
    lockstep: bool | None = None,
) -> Result:
    """Minimise `fun(x, *args)` over a pytree x. All derivatives come from autodiff.

    The call works under `jit`, `vmap` and `grad`. The derivatives of a failed solve are NaN.

    Args:
        fun: The objective.
        x0: Any pytree. Its floating-point leaves are the variables, and set the dtype and device.
        args: Further arguments of every function. New arrays and floats compile nothing.
        constraints: A function of `(x, *args)` whose values must be zero, `pointwise(...)`, or a
            nest of these. The values may have any shape or nesting.
        inequalities: Likewise, for values that must be <= 0. `between` sets other limits.
        bounds: `(lower, upper)`, each None, a number, or shaped like x0 or like its upper levels.
        options: Limits, tolerances and the curvature model.
        callback: Called with the state after each iteration; returning True stops the solve.
        warm_start: The result of a similar problem, whose curvature and duals are reused.
        jacobian: "dense", "sparse", or "operator" for products only. "auto" takes a large
            Jacobian as sparse if it is.
        preconditioner: For an operator, `(x, w, *args)` -> about (J Jᵀ)⁻¹ w, on flat vectors w.
        on_device: Whether the solver's own vectors are JAX arrays. By default they are on an
            accelerator, and NumPy's on a CPU.
        x_scale: For each variable the change that is large but not absurd, shaped like a side of
            `bounds`. By default the solver finds it.
        lockstep: Under `jit` and `vmap` a small problem is solved within the compiled program, and
            goes to the main solver on the host only if that fails. True never goes there, and
            False always.
    """
    statement = Statement(fun, args, constraints, inequalities, bounds, jacobian, preconditioner)
    kernels, variables, operands = prepare(statement, x0, on_device)
    callback = nested_callback(callback, variables)
    options, functions = with_scale(options, x_scale, variables), kernels.functions
    if is_traced(operands) or lockstep not in (None, False):
        needs = {
            "a callback": callback is not None,
            "warm_start": warm_start is not None,
            f"jacobian={statement.jacobian!r}": statement.jacobian not in ("auto", "dense"),
            "functions without second derivatives under vmap": lambda: (
                not kernels.suits_lockstep(operands.data)
            ),
        }
        chosen = Lockstep.chosen(lockstep, options, (functions.m, functions.n), needs)
        task = Task(kernels, statement.jacobian, options, callback, warm_start, chosen)
        flat = transformable(task)(operands) | UNTRACED
        return Result.nested(flat, statement, variables, functions.rows)
    with jax.core.eval_context():  # a solve without traced inputs runs at once, even inside `jit`
        problem = CompiledProblem(kernels, variables, operands, statement.jacobian)
        problem.names = statement.names(variables, functions.rows)
        with Result.nesting_interrupts(statement, variables, functions.rows):
            result = trsqp.solve(
                problem, problem.x0, options=options, callback=callback, warm_start=warm_start
            )
        return Result.nested(vars(problem.as_stated(result)), statement, variables, functions.rows)
