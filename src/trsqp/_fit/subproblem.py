"""The linear model of ‖excess‖² + w² ‖r‖² at one point, with its inequalities and bounds.

Which inequalities count, and which variables stop at a bound, depends on the step. So the step is
solved for again until both sets repeat, which is a semismooth Newton method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from scipy import sparse

from trsqp._arrays import Array, clip, largest, namespace
from trsqp._fit.functions import Functions, Point, square
from trsqp._fit.linearisation import Linearisation, only_rows

ROUNDS = 6  # of the active sets, for one damping
PINNED = 1e16  # times the metric of a variable that is held at a bound


class Proposal(NamedTuple):
    p: Array
    promised: float  # the fall that the model predicts
    refine: Callable[[Array, Point], Array]  # (p, what it led to) -> a corrected step


class Subproblem:
    def __init__(self, functions: Functions, point: Point, of_c: Any, of_r: Any, weight: float):
        xp = self._xp = namespace(point.x)
        self._point, self._weight, self._bounds = point, weight, functions.bounds
        self._of_c, self._of_r = of_c, weight * of_r
        self._limits = lower, upper = functions.constraint_bounds
        self._equalities = self._inequalities = None  # their indices, if there are inequalities
        if xp.any(lower < upper):
            self._equalities, self._inequalities = (
                xp.nonzero(kind)[0] for kind in (lower == upper, lower < upper)
            )
            self._optional = _take(of_c, self._inequalities)
            of_c = _take(of_c, self._equalities)
        more = point.c.shape[0] - of_c.shape[0]
        self._base = Linearisation([of_c, self._of_r], point.x, more_rows=more)
        self.matrix = self._with_active(point.c)
        self.values = self._gaps(point, point.c)
        self.column_norms = self.matrix.column_norms()

    def gradient(self) -> Array:
        """Of half the sum, without the entries that a bound balances."""
        gradient = self.matrix.transposed_times(self.values)
        return gradient if self._bounds is None else self._xp.where(self.held(), 0.0, gradient)

    def held(self) -> Array:
        """The variables that lie on a bound and press against it."""
        x = self._point.x
        if self._bounds is None:
            return x != x
        (lower, upper), gradient = self._bounds, self.matrix.transposed_times(self.values)
        return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))

    def proposer(self, metric: Array) -> Callable[[float], Proposal | None]:
        """Relative damping -> the best step of the rounds, or None if no factor could be made."""
        xp, point, zero = self._xp, self._point, 0 * self._point.x
        unit, held = largest(self.column_norms / metric) ** 2 or 1.0, self.held()
        first = self.matrix.factoriser(xp.where(held, PINNED * metric, metric), zero)

        def propose(damping: float) -> Proposal | None:
            factorise, c, pinned, centre, best = first, point.c, held, zero, None
            for _ in range(ROUNDS):
                if (refine := factorise(damping * unit)) is None:
                    break
                free = refine(zero, self._gaps(point, c))
                p = self._feasible(xp.where(pinned, centre, free))
                promised, reached = self._predicted(p)
                if best is None or promised > best.promised:
                    best = Proposal(p, promised, self._corrector(refine, c, pinned, centre))
                stopped = (p != free) & ~pinned
                if not xp.any(stopped) and xp.all(self._sides(reached) == self._sides(c)):
                    break
                c, pinned, centre = reached, pinned | stopped, xp.where(stopped, p, centre)
                heavy = xp.where(pinned, PINNED * metric, metric)
                factorise = self._with_active(c).factoriser(heavy, centre)
            return best

        return propose

    def _corrector(
        self, refine: Callable[[Array, Array], Array], c: Array, pinned: Array, centre: Array
    ) -> Callable[[Array, Point], Array]:
        return lambda p, trial: self._feasible(
            self._xp.where(pinned, centre, refine(p, self._gaps(trial, c)))
        )

    def _predicted(self, p: Array) -> tuple[float, Array]:
        """The fall, as a sum of differences that do not cancel; and the constraints."""
        point, moved = self._point, self._of_c @ p
        c, of_r = point.c + moved, self._of_r @ p
        change = moved - (clip(c, *self._limits) - clip(point.c, *self._limits))
        rise = square(change) + 2 * float(change @ point.excess)
        return -(rise + square(of_r) + 2 * self._weight * float(of_r @ point.r)), c

    def _feasible(self, p: Array) -> Array:
        if self._bounds is None:
            return p
        # A little beyond a bound, so that round-off cannot leave x + p short of it.
        return clip(p, *((bound - self._point.x) * (1 + 1e-15) for bound in self._bounds))

    def _sides(self, c: Array) -> Array:
        lower, upper = self._limits
        return self._xp.where(lower < upper, self._xp.sign(c - clip(c, lower, upper)), 0.0)

    def _with_active(self, c: Array) -> Linearisation:
        """The rows that count where the constraints are c."""
        if self._inequalities is None:
            return self._base
        active = self._xp.take(self._sides(c), self._inequalities) != 0
        return self._base.extended(only_rows(self._optional, active))

    def _gaps(self, point: Point, c: Array) -> Array:
        """The values at `point` of those rows, from the bounds that c misses."""
        xp, r = self._xp, self._weight * point.r
        if self._inequalities is None:
            return xp.concat([point.excess, r])
        gaps = xp.where(self._sides(c) != 0, point.c - clip(c, *self._limits), 0.0)
        equalities = xp.take(point.excess, self._equalities)
        return xp.concat([equalities, r, xp.take(gaps, self._inequalities)])


def _take(matrix: Any, rows: Array) -> Any:
    return matrix[rows] if sparse.issparse(matrix) else namespace(rows).take(matrix, rows, axis=0)
