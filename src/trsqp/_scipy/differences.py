"""Jacobians by finite differences, which never leave the bounds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from trsqp._arrays import max_norm
from trsqp._cached import cached_property
from trsqp._linalg.colouring import greedy_colours
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.memory import require_room

SCHEMES = ("2-point", "3-point", "cs")

Vector = np.ndarray
Function = Callable[[Vector], Any]


def in_turn(function: Function, points: Iterable[Vector]) -> list[Any]:
    """Not `map`, which would take a StopIteration from the function for the end of the points."""
    return [function(point) for point in points]


@dataclass(frozen=True)
class Differences:
    """A "2-point" scheme turns into "3-point" when precision is asked for."""

    scheme: str
    lower: Vector
    upper: Vector
    start_size: float = 1.0
    relative_step: Any = None
    pattern: sparse.csc_array | None = None
    map: Callable[[Function, Iterable[Vector]], Iterable[Any]] = in_turn

    def is_rough(self, precise: bool) -> bool:
        return self.scheme == "2-point" and not precise

    def error(self, precise: bool, eps: float) -> float:
        """The round-off in a derivative, relative to the function's value over the sizes of x."""
        return 0.0 if self.scheme == "cs" else eps / float(np.min(self._relative(precise, eps)))

    def sizes(self, x: Vector) -> Vector:
        """What the steps are relative to. A small entry counts as 1, unless all have been tiny."""
        largest = max(self.start_size or 1.0, max_norm(x))
        return np.maximum(abs(x), min(1.0, max(1e-3, 1e3 * largest)))

    def _relative(self, precise: bool, eps: float) -> Any:
        if self.relative_step is not None:
            return np.abs(self.relative_step)
        return eps ** (1 / 2 if self.is_rough(precise) or self.scheme == "cs" else 1 / 3)

    def jacobian(
        self, function: Function, x: Vector, value: Vector, precise: bool, eps: float
    ) -> Matrix:
        if self.pattern is None:
            cure = "Give its sparsity pattern as finite_diff_jac_sparsity, or a sparse jac."
            require_room("a Jacobian by finite differences", (value.size, x.size), cure)
        widths = np.maximum(abs(x), self.upper - self.lower)
        step = self._relative(precise, eps) * np.minimum(self.sizes(x), widths)
        if self.scheme == "cs":
            step = np.where(self.lower < self.upper, step, 0.0)
            return self._matrix(self._quotients(function, x, 1j * step, 0 * value), x)
        rough, above, below = self.is_rough(precise), self.upper - x, x - self.lower
        entries = self._entries(function, x, value, step, above, below, rough)
        for room in ((np.zeros_like(above), below), (above, np.zeros_like(below))):
            # The function may end at an edge that no bound states: look to one side only.
            if not np.isfinite(entries).all():
                retried = self._entries(function, x, value, step, *room, rough)
                usable = self._spread(room[0] + room[1] > 0)
                entries = np.where(np.isfinite(entries) | ~usable, entries, retried)
        return self._matrix(entries, x)

    def _entries(
        self,
        function: Function,
        x: Vector,
        value: Vector,
        step: Vector,
        above: Vector,
        below: Vector,
        rough: bool,
    ) -> np.ndarray:
        reach = 1 if rough else 2
        upwards = above >= np.minimum(reach * step, below)
        near = np.where(upwards, np.minimum(step, above / reach), -np.minimum(step, below / reach))
        if rough:
            return self._quotients(function, x, self._exact(x, near), value)
        central = np.minimum(above, below) >= step
        a = self._exact(x, np.where(central, step, near))
        b = self._exact(x, np.where(central, -step, 2 * near))
        # The slope at x of the parabola through the three points.
        weight = self._spread(np.where(a != b, b / (b - a), 1.0))
        first, second = (self._quotients(function, x, offset, value) for offset in (a, b))
        return weight * first + (1 - weight) * second

    def _exact(self, x: Vector, offset: Vector) -> Vector:
        """The offset that x really takes, after rounding."""
        return np.clip(x + offset, self.lower, self.upper).astype(x.dtype) - x

    def _quotients(
        self, function: Function, x: Vector, offset: Vector, value: Vector
    ) -> np.ndarray:
        """Difference quotients: an m × n array, or the entries of the pattern."""

        def displaced(group: Any) -> Vector:
            point = x.astype(offset.dtype)
            point[group] += offset[group]
            return point if self.scheme == "cs" else np.clip(point, self.lower, self.upper)

        groups = range(x.size) if self.pattern is None else self._groups
        changes = (
            np.array([np.ravel(v) for v in self.map(function, map(displaced, groups))]) - value
        )
        if self.pattern is None:
            changes = changes.T
        else:
            changes = changes[self._spread(self._colours), self.pattern.indices]
        return np.real(changes / self._spread(np.where(offset == 0, np.inf, offset)))

    def _spread(self, per_column: Vector) -> Vector:
        """Shaped to broadcast against the quotients."""
        if self.pattern is None:
            return per_column
        return np.repeat(per_column, np.diff(self.pattern.indptr))

    def _matrix(self, entries: np.ndarray, x: Vector) -> Matrix:
        if (pattern := self.pattern) is None:
            return entries.astype(x.dtype, order="C")
        parts = entries.astype(x.dtype), pattern.indices, pattern.indptr
        return sparse.csc_array(parts, shape=pattern.shape).tocsr()

    @cached_property
    def _colours(self) -> Vector:
        return greedy_colours(self.pattern)

    @cached_property
    def _groups(self) -> list[Vector]:
        order = np.argsort(self._colours, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self._colours))[:-1])
