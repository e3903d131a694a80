"""PyTorch functions, tensors and modules as a `trsqp.Problem`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from trsqp import Operator
from trsqp.adapter import AutodiffProblem, JacobianKind, Nest, Statement
from trsqp_torch._autodiff import pull, rows, transposed
from trsqp_torch._layout import TensorLayout, Variables
from trsqp_torch._model import Model


class Problem(AutodiffProblem):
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
        variables = Variables(x0)
        self._model = model = Model(statement, variables)
        values = variables.call(lambda nest: [b(nest) for b in model.blocks], variables.start)
        start = variables.start if on_device else variables.start.numpy()
        super().__init__(statement, variables.layout, [TensorLayout.of(v) for v in values], start)

    @torch.enable_grad()
    def _values(self, x: Any) -> tuple[Tensor, Tensor]:
        f, c = self._model.values(_leaf(x))
        return f.detach(), c.detach()

    @torch.enable_grad()
    def _derivatives(self, x: Any) -> tuple[Tensor, Any]:
        x = _leaf(x)
        if self._statement.jacobian != "operator":
            return self._model.dense_derivatives(x)
        f, c = self._model.values(x)
        image, w = transposed(c, x)
        return pull(f, x), Operator(
            self._shape,
            lambda v: pull(image, w, torch.as_tensor(v)),
            lambda w: pull(c, x, torch.as_tensor(w)),
        )

    @torch.enable_grad()
    def _hessian(self, x: Any, multipliers: Any) -> Any:
        x = _leaf(x)
        f, c = self._model.values(x)
        gradient = pull(f + c @ torch.as_tensor(multipliers), x, record=True)
        if self._dense_hessian:
            return rows(gradient, x)
        return Operator((len(x), len(x)), lambda v: pull(gradient, x, torch.as_tensor(v)))


def _leaf(x: Any) -> Tensor:
    return torch.as_tensor(x).detach().requires_grad_()
