"""Nests of lists, tuples and dicts, and their place in one flat vector."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from trsqp._arrays import Given, namespace

Nest: TypeAlias = Any
Path: TypeAlias = tuple[Any, ...]  # the keys that lead to a leaf


def children(node: Nest) -> Mapping[Any, Nest] | None:
    """None for a leaf."""
    if isinstance(node, Mapping):
        return node
    return dict(enumerate(node)) if isinstance(node, list | tuple) else None


def leaves(nest: Nest, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each leaf with its path. None is an empty nest."""
    if (branches := children(nest)) is not None:
        for key, branch in branches.items():
            yield from leaves(branch, (*path, key))
    elif nest is not None:
        yield path, nest


def map_leaves(function: Callable[[Any], Any], nest: Nest) -> Nest:
    """The same nest with new leaves, visited in the order of `leaves`."""
    if isinstance(nest, Mapping):
        return {key: map_leaves(function, branch) for key, branch in nest.items()}
    if isinstance(nest, list | tuple):
        make = getattr(nest, "_make", type(nest))  # a named tuple takes no iterable
        return make([map_leaves(function, branch) for branch in nest])
    return None if nest is None else function(nest)


def refill(nest: Nest, new_leaves: Sequence[Any]) -> Nest:
    supply = iter(new_leaves)
    return map_leaves(lambda _: next(supply), nest)


def spell(name: str, path: Path) -> str:
    return name + "".join(f"[{key!r}]" for key in path)


@dataclass(frozen=True)
class Layout(ABC):
    """Where the arrays of a nest lie in a vector: one after another, each in row-major order."""

    shapes: Mapping[Path, tuple[int, ...]]
    rebuild: Callable[[Sequence[Given]], Nest]
    constants: Sequence[Path] = ()  # leaves that have no place in the vector
    place: Any = None  # where the framework keeps the arrays

    @staticmethod
    @abstractmethod
    def children(node: Nest) -> Mapping[Any, Nest] | None:
        """One level of a nest, as the framework understands it. None for a leaf."""

    @abstractmethod
    def split(self, vector: Given) -> Sequence[Given]:
        """The framework's arrays that make up the vector, each in its shape."""

    @abstractmethod
    def native(self, array: Given) -> Given:
        """An array of the framework, from one of its own or from NumPy's."""

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes.values()]

    @cached_property
    def size(self) -> int:
        return sum(self.sizes)

    def entry(self, name: str, index: int) -> str:
        """An entry of the vector, as the user would index it in a nest of this name."""
        for (path, shape), size in zip(self.shapes.items(), self.sizes, strict=True):
            if index < size:
                position = ", ".join(map(str, np.unravel_index(index, shape)))
                return spell(name, path) + f"[{position}]" * bool(shape)
            index -= size
        raise IndexError(index)

    def unflatten(self, vector: Given) -> Nest:
        return self.rebuild(self.split(vector))

    def flatten(
        self, name: str, nest: Nest, default: float, convert: Callable, members: int | None = None
    ) -> Given:
        """A vector from a nest that may be coarser than this one.

        A leaf stands for the whole branch in its place, and is broadcast to each array there.
        None and missing keys stand for `default`. With `members` there is a vector for each, and
        a leaf with one axis more than its array has an entry for each along the first.
        """
        found = dict(self._match(name, nest, (), [*self.shapes, *self.constants]))
        xp, leading = namespace(empty := convert([])), () if members is None else (members,)
        pieces = [xp.reshape(empty, (*leading, 0))]
        for path, shape in self.shapes.items():
            piece = convert(default if found[path] is None else found[path])
            if not _broadcasts(tuple(piece.shape), (*leading, *shape)):
                raise ValueError(
                    f"{spell(name, path)} has shape {tuple(piece.shape)}; it must have shape "
                    f"{(*leading, *shape)}, or one that broadcasts to it"
                )
            piece = xp.broadcast_to(piece, (*leading, *shape))
            pieces.append(xp.reshape(piece, (*leading, math.prod(shape))))
        return xp.concat(pieces, axis=-1)

    def _match(self, name: str, node: Nest, here: Path, below: list[Path]) -> Iterator[tuple]:
        branches = None if below == [here] else self.children(node)
        if branches is None:
            yield from ((path, node) for path in below)
            return
        groups: dict[Any, list[Path]] = {}
        for path in below:
            groups.setdefault(path[len(here)], []).append(path)
        for key, branch in branches.items():
            if key not in groups and self._has_leaves(branch):
                stray = spell(name, (*here, key))
                raise ValueError(f"{stray} matches nothing; the keys there are {list(groups)}")
        for key, paths in groups.items():
            yield from self._match(name, branches.get(key), (*here, key), paths)

    def _has_leaves(self, node: Nest) -> bool:
        branches = self.children(node)
        return (
            node is not None if branches is None else any(map(self._has_leaves, branches.values()))
        )


class EntryNames(Sequence[str]):
    """Of the entries of several named nests, one after another. Each is made on demand."""

    def __init__(self, nests: Iterable[tuple[str, Layout]]) -> None:
        self._nests = list(nests)

    def __len__(self) -> int:
        return sum(layout.size for _, layout in self._nests)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index := range(len(self))[index], range):
            return [self[i] for i in index]
        for name, layout in self._nests:
            if index < layout.size:
                return layout.entry(name, index)
            index -= layout.size
        raise IndexError(index)


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(length in (1, full) for length, full in pairs)
