"""The front of the PyTorch adapter."""

from collections.abc import Callable
from typing import Any

import trsqp
from trsqp.adapter import JacobianKind, Nest, Result, Statement, nested_callback, with_scale
from trsqp_torch._autodiff import is_recording
from trsqp_torch._implicit import differentiable
from trsqp_torch._problem import RecordedProblem

DEFAULTS = trsqp.Options()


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
) -> Result:
    """Minimise `fun(x, *args)` over tensors or a module. All derivatives come from autodiff.

    If the functions or limits depend on tensors that require gradients, so does the result. The
    derivatives of a failed solve are NaN.

    Args:
        fun: The objective.
        x0: A tensor, an `nn.Module`, or a nest of these. It sets the dtype and device, and is never
            changed. The functions get a module as it is; in the result it is the dict of its
            trainable parameters, which `write_back` copies into it.
        args: Further arguments of every function.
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
        on_device: Whether the solver's own vectors are tensors. By default they are on an
            accelerator, and NumPy's on a CPU.
        x_scale: For each variable the change that is large but not absurd, shaped like a side of
            `bounds`. By default the solver finds it.
    """
    statement = Statement(fun, args, constraints, inequalities, bounds, jacobian, preconditioner)
    problem = RecordedProblem(statement, x0, on_device)
    variables = problem.functions.variables.layout
    callback = nested_callback(callback, variables)
    options = with_scale(options, x_scale, variables)
    with Result.nesting_interrupts(statement, variables, problem.rows):
        result = trsqp.solve(
            problem, problem.x0, options=options, callback=callback, warm_start=warm_start
        )
    result = problem.as_stated(result)
    flat = vars(result)
    if problem.has_parameters and is_recording():
        flat = flat | differentiable(problem, statement, result)
    return Result.nested(flat, statement, variables, problem.rows)
