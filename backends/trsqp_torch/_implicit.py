"""The derivative of a solution, from the implicit function theorem and not from the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import trsqp
from trsqp.adapter import UNKNOWNS, Fields, KKTSystem, Limits, Statement, fields_of
from trsqp_torch._autodiff import pull
from trsqp_torch._layout import as_tensor
from trsqp_torch._problem import NEEDS_SECOND, RecordedProblem

Map = Callable[[Tensor], Tensor]


def differentiable(problem: RecordedProblem, statement: Statement, result: trsqp.Result) -> Fields:
    """The result's vectors and `fun`, joined to the graphs of whatever the problem depends on."""
    require_hessian(problem)
    functions, start = problem.functions, problem.functions.variables.start
    convert = partial(as_tensor, dtype=start.dtype, device=start.device)
    limits = statement.limits(functions.variables.layout, problem.rows, convert)

    def record(x: Tensor) -> tuple[Tensor, Tensor]:
        graph = functions.record(x)
        return graph.f, graph.c

    fields = {name: convert(value) for name, value in fields_of(result).items()}
    return joined(record, limits, fields, sensitivity_of(problem, result))


def require_hessian(problem: RecordedProblem) -> None:
    if problem.hessian is None:
        raise TypeError(f"the gradient of a solution {NEEDS_SECOND}; solve under torch.no_grad()")


def sensitivity_of(problem: RecordedProblem, result: trsqp.Result) -> Map:
    """It evaluates now: by the backward pass a loop may have rebound what the functions read."""
    if not result.success:
        return torch.zeros_like
    fields, layout = fields_of(result), problem.functions.variables.layout
    system = KKTSystem(problem, *(fields[name] for name in UNKNOWNS), scale=fields["scale"])
    if isinstance(result.x, Tensor):
        return system.solve
    return lambda right_side: layout.native(system.solve(right_side.cpu().numpy()))


def joined(
    record: Callable[[Tensor], tuple[Tensor, Tensor]],
    limits: Limits,
    fields: Fields,
    sensitivity: Map,
) -> Fields:
    """The fields that have derivatives, with graphs. A leading axis is for the members of a batch.

    `record` gives (f, c), and `sensitivity` solves the system of `KKTSystem`.
    """
    succeeded, unknowns = fields["status"] == trsqp.Status.SUCCESS, [fields[n] for n in UNKNOWNS]
    sizes = [part.shape[-1] for part in unknowns]
    nudge = limits.nudge(fields["x"], fields["scale"]).detach()
    solution = torch.cat([fields["x"] + nudge, *unknowns[1:]], dim=-1)
    solution = of_a_success(succeeded, solution).requires_grad_()
    x, y, w = solution.split(sizes, dim=-1)
    f, c = record(x)
    held = (y * (c - _held(limits.constraint_bounds, y))).sum(dim=-1)
    lagrangian = f + held + (w * (x - _held(limits.bounds, w))).sum(dim=-1)
    conditions = pull(lagrangian.sum(), solution, record=True)

    def adjoint(cotangent: Tensor) -> Tensor:
        return _if_succeeded(succeeded, -sensitivity(cotangent), cotangent)

    def own(source: Tensor, name: str) -> Tensor:
        return _Join.apply(source, fields[name], lambda v: _if_succeeded(succeeded, v, v))

    parts = _Join.apply(conditions, torch.cat(unknowns, dim=-1), adjoint).split(sizes, dim=-1)
    graphs = {name: part.clone() for name, part in zip(UNKNOWNS, parts, strict=True)}
    f, c = record(x := of_a_success(succeeded, graphs["x"] + nudge))
    return graphs | {
        # The envelope theorem needs no linear solve, and holds where the solution is not isolated.
        "fun": own(lagrangian, "fun"),
        "constraints": own(c, "constraints"),
        "gradient": own(pull(f.sum(), x, record=True), "gradient"),
    }


def of_a_success(succeeded: Tensor, values: Tensor) -> Tensor:
    """The values; but in a batch, a member that failed gets those of one that did not.

    Its own may be NaN. Even times a cotangent of zero, they would spoil the gradient of whatever
    the members share.
    """
    lent = values.detach()
    if succeeded.ndim:
        members = torch.arange(len(values), device=succeeded.device)
        lent = lent[torch.where(succeeded, members, succeeded.int().argmax()).to(values.device)]
    return _Join.apply(values, lent, lambda cotangent: cotangent)


def _if_succeeded(succeeded: Tensor, change: Tensor, cotangent: Tensor) -> Tensor:
    """Else NaN, unless the loss leaves that member out."""
    is_idle = (cotangent == 0).reshape(*succeeded.shape, cotangent.numel() // succeeded.numel())
    column = (..., *[None] * (change.ndim - succeeded.ndim))
    blank = torch.where(is_idle.all(dim=-1), 0.0, torch.nan).to(change.dtype)
    return torch.where(succeeded[column], change, blank[column])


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
