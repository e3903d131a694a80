"""Variables that can move from a solution with no change to the objective or the active rows."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import linalg

from trsqp._arrays import Array, clip, convert, dot
from trsqp._linalg.matrices import is_dense, is_sparse
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Point
from trsqp._results.linearisation import Linearisation, Vector, on_host

MOST_VARIABLES = 1000  # off their bounds, for the eigenvalues
FAR = 0.5  # in magnitudes: the move that shows a variable to be unused
TRIES = 20  # such moves
FLAT, FLAT_BY_VALUES = 1e-7, 1e-5  # of the variables' own terms, as far as each way can tell
SHARE = 1e-2  # of a flat direction, from which a variable is named


class Flatness:
    """Probes beside the solution, with at most `allowance` evaluations."""

    def __init__(
        self,
        evaluator: Evaluator,
        point: Point,
        multipliers: Array,
        model: Linearisation,
        is_active: Vector,
        allowance: float,
    ) -> None:
        self._evaluator, self._point, self._multipliers = evaluator, point, multipliers
        self._model, self._allowance = model, allowance
        m = self._m = point.c.shape[0]
        self._is_held, self._is_fixed = is_active[:m], is_active[m:]
        self._rows = model.directions(np.flatnonzero(self._is_held))
        self._is_in_rows = abs(self._rows).T @ np.ones(self._rows.shape[0]) > 0
        self._magnitudes = on_host(point.magnitudes)
        self._below = (model.values - model.lower)[m:] / model.lengths[m:]
        self._above = (model.upper - model.values)[m:] / model.lengths[m:]

    def is_current(self) -> bool:
        """Whether the functions still have the values that the solve saw."""
        values, point = self._evaluator.finite_values(self._point.x), self._point
        if values is None:
            return False
        old, new = (np.append(v.f, on_host(v.c)) for v in (point, values))
        terms = np.append(abs(point.f), on_host(point.row_terms))
        return bool(np.all(abs(new - old) <= self._model.eps**0.5 * terms))

    def unused(self) -> list[int]:
        """The variables that move a long way alone, and change nothing."""
        is_idle = (on_host(self._point.gradient) == 0) & ~self._is_in_rows
        groups, found = [np.flatnonzero(is_idle & (self._below + self._above > 0))], []
        # Unequal moves, lest a function of differences hide them.
        lengths = FAR * np.random.default_rng(0).uniform(0.5, 1, is_idle.size)
        moves = np.where(
            self._above >= self._below,
            lengths * np.minimum(self._above, 1),
            -lengths * np.minimum(self._below, 1),
        )
        for _ in range(int(min(TRIES, self._allowance))):
            if not groups or not (group := groups.pop()).size:
                break
            self._allowance -= 1
            there = self._evaluator.finite_values(self._moved(group, moves[group]))
            is_same = there is not None and there.f == self._point.f
            if there and is_same and not on_host(there.c - self._point.c)[self._is_held].any():
                found += group.tolist()
            elif group.size > 1:
                groups += np.array_split(group, 2)
        return sorted(found)

    def combined(self) -> list[int] | None:
        """The variables that move along the active rows with no curvature. None if too costly."""
        free = np.flatnonzero(~self._is_fixed)
        if free.size > MOST_VARIABLES or free.size * self._rows.shape[0] > 4 * MOST_VARIABLES**2:
            return None
        moves = self._tangents(free)
        if not moves.size:
            return []
        hessian, flat = self._hessian(free)
        if hessian is None or not np.isfinite(hessian).all():
            return None
        assert self._model.jacobian is not None
        forces = abs(self._model.jacobian).T @ abs(on_host(self._multipliers))
        slopes = abs(on_host(self._point.gradient)) * self._magnitudes + forces
        # Each curvature is held against its variable's own terms, and so is free of units.
        terms, is_in_rows = abs(np.diag(hessian)) + slopes[free], self._is_in_rows[free]
        terms = np.maximum(terms, is_in_rows * 1e-10 * (terms.max() or 1.0))
        if (is_kept := terms > 0).sum() < free.size:  # x⁴ has no terms either; `unused` can tell
            free, terms, hessian = free[is_kept], terms[is_kept], hessian[np.ix_(is_kept, is_kept)]
            if not (moves := self._tangents(free)).size:
                return []
        roots = np.sqrt(terms)[:, None]
        basis = np.linalg.qr(roots * moves)[0]
        values, vectors = np.linalg.eigh(basis.T @ (hessian / roots / roots.T) @ basis)
        if not (weighted := basis @ vectors[:, abs(values) <= flat]).size:
            return []
        shares = [np.linalg.norm(v, axis=1) for v in (weighted, np.linalg.qr(weighted / roots)[0])]
        return free[np.maximum(*shares) > SHARE].tolist()

    def _tangents(self, free: Vector) -> Vector:
        rows = self._rows[:, free].toarray()
        if not rows.size:
            return np.eye(free.size)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return linalg.null_space(rows, max(self._point.jacobian_error, 1e3 * self._model.eps))

    def _hessian(self, free: Vector) -> tuple[Vector | None, float]:
        """The Lagrangian's, per magnitudes, with the relative curvature that counts as none."""
        evaluator, k, flat = self._evaluator, free.size, max(FLAT, 10 * self._model.eps)
        if evaluator.has_whole_hessian:
            return self._given(free), flat
        if evaluator.has_derivatives:
            return (self._of_gradients(free) if 2 * k <= self._allowance else None), flat
        return (self._of_values(free) if k * (k + 1) <= self._allowance else None), FLAT_BY_VALUES

    def _given(self, free: Vector) -> Vector | None:
        x, magnitudes = self._point.x, self._magnitudes[free]
        self._evaluator.visit(x)
        if (given := self._evaluator.hessian(x, self._multipliers)) is None:
            return None
        if is_sparse(given):
            block = given[free][:, free].toarray()
        elif is_dense(given):
            block = on_host(given)[np.ix_(free, free)]
        else:
            units = (convert(np.arange(x.shape[0]) == i, x) for i in free)
            block = np.array([on_host(given @ unit)[free] for unit in units])
        return magnitudes[:, None] * block * magnitudes

    def _of_gradients(self, free: Vector) -> Vector | None:
        columns = []
        for i, step in zip(free, self._steps(free, self._model.eps ** (1 / 3)), strict=True):
            ends = [
                self._evaluator.finite_point(u, self._point.accuracy) for u in self._both(i, step)
            ]
            if ends[0] is None or ends[1] is None:
                return None
            ahead, behind = (end.lagrangian_gradient(self._multipliers) for end in ends if end)
            columns.append((on_host(ahead - behind) * self._magnitudes)[free] / (2 * step))
        hessian = np.array(columns)
        return (hessian + hessian.T) / 2

    def _of_values(self, free: Vector) -> Vector:
        point, y, steps = self._point, self._multipliers, self._steps(free, 1e-3)

        def rise(places: list[int]) -> float:
            """sᵀ H s for the step s in these variables."""
            ends = map(self._evaluator.finite_values, self._both(free[places], steps[places]))
            return sum(v.f - point.f + dot(y, v.c - point.c) if v else np.nan for v in ends)

        rises = np.diag([rise([i]) for i in range(free.size)])
        for i, j in combinations(range(free.size), 2):
            rises[i, j] = rises[j, i] = (rise([i, j]) - rises[i, i] - rises[j, j]) / 2
        # What the round-off may hide counts as curvature, so that it raises no warning.
        noise = self._model.eps * (abs(point.f) + dot(abs(y), point.row_terms))
        noise = 4 * free.size * (noise + point.accuracy.noise.f)
        return (rises + noise * np.eye(free.size)) / np.outer(steps, steps)

    def _steps(self, free: Vector, length: float) -> Vector:
        return np.minimum(length, np.minimum(self._below, self._above)[free])

    def _both(self, places: Vector, steps: Vector) -> Iterator[Array]:
        return (self._moved(places, sign * steps) for sign in (1, -1))

    def _moved(self, places: Vector, steps: Vector) -> Array:
        move, x, bounds = np.zeros_like(self._magnitudes), self._point.x, self._evaluator.bounds
        move[places] = steps
        return clip(x + convert(move * self._magnitudes, x), bounds.lower, bounds.upper)
