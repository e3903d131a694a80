"""A first look at the user's functions, for what would silently give wrong derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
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


class Findings(NamedTuple):
    rows: list[TensorLayout]
    has_parameters: bool  # a tensor besides x wants the gradient of the solution
    has_second_derivatives: bool


def inspect(model: Model, statement: Statement) -> Findings:
    x, *box = _inner_point(model, statement)
    layouts, inputs, has_second_derivatives = [], [], True
    for function in (model.objective, *model.blocks):
        values, exit = _watched(model, function, x)
        flat = partial(_flat_values, model, function)
        if exit is not None and not _slope_matches(flat, x, *box):
            raise TypeError(
                f"{function.name} leaves the autograd graph at {exit}, "
                f"so its derivatives would be wrong. {CURE}"
            )
        sources, has_custom_node = _sources(values)
        if has_custom_node:
            has_second_derivatives &= _is_twice_differentiable(flat, x, *box)
        layouts.append(TensorLayout.of(values, x.device))
        inputs += sources
    objective, *rows = layouts
    if objective.size != 1:
        shapes = ", ".join(map(str, objective.shapes.values()))
        raise ValueError(f"fun returns shape {shapes}; it must return one number. Sum it.")
    others = {id(tensor) for tensor in inputs} - {id(x)}
    if not any(tensor is x for tensor in inputs) and others & model.variables.identities:
        raise ValueError(
            "the functions use the tensors of x0 and not their own argument. "
            "To optimise a module through a closure, pass the module itself as x0."
        )
    return Findings(rows, bool(others or _sources(statement.sides)[0]), has_second_derivatives)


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


def _flat_values(model: Model, function: Function, x: Tensor) -> Tensor:
    return model.evaluate([function], x)[0]


def _sources(nest: Nest) -> tuple[list[Tensor], bool]:
    """The leaves of these tensors' graph, and whether a custom `autograd.Function` is in it."""
    tensors = [leaf for _, leaf in leaves(nest) if isinstance(leaf, Tensor) and leaf.requires_grad]
    pending: list[Any] = [tensor.grad_fn for tensor in tensors]
    nodes = set()
    while pending:
        if (node := pending.pop()) is not None and node not in nodes:
            nodes.add(node)
            pending += [parent for parent, _ in node.next_functions]
    custom = {node for node in nodes if isinstance(node, BackwardCFunction)}
    found = [node.variable for node in nodes - custom if hasattr(node, "variable")]
    return found + [tensor for tensor in tensors if tensor.is_leaf], bool(custom)


def _is_twice_differentiable(function: Callable, x: Tensor, lower: Tensor, upper: Tensor) -> bool:
    """A custom backward pass may record no graph. Its own derivatives then come out as zero."""

    def slopes(x: Tensor) -> Tensor:
        values = function(x)
        return pull(values, x, _noise(values), record=True)

    try:
        values = function(x)
        w, infinity = _noise(values), torch.tensor(torch.inf).to(x)
        is_linear = _slope_matches(partial(pull, values, x, record=True), w, -infinity, infinity)
        return is_linear and _slope_matches(slopes, x, lower, upper)
    except RuntimeError:
        return False


def _slope_matches(function: Callable, x: Tensor, lower: Tensor, upper: Tensor) -> bool:
    """Whether autograd explains the change of a random sum of the values over a short segment.

    The segment lies off x, which is often at a kink or a stationary point.
    """
    x, eps = x.detach(), torch.finfo(x.dtype).eps
    direction = _noise(x) * (x.abs() + 0.1)
    room = torch.where(direction > 0, upper - x, x - lower)
    direction = torch.where(room < 0.02 * direction.abs(), -direction, direction)
    ends = [(x + t * direction).clamp(lower, upper) for t in (0.01, 0.01 + eps ** (1 / 3))]
    segment, heights, slopes, size = ends[1] - ends[0], [], [], 0.0
    for end in ends:
        values = function(end.requires_grad_())
        terms = values * _noise(values)
        heights.append(terms.sum().item())
        slopes.append((pull(terms.sum(), end) @ segment).item())
        size += terms.abs().sum().item()
    change = heights[1] - heights[0]
    allowance = 0.01 * abs(change) + abs(slopes[1] - slopes[0]) + 30 * eps * size
    return not abs(change - sum(slopes) / 2) > allowance


def _noise(like: Tensor) -> Tensor:
    """The same in every run, and without touching the user's generator."""
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(
        like
    )
