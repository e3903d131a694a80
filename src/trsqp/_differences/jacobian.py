"""Jacobians by finite differences, which never leave the bounds.

Forward differences take one step in each variable. Central ones take three, of two lengths, which
also give the second derivative and a bound on the error, and they shorten or lengthen a variable's
steps until that bound is small.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from trsqp._cached import cached_property
from trsqp._linalg.colouring import greedy_colours
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.memory import require_room
from trsqp._problem.errors import EvaluationError

SCHEMES = ("2-point", "3-point", "cs")

Vector = np.ndarray
Function = Callable[[Vector], Any]

LONGEST = 0.03  # of a variable's length, however noisy the function is
SHORTEST = 256  # units in the last place of the variable
NEAR_ZERO = 1e-3  # of its length: below this, a step relative to the variable would vanish
INNER = 0.382  # the second step length, as a part of the first
ACCEPTABLE = 300  # times the relative error that is usual at this level of noise
SHORTER, LONGER = 1 / 32, 5e3  # the most that a step changes in one retry
RETRIES = 8
UNDEFINED = (EvaluationError,)


class Request(NamedTuple):
    is_central: bool
    lengths: Vector  # the change in each variable that counts as large
    noise: Vector  # in each of the function's values, where it has been measured
    change: Vector  # of each value over such a length; zero until the lengths are more than guesses


class Estimate(NamedTuple):
    jacobian: Matrix
    row_errors: Vector  # in the change that each row predicts over the variables' lengths
    bounds: Matrix | None = None  # on the error of each entry
    curvatures: Matrix | None = None  # each entry's derivative in its own variable


class _Central(NamedTuple):
    """What central differences find. Each field has the shape of the quotients."""

    slopes: np.ndarray
    curvatures: np.ndarray  # zero unless both step lengths bear them out
    mismatch: np.ndarray  # between the derivatives at the two step lengths
    from_noise: np.ndarray  # the error that the noise alone would cause

    @property
    def errors(self) -> np.ndarray:
        return np.nan_to_num(self.mismatch + self.from_noise, nan=np.inf)


def in_turn(function: Function, points: Iterable[Vector]) -> list[Any]:
    """Not `map`, which would take a StopIteration from the function for the end of the points."""
    # A function may return the same array each time.
    return [np.array(function(point)) for point in points]


@dataclass(frozen=True)
class _Tolerant:
    """A function that is NaN where it would raise one of these errors."""

    function: Function
    size: int
    errors: tuple[type[Exception], ...] = (ArithmeticError, ValueError)

    def __call__(self, x: Vector) -> Any:
        try:
            return self.function(x)
        except self.errors:
            return np.full(self.size, np.nan)


@dataclass(frozen=True)
class Differences:
    """A "2-point" scheme turns into "3-point" when central differences are asked for."""

    scheme: str
    lower: Vector
    upper: Vector
    relative_step: Any = None
    pattern: sparse.csc_array | None = None
    map: Callable[[Function, Iterable[Vector]], Iterable[Any]] = in_turn
    coarse_step: Vector | None = None  # for variables in which the function seems to stand still

    def is_forward(self, request: Request) -> bool:
        return self.scheme == "2-point" and not request.is_central

    def jacobian(
        self, function: Function, x: Vector, value: Vector, request: Request, eps: float
    ) -> Estimate:
        """`eps` is the precision of the function's values."""
        if self.pattern is None:
            cure = "Give its sparsity pattern as finite_diff_jac_sparsity, or a sparse jac."
            require_room("a Jacobian by finite differences", (value.size, x.size), cure)
        request = request._replace(noise=request.noise + eps * abs(value))
        step, function = self._steps(x, request, eps), _Tolerant(function, value.size, UNDEFINED)
        if self.scheme == "cs":
            slopes = self._quotients(function, x, 1j * step, 0 * value)
            zeros = self._matrix(0 * slopes, x)
            return Estimate(self._matrix(slopes, x), 0 * value, zeros, zeros)
        if self.is_forward(request):
            (slopes,) = self._on_a_defined_side(self._forward, function, x, value, step)
            shortest = np.min(step / request.lengths, where=step > 0, initial=1.0)
            return Estimate(self._matrix(slopes, x), 2 * request.noise / shortest)
        found = self._adapted(function, x, value, step, request, eps)
        errors = found.errors
        return Estimate(
            self._matrix(found.slopes, x),
            self._row_maxima(errors * self._spread(request.lengths), value.size),
            self._matrix(errors, x),
            self._matrix(found.curvatures, x),
        )

    def reach(self, x: Vector, value: Vector, request: Request, eps: float) -> Vector:
        """How far the first steps of `jacobian` may move each variable."""
        return 2 * self._steps(x, request._replace(noise=request.noise + eps * abs(value)), eps)

    def _steps(self, x: Vector, request: Request, eps: float) -> Vector:
        """Steps that balance noise against truncation (Gill, Murray, Saunders and Wright 1983)."""
        level, lengths = eps if self.scheme == "cs" else _level(request, eps), request.lengths
        is_first_order = self.is_forward(request) or self.scheme == "cs"
        step = min(LONGEST, level ** (1 / 2 if is_first_order else 1 / 3)) * lengths
        step = np.maximum(step, SHORTEST * np.spacing(abs(x)))
        if self.relative_step is not None:
            relative = np.abs(self.relative_step)
            given = np.maximum(relative * abs(x), np.minimum(step, relative * NEAR_ZERO * lengths))
            step = np.where((x != 0) & (x + given != x), given, step)
        return np.minimum(step, (self.upper - self.lower) / 2)

    def _adapted(
        self,
        function: Function,
        x: Vector,
        value: Vector,
        step: Vector,
        request: Request,
        eps: float,
    ) -> _Central:
        """Central differences, taken again in each variable whose relative error is large.

        A step that crosses a guard value or a bend shows in the mismatch, and shrinks. One whose
        effect drowns in the noise grows.
        """
        level, noise = _level(request, eps), self._of_rows(request.noise)
        sizes = abs(value) + request.change
        weights = self._of_rows(1 / np.where(sizes > 0, sizes, 1.0))

        def total(entries: np.ndarray) -> Vector:
            return self._column_sums(weights * entries, x.size)

        def central(function: Function, step: Vector) -> _Central:
            *parts, gain = self._on_a_defined_side(self._central, function, x, value, step)
            return _Central(*parts, gain * noise)  # type: ignore[call-arg]

        best = last = central(function, step)
        if self.relative_step is not None:
            return best
        shortest, longest = SHORTEST * np.spacing(abs(x)), self._longest(x, request, best)
        is_open, direction = step > 0, np.zeros(x.size)
        for _ in range(RETRIES):
            error, mismatch = total(best.errors), np.nan_to_num(total(last.mismatch), nan=np.inf)
            length = np.minimum(request.lengths, step / level ** (1 / 3))
            size = total(abs(best.slopes)) + length * total(abs(best.curvatures))
            shortfall = error / (ACCEPTABLE * level ** (2 / 3) * size)
            wanted = np.where(mismatch > 8 * total(last.from_noise), -1.0, 1.0)
            direction = np.where(direction == 0, wanted, direction)
            growth = np.where(size > 0, np.minimum(10 * shortfall, LONGER), LONGER)
            following = np.where(direction < 0, SHORTER, growth) * step
            following = np.minimum(np.maximum(following, shortest), np.maximum(longest, step))
            is_open &= ~(shortfall <= 1) & (abs(np.log2(following / step)) > 1)
            if not is_open.any():
                break
            step = np.where(is_open, following, step)
            last = central(_Tolerant(function, value.size), step * is_open)
            reached = total(last.errors)
            is_better = is_open & ((reached < error) | ((size == 0) & (reached < np.inf)))
            best = _Central(*np.where(self._spread(is_better), last, best))
            # Across a guard value, or a whole peak, shorter steps get worse before they get better.
            is_wild = (direction < 0) & ~(reached * step < 1e-3)
            is_open &= (is_better & ((reached < error / 2) | (size == 0))) | is_wild
        return best

    def _longest(self, x: Vector, request: Request, first: _Central) -> Vector:
        lengths = request.lengths
        if not request.change.any():  # an entry of 1e-17 says nothing of its variable's scale
            lengths = np.maximum(lengths, 1.0)
        # Values that are rounded stand still in every variable, and then jump.
        longest = (LONGEST if first.slopes.any() or first.curvatures.any() else 1.0) * lengths
        longest = longest if self.coarse_step is None else np.maximum(longest, self.coarse_step)
        return np.minimum(longest, (self.upper - self.lower) / 2)

    def _on_a_defined_side(
        self, scheme: Callable, function: Function, x: Vector, value: Vector, step: Vector
    ) -> np.ndarray:
        """The function may end at an edge that no bound states, and is then seen from one side."""
        above, below = self.upper - x, x - self.lower
        found = scheme(function, x, value, step, above, below)
        for sides in ((np.zeros_like(above), below), (above, np.zeros_like(below))):
            if (is_defined := np.isfinite(found).all(axis=0)).all():
                break
            is_due = (self._column_sums(1.0 * ~is_defined, x.size) > 0) & (sides[0] + sides[1] > 0)
            again = scheme(function, x, value, step * is_due, *sides)
            found = np.where(is_defined | ~self._spread(is_due), found, again)
        return found

    def _forward(
        self,
        function: Function,
        x: Vector,
        value: Vector,
        step: Vector,
        above: Vector,
        below: Vector,
    ) -> np.ndarray:
        offset = self._exact(x, _one_sided(step, above, below))
        return self._quotients(function, x, offset, value)[None]

    def _central(
        self,
        function: Function,
        x: Vector,
        value: Vector,
        step: Vector,
        above: Vector,
        below: Vector,
    ) -> np.ndarray:
        """The parabola through x and two more points, and how far a third lies off it."""
        is_inside, near = np.minimum(above, below) > step, _one_sided(2 * step, above, below) / 2
        first = np.where(is_inside, step, near)
        offsets = [self._exact(x, k * first) for k in (1, np.where(is_inside, -1, 2), INNER)]
        qa, qb, qt = [self._quotients(function, x, offset, value) for offset in offsets]
        a, b, t = map(self._spread, offsets)
        is_moved = (a != b) & (t != a) & (t != 0)
        bend = np.where(is_moved, (qa - qb) / (a - b), 0.0)
        slopes = qa - a * bend
        cubic = np.where(is_moved, (qt - slopes - t * bend) / ((t - a) * (t - b)), 0.0)
        mismatch = 2 * abs(cubic * a * b)
        curvatures = 2 * np.maximum(abs(bend) - 8 * mismatch / np.where(is_moved, abs(a), 1), 0)
        # At a flat minimum the quotients grow as a power of the step, and at a kink they do not.
        is_flat = (
            is_moved & (qa * a > 0) & (qb * b > 0) & (a * b < 0) & (abs(qt) <= INNER * abs(qa))
        )
        curvatures = np.where(is_flat, np.maximum(curvatures, INNER**2 * abs(bend)), curvatures)
        curvatures = np.copysign(curvatures, bend)
        # Level on one side and rising on the other is the foot of a hinge, or one step of a stair.
        is_level = (a * b < 0) & (qa * qb == 0) & (qa * a + qb * b >= 0)
        gain = np.where(is_moved, self._spread(np.where(is_inside, 1, 4)) / abs(a), 0.0)
        return np.array([*np.where(is_level, 0.0, (slopes, curvatures, mismatch)), gain + 0 * qa])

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

    # The quotients have the shape m × n, or that of the pattern's entries.

    def _spread(self, per_column: Vector) -> Vector:
        if self.pattern is None:
            return per_column
        return np.repeat(per_column, np.diff(self.pattern.indptr))

    def _of_rows(self, per_row: Vector) -> np.ndarray:
        return per_row[:, None] if self.pattern is None else per_row[self.pattern.indices]

    def _column_sums(self, entries: np.ndarray, n: int) -> Vector:
        if self.pattern is None:
            return entries.sum(axis=0)
        return np.bincount(self._spread(np.arange(n)), entries, n)

    def _row_maxima(self, entries: np.ndarray, m: int) -> Vector:
        if self.pattern is None:
            return entries.max(axis=1, initial=0.0)
        maxima = np.zeros(m)
        np.maximum.at(maxima, self.pattern.indices, entries)
        return maxima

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


def _level(request: Request, eps: float) -> float:
    """The noise, relative to the change in a typical value."""
    is_known = request.change > 0
    levels = np.sort(request.noise[is_known] / request.change[is_known])
    return max(eps, levels[levels.size // 2]) if levels.size else eps


def _one_sided(step: Vector, above: Vector, below: Vector) -> Vector:
    """A one-sided step: upwards if the bound allows it, and else towards the further bound."""
    upwards = above >= np.minimum(step, below)
    return np.where(upwards, np.minimum(step, above), -np.minimum(step, below))
