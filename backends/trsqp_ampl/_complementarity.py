"""Solve a model with complementarity conditions, as a sequence of smooth problems.

Relaxations that tighten (Scholtes 2001) lead to a branch, which holds one member of each pair at
its bound. A branch has no products, so its answer is complementary exactly. Where both members of
some pairs are at their bounds, several branches meet, and a search shows that none descends.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from trsqp import Status
from trsqp_ampl._arrays import Array
from trsqp_ampl._names import listing
from trsqp_ampl._pairs import NEITHER, ROW, VARIABLE, Branch, Pairs, Relaxation
from trsqp_ampl._problem import Problem
from trsqp_ampl._solution import Solution
from trsqp_ampl._solves import Duals, Solves

TIGHTENING, RELAXATIONS = 0.01, 8
LOOSE = 2  # relaxations that are too loose to suggest a branch
PATIENCE = 150  # iterations. A relaxation only guides, and a branch may have no feasible point.
BIACTIVE = 1e-3  # of the largest distance that a pair has had. Too many pairs cost only time.
DESCENT = 1e-7  # of the objective's terms
# Any other status ends the whole solve.
CONCLUSIONS = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED, Status.STALLED)


class Search:
    def __init__(self, problem: Problem, pairs: Pairs, solves: Solves) -> None:
        self._problem, self._pairs, self._solves = problem, pairs, solves
        self._sizes = np.zeros(pairs.rows.size)

    def solve(self, start: Array) -> Solution:
        found = self._on_some_branch(start)
        while found.status is Status.SUCCESS and (other := self._descent(found)) is not None:
            found = other
        return replace(found, iterations=self._solves.iterations)

    def _on_some_branch(self, x: Array) -> Solution:
        problem, pairs = self._problem, self._pairs
        products = Relaxation(problem, pairs, 0).products
        allowed = np.nan_to_num(products(x.clip(*pairs.bounds)), posinf=0).max(initial=1)
        for count in range(RELAXATIONS):
            relaxed = self._solved(Relaxation(problem, pairs, allowed), x, patience=PATIENCE)
            if relaxed.status not in CONCLUSIONS:
                return relaxed
            if relaxed.status is not Status.UNBOUNDED:  # which says nothing of the branches
                x = relaxed.x
            largest = products(x).max()
            if count >= LOOSE or largest <= 0 or relaxed.status is not Status.SUCCESS:
                found = self._solved(pairs.restricted(pairs.nearest(x)), x, patience=2 * PATIENCE)
                if found.status not in (Status.INFEASIBLE, Status.STALLED):
                    return found
            if relaxed.status is Status.INFEASIBLE:
                return relaxed
            allowed = TIGHTENING * (min(allowed, largest) if largest > 0 else allowed)
        overlaps = pairs.distances(x, pairs.nearest(x).signs).min(axis=0)
        message = (
            "No branch of the complementarity conditions could be solved. Furthest from holding: "
            f"{pairs.name(int(overlaps.argmax()))}. The last branch ended so: {found.message}"
        )
        return replace(relaxed, status=Status.STALLED, message=message, _is_shown=False)

    def _descent(self, best: Solution) -> Solution | None:
        """What follows from a lower branch through this point, or None if there is none.

        It is a branch and bound. A node that holds neither member of a pair covers both branches.
        """
        pairs, x, doubt = self._pairs, best.x, None
        signs, held = pairs.nearest(x)
        is_biactive = pairs.distances(x, signs).max(axis=0) <= BIACTIVE * self._sizes
        gradient = self._problem.gradient(x)
        if not (is_biactive.any() and gradient.any()):
            return None
        terms = abs(best.objective) + abs(gradient) @ abs(x)
        duals = best.duals, best.lower_duals + best.upper_duals
        nodes, seen = [np.where(is_biactive, NEITHER, held)], set()
        while nodes:
            if (key := (node := nodes.pop()).tobytes()) in seen:
                continue
            seen.add(key)
            found = self._solved(pairs.restricted(Branch(signs, node)), x, duals)
            is_lower = self._solves.sense * (best.objective - found.objective) > DESCENT * terms
            if found.status not in CONCLUSIONS:
                doubt = found
                break
            if found.status is Status.INFEASIBLE or (
                found.status is Status.SUCCESS and not is_lower
            ):
                continue
            if (node == NEITHER).any():
                nodes += _children(node, pairs.distances(found.x, signs))
            elif found.status is Status.STALLED:
                doubt = found
            else:
                return found
        if doubt is None:
            return None
        message = (
            "The point is a minimum on its own branch of the complementarity conditions, but other "
            f"branches meet there ({listing(is_biactive.nonzero()[0], pairs.name)}), and their "
            f"search did not finish. {doubt.message}"
        )
        return replace(best, status=doubt.status, message=message, _is_shown=False)

    def _solved(
        self, problem: Any, x: Array, duals: Duals = None, patience: float = np.inf
    ) -> Solution:
        found = self._solves.another(problem, x, duals, patience)
        if found.status is Status.SUCCESS:
            distances = self._pairs.distances(found.x, self._pairs.nearest(found.x).signs)
            self._sizes = np.maximum(self._sizes, distances.max(axis=0))
        return found


def _children(node: Array, distances: Array) -> list[Array]:
    """Both choices for the pair that overlaps most, and last the branch that is nearest."""
    is_open = node == NEITHER
    is_split = np.arange(node.size) == np.where(is_open, distances.min(axis=0), -np.inf).argmax()
    nearest = np.where(is_open, np.where(distances[0] < distances[1], VARIABLE, ROW), node)
    return [np.where(is_split, VARIABLE, node), np.where(is_split, ROW, node), nearest]
