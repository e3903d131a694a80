"""Jacobians by finite differences, which never leave the bounds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from trsqp._cached import cached_property
from trsqp._linalg.colouring import greedy_colours
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.memory import require_room

SCHEMES = ("2-point", "3-point", "cs")

Vector = np.ndarray
Function = Callable[[Vector], Any]


LONGEST = 0.03  # of a variable's length, however noisy the function is
SHORTEST = 256  # units in the last place of the variable
NEAR_ZERO = 1e-3  # of its length: below this, a step relative to the variable would vanish
TOO_LONG = 8.0  # a step this many times what its own curvature calls for is taken again
RETRIES = 2


class Request(NamedTuple):
    precise: bool
    lengths: Vector  # the change in each variable that counts as large
    noise: Vector  # in each of the function's values, where it is more than round-off
    change: Vector  # of each over such a length; zero if that is not known


def in_turn(function: Function, points: Iterable[Vector]) -> list[Any]:
    """Not `map`, which would take a StopIteration from the function for the end of the points."""
    return [function(point) for point in points]


@dataclass(frozen=True)
class Differences:
    """A "2-point" scheme turns into "3-point" when precision is asked for."""

    scheme: str
    lower: Vector
    upper: Vector
    relative_step: Any = None
    pattern: sparse.csc_array | None = None
    map: Callable[[Function, Iterable[Vector]], Iterable[Any]] = in_turn
    coarse_step: Vector | None = None  # for variables in which the function seems to stand still

    def is_rough(self, precise: bool) -> bool:
        return self.scheme == "2-point" and not precise

    def jacobian(
        self, function: Function, x: Vector, value: Vector, request: Request, eps: float
    ) -> tuple[Matrix, Vector]:
        """With each row's error, in the change that it predicts over the variables' lengths."""
        if self.pattern is None:
            cure = "Give its sparsity pattern as finite_diff_jac_sparsity, or a sparse jac."
            require_room("a Jacobian by finite differences", (value.size, x.size), cure)
        noise, rough = request.noise + eps * abs(value), self.is_rough(request.precise)
        step = self._steps(x, noise, request, eps)
        if self.scheme == "cs":
            return self._matrix(self._quotients(function, x, 1j * step, 0 * value), x), 0 * noise
        entries, bends = self._defined_entries(function, x, value, step, rough)
        for _ in range(RETRIES):
            if bends is None or self.relative_step is not None:
                break
            shorter = self._suited(step, bends, request, x)
            if not (is_long := TOO_LONG * shorter < step).any():
                break
            step = np.where(is_long, shorter, step)
            again, bends = self._defined_entries(function, x, value, step * is_long, rough)
            entries = np.where(self._spread(is_long), again, entries)
        if self.coarse_step is not None:
            is_flat = ~entries.any(axis=0) & (self.coarse_step > step)
            again, _ = self._defined_entries(function, x, value, self.coarse_step * is_flat, False)
            entries = np.where(is_flat & np.isfinite(again), again, entries)
        shortest = np.min(step / request.lengths, where=step > 0, initial=1.0)
        return self._matrix(entries, x), (1 + rough) * noise / shortest

    def reach(self, x: Vector, value: Vector, request: Request, eps: float) -> Vector:
        """How far `jacobian` may move each variable."""
        return 2 * self._steps(x, request.noise + eps * abs(value), request, eps)

    def _steps(self, x: Vector, noise: Vector, request: Request, eps: float) -> Vector:
        """They balance the noise against truncation (Gill, Murray, Saunders and Wright 1983)."""
        lengths, is_known, level = request.lengths, request.change > 0, eps
        if self.scheme != "cs" and is_known.any():
            levels = np.sort(noise[is_known] / request.change[is_known])
            level = max(eps, levels[levels.size // 2])
        is_first_order = self.is_rough(request.precise) or self.scheme == "cs"
        step = min(LONGEST, level ** (1 / 2 if is_first_order else 1 / 3)) * lengths
        step = np.maximum(step, SHORTEST * np.spacing(abs(x)))
        if self.relative_step is not None:
            relative = np.abs(self.relative_step)
            given = np.maximum(relative * abs(x), np.minimum(step, relative * NEAR_ZERO * lengths))
            step = np.where((x != 0) & (x + given != x), given, step)
        return np.minimum(step, (self.upper - self.lower) / 2)

    def _suited(self, step: Vector, bends: np.ndarray, request: Request, x: Vector) -> Vector:
        """Shorter steps, for variables in which a value bends by far more than its usual change."""
        change = np.where(request.change > 0, request.change, np.inf)
        if self.pattern is None:
            worst = (bends / change[:, None]).max(axis=0, initial=0.0)
        else:
            worst = np.zeros(x.size)
            columns = self._spread(np.arange(x.size))
            np.maximum.at(worst, columns, bends / change[self.pattern.indices])
        excess = np.fmax(1.0, worst * request.lengths**2)
        return np.maximum(step / np.cbrt(excess), SHORTEST * np.spacing(abs(x)))

    def _defined_entries(
        self, function: Function, x: Vector, value: Vector, step: Vector, rough: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        above, below = self.upper - x, x - self.lower
        entries, bends = self._entries(function, x, value, step, above, below, rough)
        if np.isfinite(entries).all():
            return entries, bends
        # The function may end at an edge that no bound states: look to one side only.
        for room in ((np.zeros_like(above), below), (above, np.zeros_like(below))):
            if not np.isfinite(entries).all():
                retried = self._entries(function, x, value, step, *room, rough)[0]
                usable = self._spread(room[0] + room[1] > 0)
                entries = np.where(np.isfinite(entries) | ~usable, entries, retried)
        return entries, None if rough else np.zeros_like(entries)

    def _entries(
        self,
        function: Function,
        x: Vector,
        value: Vector,
        step: Vector,
        above: Vector,
        below: Vector,
        rough: bool,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """First derivatives, and from three points the size of the second ones."""
        reach = 1 if rough else 2
        upwards = above >= np.minimum(reach * step, below)
        near = np.where(upwards, np.minimum(step, above / reach), -np.minimum(step, below / reach))
        if rough:
            return self._quotients(function, x, self._exact(x, near), value), None
        central = np.minimum(above, below) > step
        a = self._exact(x, np.where(central, step, near))
        b = self._exact(x, np.where(central, -step, 2 * near))
        first, second = (self._quotients(function, x, offset, value) for offset in (a, b))
        # The parabola through the three points.
        bends = (first - second) / self._spread(np.where(a != b, a - b, np.inf))
        return first - self._spread(a) * bends, 2 * abs(bends)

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

        groups: Any = range(x.size) if self.pattern is None else self._groups
        moved = [k for k, group in enumerate(groups) if offset[group].any()]
        changes = np.zeros((len(groups), value.size), np.result_type(offset, value))
        if moved:
            found = self.map(function, (displaced(groups[k]) for k in moved))
            changes[moved] = np.array([np.ravel(v) for v in found]) - value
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
