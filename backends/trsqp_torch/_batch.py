"""Many problems that differ in their starts, their data and their bounds."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import trsqp
from trsqp.adapter import (
    Fields,
    Limits,
    Lockstep,
    Nest,
    Result,
    Statement,
    blank_fields,
    fields_of,
    map_leaves,
    with_scale,
)
from trsqp_torch._arguments import Arguments
from trsqp_torch._autodiff import is_recording, recording
from trsqp_torch._implicit import Map, joined, of_a_success, require_hessian, sensitivity_of
from trsqp_torch._layout import Variables, as_tensor, ravel
from trsqp_torch._members import Members
from trsqp_torch._minimize import DEFAULTS
from trsqp_torch._problem import RecordedProblem

UNSTACKED = {"message": "See `status`: a batch keeps no messages.", "history": ()}


def minimize_batch(
    fun: Callable[..., Any],
    x0: Nest,
    args: Any = (),
    *,
    constraints: Nest = None,
    inequalities: Nest = None,
    bounds: tuple[Nest, Nest] | None = None,
    options: trsqp.Options = DEFAULTS,
    in_dims: Any = 0,
    x_scale: Nest = None,
    lockstep: bool | None = None,
) -> Result:
    """`minimize` for each member of a batch. Every field of the result has a leading axis for them.

    `backward` works through it. A member that failed has NaN derivatives, unless the loss leaves
    it out.

    Args:
        fun, constraints, inequalities: Written for one member.
        x0, args: Each tensor in them has a leading batch axis, unless `in_dims` says otherwise.
        bounds: As for one member, or with one axis more, the first, for a bound of each.
        in_dims: The batch axis, or None for what all members share. A tuple has an entry for x0
            and one for each of `args`; an entry may be nested like its argument.
        options, x_scale: As in `minimize`.
        lockstep: Small problems are solved together on their device, and those that fail there go
            to the main solver, one at a time. True never goes there, and False always.
    """
    statement = Statement(fun, args, constraints, inequalities, bounds, "auto", None)
    batch = _Batch(statement, x0, in_dims)
    variables = batch.example.functions.variables.layout
    options = with_scale(options, x_scale, variables)
    needs = {"functions without second derivatives": batch.example.hessian is None}
    chosen = Lockstep.chosen(lockstep, options, batch.shape, needs)
    fields = batch.solve(options, chosen, batch.has_parameters and is_recording())
    return Result.nested(fields | UNSTACKED, statement, variables, batch.example.rows)


class _Batch:
    @recording
    def __init__(self, statement: Statement, x0: Nest, in_dims: Any) -> None:
        self._statement = statement
        self._arguments = given = Arguments(x0, statement.args, in_dims)
        variables = Variables(given.x0([tensor[0] for tensor in given.starts]))
        self._starts = variables.start.expand(given.size, -1)
        if given.starts:
            self._starts = torch.vmap(lambda parts: Variables(given.x0(parts)).start)(given.starts)
        convert = partial(as_tensor, dtype=variables.start.dtype, device=variables.start.device)
        self._layout = variables.layout
        self._bounds = statement.member_bounds(variables.layout, convert, given.size)

        # One member stands for all while the functions are inspected.
        self.example = example = self._problem(self._soundest())
        self.shape = sum(layout.size for layout in example.rows), variables.layout.size
        self._limits = Limits(self._bounds, statement.row_limits(example.rows, convert))
        tensors = [*given.data, *(self._bounds or ())]
        self.has_parameters = example.has_parameters or any(t.requires_grad for t in tensors)
        self._members = Members(self._evaluate, [t.detach() for t in given.data], self.shape)

    @recording
    def solve(self, options: trsqp.Options, lockstep: Lockstep | None, has_graph: bool) -> Fields:
        if has_graph:
            require_hessian(self.example)
        limits, size = map_leaves(Tensor.detach, self._limits), len(self._starts)
        if lockstep is None:
            solved = [self._alone(i, options, has_graph) for i in range(size)]
            fields = _stacked([member for member, _ in solved])

            def sensitivity(right_sides: Tensor) -> Tensor:
                pairs = zip(solved, right_sides, strict=True)
                return torch.stack([solve(side) for (_, solve), side in pairs])
        else:
            fields = lockstep.solve(self._members, self._starts, limits)
            if not lockstep.is_alone and len(left := lockstep.is_left(fields).nonzero()[:, 0]):
                rest = _stacked([self._alone(i, options, False)[0] for i in left.tolist()])
                fields = {name: fields[name].index_copy(0, left, rest[name]) for name in fields}
        if not has_graph:
            return fields
        borrowed = partial(of_a_success, fields["status"] == trsqp.Status.SUCCESS)
        members = self._members.of(list(map(borrowed, self._arguments.data)))
        if lockstep is not None:
            x, y = fields["x"] + limits.nudge(fields["x"], fields["scale"]), fields["multipliers"]
            frozen = members.frozen(borrowed(x), borrowed(y))
            sensitivity = partial(lockstep.sensitivity, frozen, fields, limits)
        return fields | joined(members.record, self._limits, fields, sensitivity)

    def _evaluate(self, x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        functions, args = self.example.functions, self._arguments.args(data)
        each = [function.given(args) for function in (functions.objective, *functions.blocks)]
        f, *blocks = functions.evaluate(each, x)
        return f[0], ravel(blocks or [x[:0]])

    def _alone(self, i: int, options: trsqp.Options, has_graph: bool) -> tuple[Fields, Map]:
        """What the main solver makes of one member, and the solver of its `KKTSystem`."""
        like = self._starts
        sensitivity: Map = torch.zeros_like
        status = self._limits._replace(bounds=self._bounds_of(i)).fault(like[i])
        fields = blank = blank_fields(self.shape, float, status or trsqp.Status.NON_FINITE)
        if status is None:
            problem = self._problem(i)
            result = trsqp.solve(problem, problem.x0, options=options)
            fields = fields_of(problem.as_stated(result))
            sensitivity = sensitivity_of(problem, result) if has_graph else sensitivity
        dtypes = {
            name: torch.int32 if a.dtype.kind == "i" else like.dtype for name, a in blank.items()
        }
        return {k: as_tensor(v, dtypes[k], like.device) for k, v in fields.items()}, sensitivity

    def _problem(self, i: int) -> RecordedProblem:
        """Bounds that leave no room are left out, so that any member can be inspected."""
        given, statement = self._arguments, copy.copy(self._statement)
        statement.args = given.args([tensor[i].detach() for tensor in given.data])
        statement.bounds = None
        if (bounds := self._bounds_of(i)) and not Limits(bounds, None).fault(self._starts[i, :0]):
            statement.bounds = self._layout.unflatten(bounds[0]), self._layout.unflatten(bounds[1])
        return RecordedProblem(statement, given.x0([tensor[i] for tensor in given.starts]), None)

    def _bounds_of(self, i: int) -> tuple[Tensor, Tensor] | None:
        return self._bounds and (self._bounds[0][i].detach(), self._bounds[1][i].detach())

    def _soundest(self) -> int:
        """The first member with the fewest faults in its numbers."""
        masks = [t.isfinite() for t in (self._starts, *self._arguments.data)]
        masks += [self._bounds[0] <= self._bounds[1]] if self._bounds else []
        flat = [mask.reshape(len(mask), mask[0].numel()).all(dim=1).cpu() for mask in masks]
        return int(torch.stack(flat).sum(dim=0).argmax())


def _stacked(members: list[Fields]) -> Fields:
    return {name: torch.stack([fields[name] for fields in members]) for name in members[0]}
