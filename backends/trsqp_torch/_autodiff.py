"""Derivatives from a recorded graph.

Plain autograd has less overhead than `torch.func`, and takes Python control flow and custom
functions as they are. A result without a graph is constant, and its derivatives are zero.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")

BATCH = 128  # products taken at once; each holds a copy of the function's intermediate values
LOOPED = 3  # up to this many products, a loop is faster than batching


def is_recording() -> bool:
    """In inference mode `enable_grad` turns the switch, but nothing is recorded."""
    return torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


def recording(function: Callable[P, T]) -> Callable[P, T]:
    """Runs the function with autograd on, whatever mode its caller is in."""

    @functools.wraps(function)
    def recorded(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_recording():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.enable_grad():
            return function(*args, **kwargs)

    return recorded


@contextlib.contextmanager
def second_derivatives() -> Iterator[None]:
    """Names the cure if an operation has none."""
    try:
        yield
    except RuntimeError as error:
        if "is not implemented" not in str(error):
            raise
        cause = str(error).splitlines()[0]
        raise TypeError(
            f"PyTorch cannot take second derivatives of these functions: {cause}. "
            "Options(hessian='sr1') with jacobian='dense' needs none."
        ) from error


def pull(values: Tensor, x: Tensor, w: Tensor | None = None, *, record: bool = False) -> Tensor:
    """Jᵀ w, or the gradient of a scalar. The graph is kept for further products."""
    if values.requires_grad:
        (image,) = torch.autograd.grad(
            values, x, w, retain_graph=True, create_graph=record, allow_unused=True
        )
        if image is not None:
            return image
    return torch.zeros_like(x)


def transposed(values: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The graph of w -> Jᵀ w, as (output, input). Pulling through it is forward mode."""
    w = torch.zeros_like(values, requires_grad=True)
    return pull(values, x, w, record=True), w


def dense_jacobian(values: Tensor, x: Tensor) -> Tensor:
    def forward() -> Tensor:
        return rows(*transposed(values, x)).T

    # Forward mode costs a second graph, and needs second derivatives of every operation.
    if len(values) > 2 * max(len(x), LOOPED):
        return either(forward, lambda: rows(values, x))
    return rows(values, x)


def rows(values: Tensor, x: Tensor) -> Tensor:
    """The Jacobian by reverse mode."""
    if not (values.requires_grad and len(values)):
        return x.new_zeros(len(values), len(x))
    parts = []
    for first in range(0, len(values), BATCH):
        seeds = values.new_zeros(min(BATCH, len(values) - first), len(values))
        seeds.diagonal(first).fill_(1)
        parts.append(pull_each(values, x, seeds))
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def pull_each(values: Tensor, x: Tensor, seeds: Tensor) -> Tensor:
    def looped() -> Tensor:
        return torch.stack([pull(values, x, seed) for seed in seeds])

    def batched() -> Tensor:
        with warnings.catch_warnings():  # about a backward operation that the user never wrote
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(lambda seed: pull(values, x, seed))(seeds)

    return looped() if len(seeds) <= LOOPED else either(batched, looped)


def either(fast: Callable[[], T], general: Callable[[], T]) -> T:
    """A fault of the user's own is raised again by the general way."""
    try:
        return fast()
    except RuntimeError:
        pass
    return general()
