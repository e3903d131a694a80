"""The start and the arguments of a batch, taken apart into those of its members."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trsqp.adapter import Nest, children, count_members, dims_of, leaves, spell
from trsqp_torch._mending import recordable


class Arguments:
    """`starts` and `data` are the tensors of x0 and `args` that have a batch axis, put first."""

    def __init__(self, x0: Nest, args: tuple, in_dims: Any) -> None:
        self._nest = recordable((x0, *args))
        found = list(_batched(self._nest, dims_of(in_dims, args), ()))
        self.size = count_members([(_name(path), a.shape, dim) for path, a, dim in found])
        device = next((a.device for _, a in leaves(self._nest) if isinstance(a, Tensor)), None)
        tensors = {
            path: (a if isinstance(a, Tensor) else torch.tensor(a, device=device)).movedim(dim, 0)
            for path, a, dim in found
        }
        self._start_paths = [path for path in tensors if not path[0]]
        self._data_paths = [path for path in tensors if path[0]]
        self.starts = [tensors[path].detach() for path in self._start_paths]
        self.data = [tensors[path] for path in self._data_paths]

    def x0(self, starts: Sequence[Tensor]) -> Nest:
        """That of a member, from its part of `starts`."""
        return _replaced(self._nest[0], dict(zip(self._start_paths, starts, strict=True)), (0,))

    def args(self, data: Sequence[Tensor]) -> tuple:
        """Those of a member, from its part of `data`."""
        return _replaced(self._nest, dict(zip(self._data_paths, data, strict=True)), ())[1:]


def _batched(nest: Nest, dims: Any, path: tuple) -> Iterator[tuple[tuple, Any, Any]]:
    """Each array that has a batch axis, between its path and that axis."""
    branches, entries = children(nest), children(dims)
    if entries is not None and (branches is None or set(branches) != set(entries)):
        raise ValueError(f"in_dims has {dims!r} for {_name(path)}, which is not nested so")
    if branches is not None:
        for key, branch in branches.items():
            yield from _batched(branch, dims if entries is None else entries[key], (*path, key))
    elif dims is not None and isinstance(nest, Tensor | np.ndarray) and nest.ndim:
        yield path, nest, dims


def _replaced(nest: Nest, new: dict[tuple, Tensor], path: tuple) -> Nest:
    """A container that holds none of the `new` leaves stays the same object."""
    if path in new or not any(known[: len(path)] == path for known in new):
        return new.get(path, nest)
    branches = {k: _replaced(v, new, (*path, k)) for k, v in (children(nest) or {}).items()}
    if isinstance(nest, list | tuple):
        return getattr(nest, "_make", type(nest))(branches.values())
    return branches


def _name(path: tuple) -> str:
    return spell(f"args[{path[0] - 1}]" if path[0] else "x0", path[1:])
