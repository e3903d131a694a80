"""The user's functions as functions of a flat tensor."""

import contextlib
import copy
import functools
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from trsqp.adapter import Block, Nest, Statement, count_points, leaves, map_leaves, refill
from trsqp_torch._autodiff import dense_jacobian, either, rows
from trsqp_torch._layout import Variables, as_tensor, ravel
from trsqp_torch._mending import recordable


class Function:
    """One of the user's functions of `(x, *args)`."""

    def __init__(self, name: str, function: Callable, args: tuple, variables: Variables) -> None:
        self.name = name
        self._function, self._args, self._variables = function, recordable(args), variables
        self.mending: Callable[[], AbstractContextManager] = contextlib.nullcontext
        self._versions: dict[int, tuple[weakref.ref, int]] = {}  # of what it last wrote in place

    def __call__(self, nest: Nest) -> Nest:
        """The values, as a nest of tensors."""
        return self._evaluate(nest)

    def given(self, args: tuple) -> Self:
        """With other arguments, of the same shapes."""
        other = copy.copy(self)
        other._args = args
        return other

    def flat(self, nest: Nest) -> Tensor:
        return self._ravel(self(nest))

    def _ravel(self, values: Nest) -> Tensor:
        tensors = [values] if isinstance(values, Tensor) else [v for _, v in leaves(values)]
        return ravel(tensors or [self._variables.start[:0]])

    def _evaluate(self, nest: Nest, *point: Nest) -> Nest:
        with self.mending():
            values = self._function(nest, *point, *self._args)
        if values is None:
            raise TypeError(f"{self.name} returns None; it must return its values")
        return map_leaves(self._checked, self._copied(values))

    def _copied(self, values: Nest) -> Nest:
        """With copies of what was written in place, since the next call may write there again.

        A tensor that is filled again and again loses its graph, which would grow with every call.
        """
        written = [v for _, v in leaves(values) if _is_written(v)]
        bases: list[Tensor] = [v if v._base is None else v._base for v in written]
        if not bases:
            return values
        values = map_leaves(lambda v: v.clone() if _is_written(v) else v, values)
        earlier, self._versions = self._versions, {}
        for base in bases:
            known, version = earlier.get(id(base), (None, 0))
            if known and known() is base and version < base._version and base.grad_fn:
                base.detach_()
            self._versions[id(base)] = weakref.ref(base), base._version
        return values

    def _checked(self, value: Any) -> Tensor:
        like = self._variables.start
        if isinstance(value, Tensor) and value.dtype == like.dtype and value.device == like.device:
            return value
        dtype = as_tensor(value, None, None).dtype
        if dtype.is_complex or dtype == torch.bool:
            raise TypeError(
                f"{self.name} returns dtype {dtype}; it must return real numbers: a - b for "
                "a == b or a <= b, and real and imaginary parts separately"
            )
        return as_tensor(value, like.dtype, like.device)


def _is_written(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_inference() and value._version > 0


class Pointwise(Function):
    """A residual over many points: under `vmap`, or in a loop if `vmap` cannot take it."""

    def __init__(self, block: Block, args: tuple, variables: Variables) -> None:
        super().__init__(block.name, block.function, args, variables)
        self._points = map_leaves(self._as_points, block.points)
        self._count = count_points(self.name, [p.shape for _, p in leaves(self._points)])
        self._widths: list[int] = []

    def __call__(self, nest: Nest) -> Nest:
        values = self._over_points(functools.partial(self._evaluate, nest))
        self._widths = [v.shape[1:].numel() for _, v in leaves(values)]
        return values

    def jacobian(self, x: Tensor) -> list[Tensor]:
        """Its rows for each leaf of the residual's result."""

        def residual(x: Tensor, point: Nest) -> Tensor:
            return self._ravel(self._variables.call(lambda v: self._evaluate(v, point), x))

        def batched() -> Tensor:
            if sum(self._widths) == 1:  # `jacrev` would add a second `vmap`
                derivative = torch.func.grad(lambda x, point: residual(x, point)[0])
            else:
                derivative = torch.func.jacrev(residual)
            with torch.no_grad():  # only the derivative's own graph is recorded
                return torch.vmap(derivative, (None, 0))(x.detach(), self._points)

        def looped() -> Tensor:
            return torch.stack([rows(residual(x, p), x) for p in self._each_point()])

        if not self._count * sum(self._widths):
            return []
        stacked = either(batched, looped).reshape(self._count, -1, len(x))
        return [part.reshape(-1, len(x)) for part in stacked.split(self._widths, dim=1)]

    def _over_points(self, residual: Callable[[Nest], Nest]) -> Nest:
        def looped() -> Nest:
            values = [residual(point) for point in self._each_point()]
            columns = zip(*([v for _, v in leaves(value)] for value in values), strict=True)
            return refill(values[0], [torch.stack(column) for column in columns])

        if not self._count:
            return self._variables.start[:0]
        return either(lambda: torch.vmap(residual)(self._points), looped)

    def _each_point(self) -> list[Nest]:
        columns = [points.unbind() for _, points in leaves(self._points)]
        return [
            refill(self._points, [a.clone() for a in row]) for row in zip(*columns, strict=True)
        ]

    def _as_points(self, points: Any) -> Tensor:
        if isinstance(points, Tensor):
            return recordable(points)
        like, is_real = self._variables.start, np.asarray(points).dtype.kind == "f"
        return as_tensor(points, like.dtype if is_real else None, like.device)


class Graph(NamedTuple):
    """The values at x, with what autograd recorded on the way."""

    x: Tensor
    f: Tensor
    blocks: list[Tensor]

    @property
    def c(self) -> Tensor:
        return ravel(self.blocks or [self.x.new_zeros(0)])


class Functions:
    def __init__(self, statement: Statement, variables: Variables) -> None:
        self.variables = variables
        self.objective = Function("fun", statement.fun, statement.args, variables)
        self.blocks = [
            Function(block.name, block.function, statement.args, variables)
            if block.points is None
            else Pointwise(block, statement.args, variables)
            for block in statement.blocks
        ]
        self.has_forward_mode = True
        self._statement = statement

    def precondition(self, x: Tensor, w: Tensor) -> Tensor:
        preconditioner, args = self._statement.preconditioner, self._statement.args
        assert preconditioner is not None
        image = self.variables.call(lambda nest: preconditioner(nest, w, *args), x.detach())
        if image.shape != w.shape:
            raise ValueError(
                f"preconditioner returns shape {tuple(image.shape)}; it must have shape ({len(w)},)"
            )
        return image.detach().to(w, copy=True)

    def evaluate(self, functions: list[Function], x: Tensor) -> list[Tensor]:
        """The values of each function, as a vector."""
        return self.variables.call(lambda nest: [f.flat(nest) for f in functions], x)

    def record(self, x: Tensor) -> Graph:
        f, *blocks = self.evaluate([self.objective, *self.blocks], x)
        return Graph(x, f[0], blocks)

    def dense_jacobian(self, graph: Graph) -> Tensor:
        x, parts, derive = graph.x, [], dense_jacobian if self.has_forward_mode else rows
        for block, values in zip(self.blocks, graph.blocks, strict=True):
            parts += block.jacobian(x) if isinstance(block, Pointwise) else [derive(values, x)]
        return parts[0] if len(parts) == 1 else torch.cat(parts or [x.new_zeros(0, len(x))])
