"""A first look at the user's functions, for what would silently give wrong derivatives."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from trsqp.adapter import Nest, Statement, leaves
from trsqp_torch._autodiff import pull
from trsqp_torch._layout import TensorLayout, as_tensor
from trsqp_torch._model import Function, Model

# Calls whose results have no graph. Innocent in a log message, they only raise suspicion.
EXITS = {
    Tensor.item: ".item()",
    Tensor.tolist: ".tolist()",
    Tensor.numpy: ".numpy()",
    Tensor.detach: ".detach()",
    Tensor.data.__get__: ".data",  # type: ignore[attr-defined]
    Tensor.__float__: "float() or a function of math",
    Tensor.__array__: "a function of NumPy",
    torch.detach: "torch.detach()",
    torch.tensor: "torch.tensor()",
    torch.as_tensor: "torch.as_tensor()",
    Tensor.new_tensor: ".new_tensor()",
}
CURE = (
    "Compute with tensor operations throughout, and join entries with torch.stack. "
    "For a function outside PyTorch, trsqp.minimize takes finite differences."
)


class _Watch(TorchFunctionMode):
    """Notes the first call that takes a tensor out of the graph."""

    exit: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.exit is None and (func in EXITS or not torch.is_grad_enabled()):
            tensors = [leaf for _, leaf in leaves(list(args)) if isinstance(leaf, Tensor)]
            if any(tensor.requires_grad for tensor in tensors):
                self.exit = EXITS.get(func, "torch.no_grad()")
        return func(*args, **(kwargs or {}))


def inspect(model: Model, statement: Statement) -> tuple[list[TensorLayout], bool]:
    """The layouts of the constraints, and whether a tensor besides x wants their gradients."""
    x, lower, upper = _inner_point(model, statement)
    outputs = []
    for function in (model.objective, *model.blocks):
        values, exit = _watched(model, function, x)
        if exit is not None and not _slope_matches(model, function, x, lower, upper):
            raise TypeError(
                f"{function.name} leaves the autograd graph at {exit}, "
                f"so its derivatives would be wrong. {CURE}"
            )
        outputs.append(values)
    objective, *blocks = (TensorLayout.of(values, x.device) for values in outputs)
    if objective.size != 1:
        shapes = ", ".join(map(str, objective.shapes.values()))
        raise ValueError(f"fun returns shape {shapes}; it must return one number. Sum it.")
    tensors = [leaf for _, leaf in leaves([outputs, statement.sides]) if isinstance(leaf, Tensor)]
    return blocks, _has_other_leaf(tensors, x)


def _inner_point(model: Model, statement: Statement) -> tuple[Tensor, Tensor, Tensor]:
    """x0 moved into the bounds, and those."""
    start = model.variables.start
    bounds = statement.flat_bounds(model.variables.layout) or (-torch.inf, torch.inf)
    lower, upper = (as_tensor(side, start.dtype, start.device) for side in bounds)
    if statement.bounds is not None:  # strictly inside, whichever way they were rounded
        lower, upper = lower.nextafter(upper), upper.nextafter(lower)
    return start.clamp(lower, upper).requires_grad_(), lower, upper


def _watched(model: Model, function: Function, x: Tensor) -> tuple[Nest, str | None]:
    watch = _Watch()

    def call(nest: Nest) -> Nest:
        with watch:
            return function(nest)

    try:
        return model.variables.call(call, x), watch.exit
    except RuntimeError as error:
        if "numpy()" not in str(error):
            raise
        raise TypeError(
            f"{function.name} hands a tensor to NumPy, which autograd cannot follow. {CURE}"
        ) from error


def _slope_matches(
    model: Model, function: Function, x: Tensor, lower: Tensor, upper: Tensor
) -> bool:
    """Whether autograd explains the change of a random sum of the values over a short segment.

    The segment lies off x0, which is often at a kink or a stationary point.
    """
    generator, eps = torch.Generator().manual_seed(0), torch.finfo(x.dtype).eps

    def noise(like: Tensor) -> Tensor:
        generator.manual_seed(like.numel())
        return torch.randn(like.shape, generator=generator, device="cpu").to(like)

    direction = noise(x) * (x.detach().abs() + 0.1)
    room = torch.where(direction > 0, upper - x, x - lower).detach()
    direction = torch.where(room < 0.02 * direction.abs(), -direction, direction)
    ends = [(x.detach() + t * direction).clamp(lower, upper) for t in (0.01, 0.01 + eps ** (1 / 3))]
    heights, slopes, size = [], [], 0.0
    for end in ends:
        (values,) = model.evaluate([function], end.requires_grad_())
        terms = values * noise(values)
        heights.append(terms.sum().item())
        slopes.append((pull(terms.sum(), end) @ (ends[1] - ends[0])).item())
        size += terms.abs().sum().item()
    change = heights[1] - heights[0]
    allowance = 0.01 * abs(change) + abs(slopes[1] - slopes[0]) + 30 * eps * size
    return not abs(change - sum(slopes) / 2) > allowance


def _has_other_leaf(tensors: Sequence[Tensor], x: Tensor) -> bool:
    if any(t.requires_grad and t.is_leaf and t is not x for t in tensors):
        return True
    pending, seen = [t.grad_fn for t in tensors], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            if getattr(node, "variable", x) is not x:
                return True
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return False
