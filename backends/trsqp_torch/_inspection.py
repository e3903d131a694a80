"""A first look at the user's functions, for what would silently give wrong derivatives."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from trsqp.adapter import Nest, Statement, leaves
from trsqp_torch._autodiff import pull
from trsqp_torch._functions import Function, Functions
from trsqp_torch._layout import TensorLayout, as_tensor
from trsqp_torch._mending import Mending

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
DRAWS = 40  # of a function that uses the generator: one unit's dropout often repeats itself
HOOKS = "saved-tensor hooks are in use"
RERUN = (
    "has a checkpoint that cannot be differentiated here. Give torch.utils.checkpoint "
    "use_reentrant=False and no custom autograd.Function, or leave it out."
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


def inspect(functions: Functions, statement: Statement) -> Findings:
    x, *box = _inner_point(functions, statement)
    layouts, inputs, has_second_derivatives = [], [], True
    for function in (functions.objective, *functions.blocks):
        state = _generator_states(x)
        values, exit, has_hooks = _first_look(functions, function, x)
        flat = partial(_flat_values, functions, function)
        sources, custom = _graph(values)
        if (custom and has_hooks) or "CheckpointFunctionBackward" in custom:
            raise TypeError(f"{function.name} {RERUN}")
        has_drawn = not all(map(torch.equal, state, _generator_states(x)))
        if _is_random(flat, _near(x, *box)[0], DRAWS if has_drawn else 2):
            raise ValueError(
                f"{function.name} is random: it returns other values for the same x. If a module "
                "has dropout, call eval(); and draw any samples once, before the solve."
            )
        if exit is not None and not _slope_matches(flat, x, *box):
            raise TypeError(
                f"{function.name} leaves the autograd graph at {exit}, "
                f"so its derivatives would be wrong. {CURE}"
            )
        if custom:
            has_second_derivatives &= _is_twice_differentiable(flat, x, *box)
        layouts.append(TensorLayout.of(values, x.device))
        inputs += sources
    objective, *rows = layouts
    if objective.size != 1:
        shapes = ", ".join(map(str, objective.shapes.values()))
        raise ValueError(f"fun returns shape {shapes}; it must return one number. Sum it.")
    others = {id(tensor) for tensor in inputs} - {id(x)}
    if not any(tensor is x for tensor in inputs) and others & functions.variables.identities:
        raise ValueError(
            "the functions use the tensors of x0 and not their own argument. "
            "To optimise a module through a closure, pass the module itself as x0."
        )
    return Findings(rows, bool(others or _graph(statement.sides)[0]), has_second_derivatives)


def _inner_point(functions: Functions, statement: Statement) -> tuple[Tensor, Tensor, Tensor]:
    """x0 moved into the bounds, and those."""
    start = functions.variables.start
    bounds = statement.flat_bounds(functions.variables.layout) or (-torch.inf, torch.inf)
    lower, upper = (as_tensor(side, start.dtype, start.device) for side in bounds)
    if statement.bounds is not None:  # strictly inside, whichever way they were rounded
        lower, upper = lower.nextafter(upper), upper.nextafter(lower)
    return start.clamp(lower, upper).requires_grad_(), lower, upper


def _first_look(
    functions: Functions, function: Function, x: Tensor
) -> tuple[Nest, str | None, bool]:
    """The values, the first exit from the graph, and whether a backward pass would run it again.

    A function that needs mending gets it from here on.
    """
    has_hooks = False
    try:
        # A checkpoint, which works by these hooks, is harmless if no module lends its parameters.
        with disable_saved_tensors_hooks(HOOKS) if functions.variables.layers else nullcontext():
            return *_watched(functions, function, x, has_hooks), has_hooks
    except RuntimeError as error:
        has_hooks = HOOKS in str(error)
        if not has_hooks:
            raise
    return *_watched(functions, function, x, has_hooks), has_hooks


def _watched(
    functions: Functions, function: Function, x: Tensor, has_hooks: bool
) -> tuple[Nest, str | None]:
    watch, mending = _Watch(), Mending(has_hooks)

    def call(nest: Nest) -> Nest:
        with mending, watch:
            return function(nest)

    try:
        values = functions.variables.call(call, x)
    except RuntimeError as error:
        if "numpy()" not in str(error):
            raise
        raise TypeError(
            f"{function.name} hands a tensor to NumPy, which autograd cannot follow. {CURE}"
        ) from error
    if mending.was_needed:
        function.mending = partial(Mending, has_hooks)
    return values, watch.exit


def _generator_states(like: Tensor) -> list[Tensor]:
    states = [torch.get_rng_state()]
    if like.device.type != "cpu":
        states.append(torch.get_device_module(like.device).get_rng_state(like.device))
    return states


def _is_random(function: Callable, x: Tensor, draws: int) -> bool:
    """Whether the values differ by more than the order of a parallel sum can explain."""
    first = function(x.requires_grad_()).detach()
    allowance = torch.finfo(x.dtype).eps ** 0.5 * first.abs().nan_to_num(0, 0).sum()
    return any(((function(x).detach() - first).abs() > allowance).any() for _ in range(draws - 1))


def _flat_values(functions: Functions, function: Function, x: Tensor) -> Tensor:
    return functions.evaluate([function], x)[0]


def _graph(nest: Nest) -> tuple[list[Tensor], list[str]]:
    """The leaves of these tensors' graph, and the names of its custom `autograd.Function`s."""
    tensors = [leaf for _, leaf in leaves(nest) if isinstance(leaf, Tensor) and leaf.requires_grad]
    pending: list[Any] = [tensor.grad_fn for tensor in tensors]
    nodes = set()
    while pending:
        if (node := pending.pop()) is not None and node not in nodes:
            nodes.add(node)
            pending += [parent for parent, _ in node.next_functions]
    custom = {node for node in nodes if isinstance(node, BackwardCFunction)}
    found = [node.variable for node in nodes - custom if hasattr(node, "variable")]
    found += [tensor for tensor in tensors if tensor.is_leaf]
    return found, [type(node).__name__ for node in custom]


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


def _near(x: Tensor, lower: Tensor, upper: Tensor) -> list[Tensor]:
    """The ends of a short segment off x, which is often at a kink, a zero or a stationary point."""
    x, eps = x.detach(), torch.finfo(x.dtype).eps
    direction = _noise(x) * (x.abs() + 0.1)
    room = torch.where(direction > 0, upper - x, x - lower)
    direction = torch.where(room < 0.02 * direction.abs(), -direction, direction)
    return [(x + t * direction).clamp(lower, upper) for t in (0.01, 0.01 + eps ** (1 / 3))]


def _slope_matches(function: Callable, x: Tensor, lower: Tensor, upper: Tensor) -> bool:
    """Whether autograd explains the change of a random sum of the values over a short segment."""
    ends, eps = _near(x, lower, upper), torch.finfo(x.dtype).eps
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
