"""PyTorch functions, tensors and modules as a `trsqp.Problem`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from trsqp import Operator
from trsqp.adapter import AutodiffProblem, JacobianKind, Nest, Patterns, Statement
from trsqp_torch._autodiff import pull, recording, rows, second_derivatives, transposed
from trsqp_torch._functions import Functions, Graph
from trsqp_torch._inspection import inspect
from trsqp_torch._layout import Variables

NEEDS_SECOND = "needs second derivatives, which a custom autograd.Function here does not have"


class RecordedProblem(AutodiffProblem):
    """The graph of the latest values serves their derivatives. Only operators keep one longer."""

    @recording
    def __init__(self, statement: Statement, x0: Nest, on_device: bool | None) -> None:
        variables = Variables(x0)
        self.functions = Functions(statement, variables)
        self.rows, self.has_parameters, has_second_derivatives = inspect(self.functions, statement)
        kind = statement.jacobian
        if not has_second_derivatives:
            if kind in ("sparse", "operator"):
                raise TypeError(f"jacobian={kind!r} {NEEDS_SECOND}; pass jacobian='dense'")
            kind, self.functions.has_forward_mode = "dense", False
            self.hessian = None  # type: ignore[assignment]  # the solver then learns the curvature
        start: Any = variables.start
        if not (start.device.type != "cpu" if on_device is None else on_device):
            start = start.cpu().numpy()
        limits = statement.limits(variables.layout, self.rows)
        super().__init__(variables.layout, self.rows, start, limits, kind, Patterns())
        self.names = statement.names(variables.layout, self.rows)
        self._latest: Graph | None = None
        self._has_preconditioner = statement.preconditioner is not None

    @recording
    def _values(self, x: Any) -> tuple[Tensor, Tensor]:
        self._latest = None
        self._latest = graph = self.functions.record(self._leaf(x))
        return graph.f.detach(), graph.c.detach()

    @recording
    def _gradient_and_matrix(self, x: Any) -> tuple[Tensor, Tensor]:
        graph = self._take_graph(x)
        return pull(graph.f, graph.x), self.functions.dense_jacobian(graph)

    @recording
    def _gradient_and_operator(self, x: Any) -> tuple[Tensor, Operator]:
        graph = self._take_graph(x)
        x, f, c = graph.x, graph.f, graph.c
        forward = cache(partial(recording(transposed), c, x))  # many callers need only Jᵀ
        return pull(f, x), Operator(
            self._shape,
            second_derivatives()(lambda v: self._product(*forward(), v)),
            partial(self._product, c, x),
            preconditioner=partial(self._precondition, x) if self._has_preconditioner else None,
        )

    def _dense_hessian(self, x: Any, multipliers: Any) -> Tensor:
        with second_derivatives():
            return rows(*self._lagrangian_gradient(x, multipliers))

    def _hessian_operator(self, x: Any, multipliers: Any) -> Operator:
        product = partial(self._product, *self._lagrangian_gradient(x, multipliers))
        return Operator((len(x), len(x)), second_derivatives()(product))

    def _allowing_nan(self) -> AbstractContextManager:
        return torch.autograd.set_detect_anomaly(False)

    @recording
    def _lagrangian_gradient(self, x: Any, multipliers: Any) -> tuple[Tensor, Tensor]:
        """With its graph, and the leaf of that."""
        graph = self._take_graph(x)
        lagrangian = graph.f + graph.c @ self._tensor(multipliers).clone()
        return pull(lagrangian, graph.x, record=True), graph.x

    def _take_graph(self, x: Any) -> Graph:
        """That of the latest values if they were at x. Either way it is not kept."""
        latest, self._latest, x = self._latest, None, self._leaf(x)
        return (
            latest if latest is not None and torch.equal(latest.x, x) else self.functions.record(x)
        )

    def _product(self, values: Tensor, x: Tensor, w: Any) -> Tensor:
        return pull(values, x, self._tensor(w))

    def _precondition(self, x: Tensor, w: Any) -> Tensor:
        return self.functions.precondition(x, self._tensor(w))

    def _tensor(self, v: Any) -> Tensor:
        return self._variables.native(v)

    def _leaf(self, x: Any) -> Tensor:
        return (x.detach().clone() if isinstance(x, Tensor) else self._tensor(x)).requires_grad_()


class Problem(RecordedProblem):
    """The problem behind `minimize`, for `trsqp.solve` and `trsqp.Solver`.

    It takes the arguments of `minimize`, and works on flat vectors: start from its `x0`, and get
    tensors back with `unflatten`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Nest,
        args: Any = (),
        *,
        constraints: Nest = None,
        inequalities: Nest = None,
        bounds: tuple[Nest, Nest] | None = None,
        jacobian: JacobianKind = "auto",
        preconditioner: Callable[..., Any] | None = None,
        on_device: bool | None = None,
    ) -> None:
        statement = Statement(
            fun, args, constraints, inequalities, bounds, jacobian, preconditioner
        )
        super().__init__(statement, x0, on_device)
