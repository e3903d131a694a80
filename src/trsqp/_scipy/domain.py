"""The set that `keep_feasible` marks. Outside it the user's other functions are not called.

They count as undefined there, and the solver steps back as it does from any NaN. Only a start on
the edge, and differences beside it, need more: a short way inwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, sparse

from trsqp._differences.jacobian import Differences, Estimate, Request
from trsqp._linalg.matrices import Matrix, absolute_product, stack_rows
from trsqp._linalg.operator import Operator
from trsqp._problem.errors import EvaluationError
from trsqp._problem.intervals import Intervals, checked_limits
from trsqp._scipy.terms import Term, Vector

FARTHEST = 1e4  # reaches: in a sharper corner than this allows, no way inwards is found
ON_EDGE = 1e-9  # of a row's terms: a start this near its bound, on either side, is moved
ENTRIES = (1e-3, 1e-5, 1e-7)  # and by this much, or less if the edge bends


class OutsideError(ValueError):
    """The start violates a row that is to be kept."""


@dataclass(frozen=True)
class Edge:
    """The constraints of a domain, linearised at x: gaps + slopes · (z − x) ≥ 0."""

    x: Vector
    bounds: Intervals
    gaps: Vector
    slopes: Matrix

    def inwards(self, reach: Vector) -> Vector | None:
        """A short s, such that around x + s and x + 2 s each variable may move by its `reach`.

        It is None if they may do so at x already, or nowhere near.
        """
        sizes = absolute_product(self.slopes, reach)
        if not (self.gaps < sizes).any() or not np.isfinite(sizes).all():
            return None
        near = np.flatnonzero((self.gaps < FARTHEST * sizes) & (sizes > 0))
        rows = _rows(self.slopes, near).multiply(reach).multiply(1 / sizes[near, None]).tocsr()
        rows.eliminate_zeros()
        moved = np.unique(rows.indices)
        # A bound is one more row, and keeps a part of its gap too.
        rooms = np.array([self.x - self.bounds.lower, self.bounds.upper - self.x])[:, moved]
        needs = np.minimum(0.1, rooms.sum(axis=0) / reach[moved] / 4)
        shortfall = np.append(1 - self.gaps[near] / sizes[near], needs - rooms / reach[moved])
        identity, counts = sparse.eye_array(moved.size), shortfall > -FARTHEST
        rows = sparse.vstack([rows[:, moved], identity, -identity], format="csr")[counts]
        shortfall = np.maximum(shortfall, shortfall / 2)[counts]
        if not (shortfall > 0).any():
            return None
        # The largest t with rows · d ≥ t · shortfall and |d| ≤ 1. Then s is d / t, in reaches.
        found = optimize.linprog(
            np.append(np.zeros(moved.size), -1.0),
            A_ub=sparse.hstack([-rows, sparse.csr_array(shortfall[:, None])]),
            b_ub=np.zeros(shortfall.size),
            bounds=[*[(-1, 1)] * moved.size, (0, FARTHEST)],
        )
        if not (found.success and found.x[-1] > 1 / FARTHEST):
            return None
        shift = np.zeros_like(self.x)
        shift[moved] = reach[moved] * found.x[:-1] / found.x[-1]
        return np.clip(shift, (self.bounds.lower - self.x) / 2, (self.bounds.upper - self.x) / 2)


class Domain:
    """Where the kept rows of these terms hold. Each term must have been evaluated once."""

    def __init__(self, terms: Sequence[Term], bounds: Intervals) -> None:
        self.terms, self._bounds = terms, bounds
        sides = [_kept_limits(term) for term in terms]
        lower, upper = (np.concatenate([side[i] for side in sides]) for i in (0, 1))
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self._rows = np.append(below, above)
        self._signs = np.repeat([1.0, -1.0], [below.size, above.size])
        self._limits = np.append(lower[below], upper[above])

    def __getstate__(self) -> dict[str, Any]:
        """Worker processes need only the values, and could not take the derivatives' pool."""
        terms = [replace(term, derivative=None, hessian=None) for term in self.terms]
        return vars(self) | {"terms": terms}

    def _gaps(self, values: Sequence[Vector]) -> Vector:
        return self._signs * (np.concatenate(values)[self._rows] - self._limits)

    def gaps(self, x: Vector) -> Vector:
        return self._gaps([term.values(x) for term in self.terms])

    def __contains__(self, x: Any) -> bool:
        return bool((self.gaps(x.real) >= 0).all())

    def edge(self, x: Vector, values: Sequence[Vector], jacobians: Sequence[Matrix]) -> Edge:
        jacobian, count = stack_rows(jacobians), self._rows.size
        parts = self._signs, self._rows, np.arange(count + 1)
        choice = sparse.csr_array(parts, shape=(count, jacobian.shape[0]))
        if isinstance(jacobian, Operator):
            slopes: Matrix = Operator(
                (count, x.size),
                lambda v: choice @ (jacobian @ v),
                lambda w: jacobian.T @ (choice.T @ w),
            )
        else:
            slopes = choice @ jacobian
        return Edge(x, self._bounds, self._gaps(values), slopes)

    def edge_at(self, x: Vector, lengths: Vector) -> Edge:
        """The edge at a point where the solver has yet to linearise."""
        values, jacobians = [term.values(x) for term in self.terms], []
        for term, value in zip(self.terms, values, strict=True):
            if isinstance(term.derivative, Differences):
                request = Request(False, lengths, 0 * value, 0 * value)
                jacobians.append(term.differenced(x, value, request)[0])
            else:
                jacobians.append(term.jacobian(x))
        return self.edge(x, values, jacobians)

    def entered(self, x: Vector) -> Vector:
        """The start, or if that is on the edge, a point just inside."""
        lengths = np.minimum(np.where(x == 0, 1.0, abs(x)), self._bounds.upper - self._bounds.lower)
        edge = self.edge_at(x, np.where(lengths > 0, lengths, 1.0))
        margins = np.nan_to_num(ON_EDGE * absolute_product(edge.slopes, x), posinf=0.0)
        if (edge.gaps > margins).all():
            return x
        for part in ENTRIES if (edge.gaps >= -margins).all() else ():
            shift = edge.inwards(part * lengths)
            if shift is not None and (self.gaps(x + shift) > 0).all():
                return x + shift
        if not (edge.gaps >= 0).all():
            raise self._refusal(edge.gaps, margins)
        return x

    def _refusal(self, gaps: Vector, margins: Vector) -> OutsideError:
        worst = int(np.argmin(gaps + margins))
        names = [f"{term.name}[{i}]" for term in self.terms for i in range(term.size or 0)]
        return OutsideError(
            f"x0 is infeasible: it violates {names[self._rows[worst]]} by {-gaps[worst]:.3g}, "
            "which has keep_feasible=True. Start where that holds, or drop keep_feasible."
        )


def confine(terms: Sequence[Term], bounds: Intervals, x: Vector) -> Vector:
    """Give each term its domain, and return a start inside all of them.

    Kept linear rows confine every function, and kept nonlinear ones all but each other.
    """
    kept = [term for term in terms if np.any(term.keeps)]
    if not kept:
        return x
    x, linear = np.clip(x, bounds.lower, bounds.upper), [term for term in kept if term.is_linear]
    if linear:
        x = _confine([term for term in terms if not term.is_linear], linear, bounds, x)
    if len(linear) < len(kept):
        others = [term for term in terms if not (term.is_linear or np.any(term.keeps))]
        x = _confine(others, kept, bounds, x)
    return x


def _confine(terms: Sequence[Term], kept: Sequence[Term], bounds: Intervals, x: Vector) -> Vector:
    for term in kept:
        try:
            term.values(x)
        except EvaluationError as error:
            raise OutsideError(
                f"{term.name}, which has keep_feasible=True, raised {error!r} at x0. "
                "Start where it holds, or drop keep_feasible."
            ) from error
    domain = Domain(kept, bounds)
    x = domain.entered(x)
    for term in terms:
        term.confine(domain)
    return x


def differenced_inside(term: Term, edge: Edge, values: Vector, request: Request) -> Estimate:
    """As `Term.differenced`. Beside an edge it is taken further in, and extrapolated back.

    In a corner, or along a curved edge, neither side of a variable's axis is inside.
    """
    assert isinstance(term.derivative, Differences)
    x = edge.x
    shift = edge.inwards(term.derivative.reach(x, values, request, term.eps))
    if shift is None:
        return term.differenced(x, values, request)
    near = term.differenced(x + shift, term.values(x + shift), request)
    if term.derivative.is_forward(request):
        return near
    far = term.differenced(x + 2 * shift, term.values(x + 2 * shift), request)
    bias = np.max(abs(shift) / request.lengths) * abs(far.jacobian - near.jacobian)
    row_errors = 3 * near.row_errors + bias @ request.lengths
    assert near.bounds is not None and far.bounds is not None
    bounds = 2 * near.bounds + far.bounds + bias
    return Estimate(2 * near.jacobian - far.jacobian, row_errors, bounds, near.curvatures)


def _kept_limits(term: Term) -> tuple[Vector, Vector]:
    lower, upper = checked_limits(term.name, term.lower, term.upper, term.size or 0)
    if np.size(term.keeps) not in (1, lower.size):
        raise ValueError(
            f"keep_feasible of {term.name} has {np.size(term.keeps)} entries; "
            f"give one, or one for each of {lower.size}"
        )
    return np.where(term.keeps, lower, -np.inf), np.where(term.keeps, upper, np.inf)


def _rows(matrix: Matrix, places: Vector) -> sparse.csr_array:
    if isinstance(matrix, Operator):
        units = (np.eye(1, matrix.shape[0], i)[0] for i in places)
        return sparse.csr_array(np.reshape([matrix.T @ e for e in units], (-1, matrix.shape[1])))
    return sparse.csr_array(matrix[places])
