"""An objective and a list of constraints as one `Problem`."""

import copy
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from trsqp._arrays import max_norm
from trsqp._curvature import Curvature, remainder_curvature
from trsqp._differences.jacobian import Differences, Estimate, Request
from trsqp._linalg.matrices import Matrix, is_dense, is_sparse, scaled, stack_rows, total
from trsqp._linalg.memory import require_room
from trsqp._problem.checks import as_scalar
from trsqp._problem.evaluator import Approximate
from trsqp._problem.intervals import Intervals, checked_limits
from trsqp._problem.point import Accuracy, DifferenceErrors, Entries, Values
from trsqp._scipy.domain import differenced_inside
from trsqp._scipy.terms import Term, Vector


class ScipyProblem(Approximate):
    def __init__(
        self, cost: Term, terms: list[Term], bounds: Intervals, sparse_jacobian: bool | None
    ) -> None:
        self.cost, self.terms, self._sparse_jacobian = cost, terms, sparse_jacobian
        self.bounds = bounds.lower, bounds.upper
        self._all = [cost, *terms]
        # A kept constraint guards every other call, and so cannot be held to their number.
        self._budgeted = [t.function for t in self._all if not t.is_linear and t.keeps is False]
        self._calls = 0  # of the objective, when it last ran for its value
        self._blocks: list[Matrix] = []  # each term's latest Jacobian
        self.is_sparse = False  # the Jacobian as handed over; the solver may make a small one dense
        self._known = [i for i, term in enumerate(self._all) if term.hessian is not None]
        self._unknown = [
            i for i, term in enumerate(self._all) if term.hessian is None and not term.is_linear
        ]
        self._remainder: tuple[Curvature, Vector, list[Matrix]] | None = None
        self.hessian = self._hessian if self._known else None
        self._scale: Vector = np.ones_like(
            bounds.lower
        )  # of the variables in which that is learned
        self.is_exact = not any(isinstance(term.derivative, Differences) for term in self._all)
        self.is_differenced = all(
            term.is_linear or isinstance(term.derivative, Differences) for term in self._all
        )
        self.learns_curvature = bool(self._unknown)

    def as_given(self) -> "ScipyProblem":
        """For checking: without a Hessian, if a part of it would be learned."""
        given = copy.copy(self)
        given.hessian = None if self._unknown else self.hessian
        return given

    def objective(self, x: Vector) -> float:
        try:
            return as_scalar("the objective", self.cost.evaluate(x))
        finally:
            self._calls = self.cost.function.count

    @property
    def has_strayed(self) -> bool:
        return self.cost.function.count != self._calls

    def constraints(self, x: Vector) -> Vector:
        # A generator would turn a function's StopIteration into a RuntimeError.
        return np.concatenate([x[:0], *[term.values(x) for term in self.terms]])

    def gradient(self, x: Vector) -> Vector:
        return self._linearised(x)[0]

    def jacobian(self, x: Vector) -> Matrix:
        return self._linearised(x)[1]

    def _linearised(self, x: Vector) -> tuple[Vector, Matrix, DifferenceErrors | None]:
        values = Values(x, self.objective(x), self.constraints(x))
        return self.linearise(values, np.maximum(abs(x), 1.0), Accuracy(is_central=True))

    @property
    def constraint_bounds(self) -> tuple[Vector, Vector]:
        sides = [checked_limits(t.name, t.lower, t.upper, t.size or 0) for t in self.terms]
        lower, upper = (np.concatenate([[], *(side[i] for side in sides)]) for i in (0, 1))
        return lower, upper

    @property
    def kept(self) -> Vector | None:
        if (domain := self.cost.domain) is None:
            return None
        marks = [np.full(t.size or 0, t.keeps if t in domain.terms else False) for t in self.terms]
        return np.concatenate(marks)

    @property
    def spent(self) -> int:
        return max(call.count for call in self._budgeted)

    def limit(self, budget: float) -> None:
        for call in self._budgeted:
            call.budget = budget

    @property
    def linear_rows(self) -> Vector:
        return np.concatenate([[], *(np.full(t.size or 0, t.is_linear) for t in self.terms)]) > 0

    @property
    def names(self) -> tuple[None, list[str | None]]:
        """Rows of a constraint that has no name go by their number."""
        return None, [name for term in self.terms for name in term.row_names()]

    def keep_within(self, bounds: Intervals) -> None:
        # The multiplier of a row that fixes a variable needs the slope in it.
        lower, upper = np.where(
            bounds.lower < bounds.upper, (bounds.lower, bounds.upper), self.bounds
        )
        for term in self._all:
            if isinstance(term.derivative, Differences):
                term.derivative = replace(term.derivative, lower=lower, upper=upper)

    def rows(self) -> list[slice]:
        """Where each constraint lies in the whole."""
        ends = accumulate((term.size or 0 for term in self.terms), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    def linearise(
        self, values: Values, lengths: Vector, accuracy: Accuracy
    ) -> tuple[Vector, Matrix, DifferenceErrors | None]:
        x, errors = values.x, None
        for term in self._all:
            term.lengths = lengths
        if self.is_exact:
            self._blocks = [term.jacobian(x) for term in self._all]
        else:
            self._blocks, errors = self._differenced(values, lengths, accuracy)
        first, *others = self._blocks
        gradient = first[0] if is_dense(first) else first.T @ np.ones(1, x.dtype)
        jacobian = self._formatted(stack_rows(others)) if others else np.zeros((0, x.size), x.dtype)
        self.is_sparse = is_sparse(jacobian)
        return gradient, jacobian, errors

    def _differenced(
        self, values: Values, lengths: Vector, accuracy: Accuracy
    ) -> tuple[list[Matrix], DifferenceErrors]:
        x, both = values.x, np.append(values.f, values.c)
        noise, change = np.zeros((2, both.size))
        noise[0], noise[1:] = (
            accuracy.noise.f,
            0.0 if accuracy.noise.c is None else accuracy.noise.c,
        )
        change = change if accuracy.change is None else accuracy.change
        found: dict[Term, Estimate] = {}
        spans = [slice(0, 1), *(slice(rows.start + 1, rows.stop + 1) for rows in self.rows())]
        span_of = dict(zip(self._all, spans, strict=True))
        # Given derivatives come first, while the functions' last call was at x. Next come those
        # that bound a domain: their gradients show the way into it.
        for term in sorted(self._all, key=lambda term: (term.is_differenced, term.keeps is False)):
            span = span_of[term]
            request = Request(accuracy.is_central, lengths, noise[span], change[span])
            if not term.is_differenced:
                zeros = sparse.csr_array((term.size or 0, x.size), dtype=x.dtype)
                found[term] = Estimate(term.jacobian(x), 0 * both[span], zeros, zeros)
                continue
            if term.domain is None:
                found[term] = term.differenced(x, both[span], request)
            else:
                kept = term.domain.terms
                parts = [both[span_of[k]] for k in kept], [found[k].jacobian for k in kept]
                edge = term.domain.edge(x, *parts)
                found[term] = differenced_inside(term, edge, both[span], request)
        blocks, row_errors, *entries = zip(*(found[term] for term in self._all), strict=True)
        errors = np.concatenate(row_errors).astype(x.dtype)
        is_central = all(block is not None for block in entries[0])
        bounds, curvatures = (_entries(e, x) if is_central else None for e in entries)
        return list(blocks), DifferenceErrors(float(errors[0]), errors[1:], bounds, curvatures)

    def _formatted(self, jacobian: Matrix) -> Matrix:
        if self._sparse_jacobian and is_dense(jacobian):
            return sparse.csr_array(jacobian)
        if self._sparse_jacobian is False and is_sparse(jacobian):
            require_room("the Jacobian", jacobian.shape, "Leave out sparse_jacobian=False.")
            return jacobian.toarray()
        return jacobian

    def _hessian(self, x: Vector, multipliers: Vector) -> Matrix:
        weights = [np.ones(1, x.dtype), *(multipliers[rows] for rows in self.rows())]
        parts = [self._all[i].curvature(x, weights[i]) for i in self._known]
        if self._unknown:
            parts.append(self._learned(x, weights))
        return total(parts)

    def _learned(self, x: Vector, weights: list[Vector]) -> Matrix:
        """SR1 on the terms that came without a Hessian, so that the others stay exact."""
        if self._remainder is None:
            learned = remainder_curvature(x, has_objective=0 in self._unknown)
            self._scale = self.cost.lengths
        else:
            learned, previous, blocks = self._remainder
            if max_norm(x - previous) > 0:
                change = sum(
                    self._blocks[i].T @ weights[i] - blocks[i].T @ weights[i] for i in self._unknown
                )
                learned = learned.updated((x - previous) / self._scale, change * self._scale)
        self._remainder = learned, x, self._blocks
        return scaled(learned.matrix, *2 * [1 / self._scale])


def _entries(blocks: tuple[Matrix, ...], x: Vector) -> Entries:
    first, *others = blocks
    rows = stack_rows(others) if others else np.zeros((0, x.size), x.dtype)
    return Entries(first[0] if is_dense(first) else first.T @ np.ones(1, x.dtype), rows)
