"""Complementarity conditions, and the smooth problems that stand in for them.

A row c complements a variable x: c ≥ 0 at x's lower bound, c ≤ 0 at its upper, and c = 0 between.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from trsqp_ampl._arrays import Array
from trsqp_ampl._names import Names
from trsqp_ampl._problem import Problem

VARIABLE, ROW, NEITHER = range(3)  # which member of a pair is held at its bound


class Branch(NamedTuple):
    """A choice for each pair. `signs` are 1 for the variable's lower bound, −1 for its upper."""

    signs: Array
    held: Array


class Pairs:
    """Attributes:
    rows, variables: The members of each pair.
    bounds, constraint_bounds: What the problem asks apart from complementarity.
    ends: The lower and the upper bound that each row complements, or infinity.
    """

    def __init__(self, problem: Problem, partners: Array) -> None:
        self._problem, self.bounds = problem, problem.bounds
        rows = (partners >= 0).nonzero()[0]
        variables, limits = partners[rows], np.array(problem.constraint_bounds)
        # A row may have the sign of a bound only if the file says that it complements that one.
        is_end = np.isinf(limits[::-1, rows]) & np.isfinite(np.array(self.bounds)[:, variables])
        infinities = np.array([[-np.inf], [np.inf]])
        ends = np.where(is_end, np.array(self.bounds)[:, variables], infinities)
        limits[:, rows] = np.where(is_end[::-1], infinities, 0)
        self.constraint_bounds = limits[0], limits[1]
        has_choice = is_end.any(axis=0) & (ends[0] < ends[1])
        self.rows, self.variables = rows[has_choice], variables[has_choice]
        self.ends = ends[:, has_choice]

    def name(self, pair: int) -> str:
        variables, rows = self._problem.names
        return f"{rows[self.rows[pair]]} complements {variables[self.variables[pair]]}"

    def distances(self, x: Array, signs: Array) -> Array:
        """Of each variable and each row from its bound. One of the two must be zero."""
        ends = np.where(signs > 0, *self.ends)
        return signs * np.array([x[self.variables] - ends, self._problem.constraints(x)[self.rows]])

    def nearest(self, x: Array) -> Branch:
        at = x[self.variables]
        signs = np.where(at - self.ends[0] <= self.ends[1] - at, 1, -1)
        variables, rows = self.distances(x, signs)
        return Branch(signs, np.where(variables < rows, VARIABLE, ROW))

    def restricted(self, branch: Branch) -> Problem:
        """The problem itself, now with the limits of this branch."""
        bounds, limits = np.array(self.bounds), np.array(self.constraint_bounds)
        near, is_fixed = (branch.signs < 0).astype(int), branch.held == VARIABLE
        fixed = self.variables[is_fixed]
        bounds[:, fixed] = bounds[near[is_fixed], fixed]
        limits[near, self.rows] = limits[:, self.rows[branch.held == ROW]] = 0
        problem = self._problem
        problem.bounds, problem.constraint_bounds = (bounds[0], bounds[1]), (limits[0], limits[1])
        return problem


class Relaxation:
    """The problem with a further row (x − bound) c ≤ `allowed` for each bound in a pair."""

    exact_derivatives = True

    def __init__(self, problem: Problem, pairs: Pairs, allowed: float) -> None:
        self._problem, self.objective, self.gradient = problem, problem.objective, problem.gradient
        sides, owners = np.isfinite(pairs.ends).nonzero()
        self._rows, self._variables = pairs.rows[owners], pairs.variables[owners]
        self._ends, (lower, upper) = pairs.ends[sides, owners], pairs.constraint_bounds
        (variables, rows), count = problem.names, owners.size
        self._selection = sparse.csr_array(
            (np.ones(count), self._variables, np.arange(count + 1)), (count, len(variables))
        )
        self.bounds, m = pairs.bounds, lower.size
        self.constraint_bounds = (
            np.append(lower, np.full(count, -np.inf)),
            np.append(upper, np.full(count, allowed)),
        )
        self.linear_rows = np.append(problem.linear_rows, np.zeros(count, bool))
        named = Names(lambda i: rows[i] if i < m else pairs.name(owners[i - m]), m + count)
        self.names, self.is_negated = (variables, named), problem.is_negated
        self.hessian = self._hessian if problem.hessian else None

    def products(self, x: Array) -> Array:
        return self._gaps(x) * self._problem.constraints(x)[self._rows]

    def constraints(self, x: Array) -> Array:
        return np.append(self._problem.constraints(x), self.products(x))

    def jacobian(self, x: Array) -> sparse.csr_array:
        jacobian, values = self._problem.jacobian(x), self._problem.constraints(x)[self._rows]
        products = _scaled(jacobian[self._rows], self._gaps(x)) + _scaled(self._selection, values)
        return sparse.vstack([jacobian, products], format="csr")

    def _hessian(self, x: Array, multipliers: Array) -> sparse.csr_array:
        assert self._problem.hessian
        own, weights = np.split(multipliers, [-self._rows.size])
        own = own + np.bincount(self._rows, weights * self._gaps(x), own.size)
        mixed = _scaled(self._selection, weights).T @ self._problem.jacobian(x)[self._rows]
        return self._problem.hessian(x, own) + mixed + mixed.T

    def _gaps(self, x: Array) -> Array:
        return x[self._variables] - self._ends


def _scaled(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    entries = matrix.data * factors.repeat(np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
