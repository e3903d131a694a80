"""The derivative of a solution, from the implicit function theorem and not from the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import trsqp
from trsqp.adapter import KKTSystem, Statement
from trsqp_torch._autodiff import pull
from trsqp_torch._layout import as_tensor
from trsqp_torch._problem import NEEDS_SECOND, RecordedProblem

UNKNOWNS = ("x", "multipliers", "bound_multipliers")


def differentiable(problem: RecordedProblem, statement: Statement, result: trsqp.Result) -> dict:
    """The result's vectors and `fun`, joined to the graphs of whatever the problem depends on."""
    if problem.hessian is None:
        raise TypeError(f"the gradient of a solution {NEEDS_SECOND}; solve under torch.no_grad()")
    functions, layout = problem.functions, problem.functions.variables.layout
    unknowns = [getattr(result, name) for name in UNKNOWNS]
    sizes = [len(part) for part in unknowns]
    solution = torch.cat([layout.native(part) for part in unknowns]).requires_grad_()
    x, y, w = solution.split(sizes)
    convert = partial(as_tensor, dtype=x.dtype, device=x.device)
    (bounds, limits), graph = statement.limits(layout, problem.rows, convert), functions.record(x)
    lagrangian = graph.f + y @ (graph.c - _held(limits, y)) + w @ (x - _held(bounds, w))
    conditions = pull(lagrangian, solution, record=True)
    # Now, because by the backward pass a loop may have rebound what the functions close over.
    system = KKTSystem(problem, *unknowns) if result.success else None
    on_host = not isinstance(result.x, Tensor)

    def adjoint(cotangent: Tensor) -> Tensor:
        if system is None:
            return cotangent * torch.nan
        return -layout.native(system.solve(cotangent.cpu().numpy() if on_host else cotangent))

    joined = _Join.apply(conditions, solution.detach(), adjoint)
    fields = dict(zip(UNKNOWNS, (part.clone() for part in joined.split(sizes)), strict=True))
    # The envelope theorem needs no linear solve, and holds where the solution is not isolated.
    scale = 1.0 if result.success else torch.nan
    fields["fun"] = _Join.apply(lagrangian, graph.f.detach(), lambda cotangent: scale * cotangent)
    graph = functions.record(fields["x"].clone())
    return fields | {"constraints": graph.c, "gradient": pull(graph.f, graph.x, record=True)}


def _held(sides: tuple[Tensor, Tensor] | None, multipliers: Tensor) -> Tensor | float:
    """The limits against which the multipliers push."""
    if sides is None:
        return 0.0
    limit = torch.where(multipliers > 0, sides[1], sides[0])
    return torch.where(limit.isfinite(), limit, 0.0)


class _Join(torch.autograd.Function):
    """Has the value of `value`, and sends its gradient through `adjoint` into `source`."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, value: Tensor, adjoint: Callable) -> Tensor:
        ctx.adjoint = adjoint
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("a solution has first derivatives only; leave out create_graph=True")
        return ctx.adjoint(*cotangents), None, None
