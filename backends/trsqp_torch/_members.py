"""A batch of problems as the lockstep solver needs it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from trsqp.adapter import Nest, leaves, map_leaves
from trsqp_torch._autodiff import either, pull

LOOPED = 2  # up to this many products, a loop is faster than batching


class Members:
    """`function(x, *data)` gives (f, c) of one member; `data` have a leading axis for them all.

    It runs once under `vmap`, and plain autograd differentiates the record of that. The members
    are independent, so one product gives the same row of every member's matrix.
    """

    def __init__(self, function: Callable[..., tuple[Tensor, Tensor]], data: list[Tensor]) -> None:
        self._function, self._data = function, data
        self._latest: tuple[Tensor, Tensor, Tensor, Tensor] | None = None

    def __getitem__(self, chosen: Tensor | slice) -> Self:
        return type(self)(self._function, [tensor[chosen] for tensor in self._data])

    def record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return torch.vmap(self._function)(x, *self._data)

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        f, c = self.record(x)
        return f.detach(), c.detach()

    @torch.enable_grad()
    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        leaf, f, c = self._graph(x)
        return pull(f.sum(), leaf), _rows(c, leaf)

    @torch.enable_grad()
    def hessian(self, x: Tensor, multipliers: Tensor | None) -> Tensor:
        leaf, f, c = self._graph(x)
        self._latest = None
        total = f.sum() if multipliers is None else f.sum() + (multipliers * c).sum()
        return _rows(pull(total, leaf, record=True), leaf)

    def cholesky(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        factor, failure = torch.linalg.cholesky_ex(matrix.mT)  # LAPACK's order, without a copy
        return factor, failure == 0

    def solve(self, factor: Tensor, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]

    def repeat(self, step: Callable, fixed: Nest, carried: Any) -> Any:
        """Members that are done are dropped, so that they cost nothing."""
        while len(going := carried.goes_on.nonzero()[:, 0]) == len(carried.goes_on):
            carried = step(self, fixed, carried)
        if not len(going):
            return carried
        rest = self[going].repeat(step, *map_leaves(lambda t: t[going], (fixed, carried)))
        ends = (tensor for _, tensor in leaves(rest))
        return map_leaves(lambda tensor: tensor.index_copy(0, going, next(ends)), carried)

    def _graph(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._latest is None or self._latest[0] is not x:
            leaf = x.detach().clone().requires_grad_()
            self._latest = x, leaf, *self.record(leaf)
        return self._latest[1:]


def _rows(values: Tensor, x: Tensor) -> Tensor:
    """The Jacobian of each member."""
    size, count = values.shape
    if not (values.requires_grad and count):
        return x.new_zeros(size, count, x.shape[1])
    seeds = torch.eye(count, dtype=x.dtype, device=x.device)[:, None].expand(-1, size, -1)

    def looped() -> Tensor:
        return torch.stack([pull(values, x, seed) for seed in seeds], dim=1)

    def batched() -> Tensor:
        return torch.vmap(lambda seed: pull(values, x, seed), out_dims=1)(seeds).contiguous()

    return looped() if count <= LOOPED else either(batched, looped)
