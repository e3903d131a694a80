"""A batch of problems as the lockstep solver needs it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from trsqp.adapter import Nest, leaves, map_leaves, refill
from trsqp_torch._autodiff import either, pull, pull_each, second_derivatives

CPU_ENTRIES = 2**21  # of the matrices of all members that take a step together
ACCELERATOR_ENTRIES = 2**25


class Members:
    """`function(x, *data)` gives (f, c) of one member; `data` have a leading axis for them all.

    It runs once under `vmap`, and plain autograd differentiates the record of that. The members
    are independent, so one product gives the same row of every member's matrix.
    """

    def __init__(self, function: Callable, data: list[Tensor], shape: tuple[int, int]) -> None:
        """`shape` is that of a Jacobian."""
        self._function, self._data, self._shape = function, data, shape
        self._latest: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    def __getitem__(self, chosen: Tensor | slice) -> Self:
        return self.of([tensor[chosen] for tensor in self._data])

    def of(self, data: list[Tensor]) -> Self:
        return type(self)(self._function, data, self._shape)

    def record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def looped() -> tuple[Tensor, Tensor]:
            # Copies, because a function may write to its arguments.
            each = [map(torch.clone, tensor.unbind()) for tensor in (x, *self._data)]
            f, c = zip(*map(self._function, *each), strict=True)
            return torch.stack(f), torch.stack(c)

        return either(lambda: torch.vmap(self._function)(x, *self._data), looped)

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        _, f, c = self._graph(x)
        return f.detach(), c.detach()

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        leaf, f, c = self._graph(x)
        return pull(f.sum(), leaf), _rows(c, leaf)

    @second_derivatives()
    def hessian(self, x: Tensor, multipliers: Tensor) -> Tensor:
        leaf, f, c = self._graph(x)
        self._latest = None
        return _rows(pull(f.sum() + (multipliers * c).sum(), leaf, record=True), leaf)

    def cholesky(self, matrix: Tensor, more: Tensor) -> tuple[Tensor, Tensor]:
        factor = matrix.clone(memory_format=torch.contiguous_format).mT  # LAPACK's order
        factor.diagonal(dim1=1, dim2=2).add_(more)
        failure = more.new_empty(len(more), dtype=torch.int32)
        torch.linalg.cholesky_ex(factor, out=(factor, failure))
        return factor, failure == 0

    def solve(self, factor: Tensor, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]

    def repeat(self, step: Callable, fixed: Nest, carried: Any) -> Any:
        """Members that are done are dropped, so that they cost nothing."""
        members, done = self, []
        places = torch.arange(len(carried.goes_on), device=carried.goes_on.device)
        while len(going := carried.goes_on.nonzero()[:, 0]):
            if len(going) < len(places):
                done.append(_part((places, carried), (~carried.goes_on).nonzero()[:, 0]))
                members, (places, fixed, carried) = (
                    members[going],
                    _part((places, fixed, carried), going),
                )
            carried = members._in_pieces(step, places, fixed, carried)
        if not done:
            return carried
        places, carried = _joined([*done, (places, carried)])
        return _part(carried, places.argsort())

    def until_done(self, step: Callable, carried: Any) -> Any:
        while carried.goes_on.any():
            carried = step(carried)
        return carried

    def _in_pieces(self, step: Callable, like: Tensor, *nests: Nest) -> Any:
        """So that the matrices of a large batch need no more memory than those of a small one."""
        size, entries = len(like), CPU_ENTRIES if like.is_cpu else ACCELERATOR_ENTRIES
        if (count := -(-size * sum(self._shape) ** 2 // entries)) == 1:
            return step(self, *nests)
        width = -(-size // count)
        spans = [slice(first, first + width) for first in range(0, size, width)]
        return _joined([step(self[span], *_part(nests, span)) for span in spans])

    def _graph(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._latest is None or self._latest[0] is not x:
            leaf = x.detach().clone().requires_grad_()
            self._latest = x, leaf, *self.record(leaf)
        return self._latest[1:]

    def frozen(self, x: Tensor, multipliers: Tensor) -> "Members":
        """With the values and derivatives at this point, whatever becomes of the functions."""

        def look(members: Members, x: Tensor, y: Tensor) -> list[Tensor]:
            return [*members.values(x), *members.derivatives(x), members.hessian(x, y)]

        return _Frozen(self._function, self._in_pieces(look, x, x, multipliers), self._shape)


class _Frozen(Members):
    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._data[0], self._data[1]

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._data[2], self._data[3]

    def hessian(self, x: Tensor, multipliers: Tensor) -> Tensor:
        return self._data[4]


def _part(nest: Nest, chosen: Tensor | slice) -> Nest:
    if isinstance(chosen, slice):
        return map_leaves(lambda tensor: tensor[chosen], nest)
    return map_leaves(lambda tensor: tensor.index_select(0, chosen), nest)


def _joined(nests: list[Nest]) -> Nest:
    columns = zip(*([tensor for _, tensor in leaves(nest)] for nest in nests), strict=True)
    return refill(nests[0], [torch.cat(column) for column in columns])


def _rows(values: Tensor, x: Tensor) -> Tensor:
    """The Jacobian of each member."""
    size, count = values.shape
    if not (values.requires_grad and count):
        return x.new_zeros(size, count, x.shape[1])
    seeds = torch.eye(count, dtype=x.dtype, device=x.device)[:, None].expand(-1, size, -1)
    return pull_each(values, x, seeds).transpose(0, 1).contiguous()
