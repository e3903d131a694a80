"""Nests of tensors and modules as flat vectors."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from trsqp import adapter
from trsqp.adapter import Layout, Nest, leaves, map_leaves, refill, spell

T = TypeVar("T")


class TensorLayout(Layout):
    @classmethod
    def of(cls, nest: Nest, device: torch.device) -> "TensorLayout":
        shapes = {path: tuple(tensor.shape) for path, tensor in leaves(nest)}
        return cls(shapes, functools.partial(refill, map_leaves(lambda _: ..., nest)), place=device)

    @staticmethod
    def children(node: Nest) -> Mapping[Any, Nest] | None:
        return adapter.children(node)

    def split(self, vector: Any) -> Sequence[Tensor]:
        vector = self.native(vector)
        # One `split` has one concatenation for its derivative, where slices have a padding each.
        parts = [vector] if len(self.sizes) == 1 else vector.split(self.sizes, dim=-1)
        pairs = zip(parts, self.shapes.values(), strict=True)
        members = vector.shape[:-1]
        return [p if len(shape) == 1 else p.reshape((*members, *shape)) for p, shape in pairs]

    def native(self, array: Any) -> Tensor:
        return array if isinstance(array, Tensor) else torch.tensor(array, device=self.place)


class Variables:
    """The variables of x0. A module counts as the dict of its trainable parameters.

    A parameter that several modules share is one variable, which the result shows in each.
    """

    def __init__(self, x0: Nest) -> None:
        self._x0 = x0
        modules = [leaf for _, leaf in leaves(x0) if isinstance(leaf, nn.Module)]
        self.layers = list(nn.ModuleList(modules).modules())  # each once, however often it is used
        nest, parameters = _with_parameters(x0), {id(p) for m in modules for p in m.parameters()}
        self.identities = {id(leaf) for _, leaf in leaves(nest)}
        owners = [id(leaf) if id(leaf) in parameters else path for path, leaf in leaves(nest)]
        self._places = {owner: i for i, owner in enumerate(dict.fromkeys(owners))}
        entries: dict[Any, tuple[tuple, Tensor]] = {}
        for owner, (path, _), tensor in zip(owners, leaves(nest), _as_tensors(nest), strict=True):
            entries.setdefault(owner, (path, tensor))
        self.start = ravel([tensor for _, tensor in entries.values()]).detach().clone()
        shapes = {path: tuple(tensor.shape) for path, tensor in entries.values()}
        places = refill(nest, [self._places[owner] for owner in owners])
        self.layout = TensorLayout(
            shapes, lambda parts: map_leaves(parts.__getitem__, places), place=self.start.device
        )

    def call(self, function: Callable[[Nest], T], x: Tensor) -> T:
        """`function` of x in the structure of x0, whose modules meanwhile hold x as parameters."""
        parts = self.layout.split(x)
        if not self.layers:
            return function(self.layout.rebuild(parts))
        trial = {owner: parts[i] for owner, i in self._places.items()}
        given = [trial.get(path, trial.get(id(leaf), leaf)) for path, leaf in leaves(self._x0)]
        with _holding(self.layers, trial):
            return function(refill(self._x0, given))


@contextlib.contextmanager
def _holding(layers: Sequence[nn.Module], trial: dict[Any, Tensor]) -> Iterator[None]:
    """The layers with other tensors for their parameters, which `trial` lists by `id`.

    `torch.func.functional_call` goes by name, so it leaves a layer that has two names changed.
    """
    tables: list[Any] = [table for layer in layers for table in (layer._parameters, layer._buffers)]
    slots = [(table, name, tensor) for table in tables for name, tensor in table.items()]
    # Buffers are copied, because batch normalisation writes to them.
    trial = {id(b): b.clone() for layer in layers for b in layer.buffers(recurse=False)} | trial
    try:
        for table, name, tensor in slots:
            table[name] = trial.get(id(tensor), tensor)
        yield
    finally:
        for table, name, tensor in slots:
            table[name] = tensor


def write_back(x0: Nest, x: Nest) -> None:
    """Copies a solution into the tensors and modules that it was started from."""
    found, wanted = dict(leaves(x)), dict(leaves(_with_parameters(x0)))
    for path, target in wanted.items():
        if not isinstance(target, Tensor):
            raise TypeError(f"{spell('x0', path)} is {target!r}; only tensors can be written to")
        if path not in found or found[path].shape != target.shape:
            raise ValueError(
                f"x has no tensor of shape {tuple(target.shape)} for {spell('x0', path)}; "
                "give the x of a result that started from this x0"
            )
    with torch.no_grad():
        for path, target in wanted.items():
            target.copy_(found[path])


def ravel(tensors: Sequence[Tensor]) -> Tensor:
    parts = [tensor if tensor.ndim == 1 else tensor.reshape(-1) for tensor in tensors]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _with_parameters(x0: Nest) -> Nest:
    return map_leaves(lambda leaf: _trainable(leaf) if isinstance(leaf, nn.Module) else leaf, x0)


def _trainable(module: nn.Module) -> dict[str, Tensor]:
    return {name: value for name, value in module.named_parameters() if value.requires_grad}


def _as_tensors(nest: Nest) -> list[Tensor]:
    """The leaves in one floating-point dtype, on one device."""
    arrays = []
    for path, leaf in leaves(nest):
        if not isinstance(leaf, Tensor | np.ndarray | np.generic | int | float):
            raise TypeError(f"{spell('x0', path)} is {leaf!r}; it must be a tensor or an nn.Module")
        if not isinstance(leaf, int | float):
            arrays.append(leaf if isinstance(leaf, Tensor) else torch.tensor(leaf))
            if arrays[-1].is_complex():
                raise TypeError(f"{spell('x0', path)} is complex; pass torch.view_as_real of it")
    dtypes = [array.dtype for array in arrays if array.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"x0 has dtype {dtype}; convert it to float32 or float64")
    if len(devices := {array.device for array in arrays}) > 1:
        raise ValueError(f"x0 lies on the devices {sorted(map(str, devices))}; move it to one")
    device = devices.pop() if devices else None
    tensors = [as_tensor(leaf, dtype, device) for _, leaf in leaves(nest)]
    if not sum(tensor.numel() for tensor in tensors):
        raise ValueError(
            "x0 holds no variables; give tensors, or a module with trainable parameters"
        )
    return tensors


def as_tensor(value: Any, dtype: torch.dtype | None, device: torch.device | None) -> Tensor:
    """Keeps the graph of a tensor, and copies anything else: NumPy arrays may be read-only."""
    if isinstance(value, Tensor):
        return value.to(dtype=dtype, device=device)
    return torch.tensor(value, dtype=dtype, device=device)
