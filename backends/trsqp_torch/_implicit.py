"""The derivative of a solution, from the implicit function theorem and not from the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import trsqp
from trsqp.adapter import Statement, solve_kkt
from trsqp_torch._autodiff import pull
from trsqp_torch._layout import as_tensor
from trsqp_torch._problem import NEEDS_SECOND, RecordedProblem

UNKNOWNS = ("x", "multipliers", "bound_multipliers")


def differentiable(problem: RecordedProblem, statement: Statement, result: trsqp.Result) -> dict:
    """The result's vectors and `fun`, joined to the graphs of whatever the problem depends on."""
    if problem.hessian is None:
        raise TypeError(f"the gradient of a solution {NEEDS_SECOND}; solve under torch.no_grad()")
    model, layout, like = (
        problem.model,
        problem.model.variables.layout,
        problem.model.variables.start,
    )
    parts = [layout.native(getattr(result, name)) for name in UNKNOWNS]
    sizes = [len(part) for part in parts]
    solution = torch.cat(parts).requires_grad_()
    x, y, w = solution.split(sizes)
    graph = model.record(x)
    f, c = graph.f, graph.c
    limits = statement.limits(
        layout, problem.rows, partial(as_tensor, dtype=like.dtype, device=like.device)
    )
    lagrangian = (
        f + y @ (c - _held(limits.constraint_bounds, y)) + w @ (x - _held(limits.bounds, w))
    )
    conditions = pull(lagrangian, solution, record=True)

    def adjoint(cotangent: Tensor) -> Tensor:
        if not result.success:
            return cotangent * torch.nan
        vectors: list[Any] = [solution.detach(), cotangent]
        if not isinstance(problem.x0, Tensor):
            vectors = [vector.cpu().numpy() for vector in vectors]
        return -layout.native(solve_kkt(problem, vectors[0], sizes[0], vectors[1]))

    joined = _Join.apply(conditions, solution.detach(), adjoint)
    fields = dict(zip(UNKNOWNS, (part.clone() for part in joined.split(sizes)), strict=True))
    # The envelope theorem needs no linear solve, and holds where the solution is not isolated.
    scale = 1.0 if result.success else torch.nan
    fields["fun"] = _Join.apply(lagrangian, f.detach(), lambda cotangent: scale * cotangent)
    graph = model.record(fields["x"].clone())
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
