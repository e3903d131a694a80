"""An objective and a list of constraints as one `Problem`."""

import copy
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from trsqp._arrays import max_norm
from trsqp._curvature import Curvature, remainder_curvature
from trsqp._linalg.matrices import Matrix, is_dense, is_sparse, scaled, stack_rows, total
from trsqp._linalg.memory import require_room
from trsqp._problem.checks import as_scalar
from trsqp._problem.evaluator import Approximate, Grain
from trsqp._problem.limits import Limits, checked_limits
from trsqp._problem.point import Errors, Values
from trsqp._scipy.differences import Differences, Request
from trsqp._scipy.domain import differenced_inside
from trsqp._scipy.terms import Term, Vector


class ScipyProblem(Approximate):
    def __init__(
        self, cost: Term, terms: list[Term], bounds: Limits, sparse_jacobian: bool | None
    ) -> None:
        self.cost, self.terms, self._sparse_jacobian = cost, terms, sparse_jacobian
        self.bounds = bounds.lower, bounds.upper
        self._all = [cost, *terms]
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
        self.learns_curvature = bool(self._unknown)

    def as_given(self) -> "ScipyProblem":
        """For checking: without a Hessian, if a part of it would be learned."""
        given = copy.copy(self)
        given.hessian = None if self._unknown else self.hessian
        return given

    def objective(self, x: Vector) -> float:
        return as_scalar("the objective", self.cost.evaluate(x))

    def constraints(self, x: Vector) -> Vector:
        # A generator would turn a function's StopIteration into a RuntimeError.
        return np.concatenate([x[:0], *[term.values(x) for term in self.terms]])

    def gradient(self, x: Vector) -> Vector:
        return self._linearised(x)[0]

    def jacobian(self, x: Vector) -> Matrix:
        return self._linearised(x)[1]

    def _linearised(self, x: Vector) -> tuple[Vector, Matrix, Errors | None]:
        values = Values(x, self.objective(x), self.constraints(x))
        return self.linearise(values, True, np.maximum(abs(x), 1.0), None)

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

    def rows(self) -> list[slice]:
        """Where each constraint lies in the whole."""
        ends = accumulate((term.size or 0 for term in self.terms), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    def linearise(
        self, values: Values, precise: bool, lengths: Vector, grain: Grain | None
    ) -> tuple[Vector, Matrix, Errors | None]:
        x, errors = values.x, None
        for term in self._all:
            term.lengths = lengths
        if self.is_exact:
            self._blocks = [term.jacobian(x) for term in self._all]
        else:
            self._blocks, errors = self._differenced(values, precise, lengths, grain)
        first, *others = self._blocks
        gradient = first[0] if is_dense(first) else first.T @ np.ones(1, x.dtype)
        jacobian = self._formatted(stack_rows(others)) if others else np.zeros((0, x.size), x.dtype)
        self.is_sparse = is_sparse(jacobian)
        return gradient, jacobian, errors

    def _differenced(
        self, values: Values, precise: bool, lengths: Vector, grain: Grain | None
    ) -> tuple[list[Matrix], Errors]:
        x, both = values.x, np.append(values.f, values.c)
        noise, change = np.zeros((2, both.size)) if grain is None else grain
        blocks: dict[Term, Matrix] = {}
        errors, is_rough = np.zeros(both.size), False
        spans = [slice(0, 1), *(slice(rows.start + 1, rows.stop + 1) for rows in self.rows())]
        span_of = dict(zip(self._all, spans, strict=True))
        # Those that bound a domain come first: their slopes show the way into it.
        for term in sorted(self._all, key=lambda term: (term.keeps is False, not term.is_linear)):
            if not isinstance(term.derivative, Differences):
                blocks[term] = term.jacobian(x)
                continue
            span, is_rough = span_of[term], is_rough or term.derivative.is_rough(precise)
            request = Request(precise, lengths, noise[span], change[span])
            if term.domain is None:
                blocks[term], errors[span] = term.differenced(x, both[span], request)
            else:
                kept = term.domain.terms
                edge = term.domain.edge(
                    x, [both[span_of[k]] for k in kept], [blocks[k] for k in kept]
                )
                blocks[term], errors[span] = differenced_inside(term, edge, both[span], request)
        return [blocks[term] for term in self._all], Errors(float(errors[0]), errors[1:], is_rough)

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
