"""The rows and bounds that contradict each other at a point of least violation.

Weights w ≥ 0 for which the gradients cancel, while the violations add up to more than zero, prove
that the linearisation has no solution (Farkas). The rows that have a weight at a vertex of all such
w are an irreducible set: without any one of them, the rest can be met (Gleeson and Ryan 1990).
"""

from typing import Any

import numpy as np
from scipy import sparse

from trsqp._arrays import convert, to_host
from trsqp._driver.answer import Answer
from trsqp._linalg.matrices import absolute_product, scaled
from trsqp._models.model import Setting
from trsqp._problem.names import Names
from trsqp._results.linearisation import Linearisation, Vector, on_host
from trsqp._results.wording import listing

NEAR = 1e-4  # of its gradient's length: a row with more slack has no part in the conflict
LEVEL = 1e-7  # of its violation: a nonlinear row with a shorter gradient is at its own extreme
NEGLIGIBLE = 1e-5  # of the largest force; what is left of convergence is less
UNBALANCED = 1e-2  # of the largest force: weights that leave more prove nothing
MOST_ENTRIES, MOST_PIVOTS = 200_000, 20_000  # for the linear programme

Sides = tuple[Vector, Vector]  # rows of a linearisation, with 1 for the upper bound or else -1


def conflict(answer: Answer, setting: Setting, problem: Any) -> str:
    """One set, by name. The worst violations come first."""
    point, m = answer.kkt.point, answer.kkt.point.c.shape[0]
    model = Linearisation.at(point, *setting.stated, setting.units)
    marks = getattr(problem, "linear_rows", None)
    is_linear = np.ones(model.values.size, bool)
    is_linear[:m] = False if marks is None else to_host(marks)
    places, signs = _irreducible(model, is_linear) or _of_multipliers(answer, model)
    names, excess = Names.of(problem), abs(model.violations)

    def row(j: int) -> str:
        is_shown = excess[j] > 8 * model.eps * (abs(model.values[j]) + model.lengths[j])
        return names.row(j) + f" (off by {excess[j]:.3g})" * bool(is_shown or j == rows[0])

    def bound(k: int) -> str:
        i, is_upper = places[k], signs[k] > 0
        limit = (model.upper if is_upper else model.lower)[i]
        return f"{names.variable(i - m)} {'<=' if is_upper else '>='} {limit:.6g}"

    # Violations that agree to the digits shown keep the order of their rows.
    rows = sorted(set(places[places < m].tolist()), key=lambda j: (-float(f"{excess[j]:.3g}"), j))
    bounds = sorted(np.flatnonzero(places >= m).tolist(), key=places.__getitem__)
    return listing(rows, row) + (f"; with the bounds {listing(bounds, bound)}" if bounds else "")


def _irreducible(model: Linearisation, is_linear: Vector) -> Sides | None:
    """None if the linear programme is too large, or finds no proof."""
    if model.jacobian is None:
        return None
    excess = np.stack([model.lower - model.values, model.values - model.upper])
    sides, places = np.nonzero(excess >= -NEAR * model.lengths)
    signs, excess, lengths = 2.0 * sides - 1, excess[sides, places], model.lengths[places]
    is_level = (excess > model.eps**0.5) & (lengths <= LEVEL * excess * ~is_linear[places])
    if is_level.any():
        alone = [np.argmax(excess * is_level)]
        return places[alone], signs[alone]
    places, signs, distances = (v[lengths > 0] for v in (places, signs, excess / lengths))
    directions = scaled(model.directions(places), signs)
    if directions.nnz > MOST_ENTRIES or not distances.max(initial=0) > 0:
        return None
    forces = _vertex(directions, distances / distances.max())
    if forces is None:
        return None
    # Linear rows cancel exactly, so even a slight force among them is needed.
    is_exact = is_linear[places[forces > NEGLIGIBLE * forces.max()]].all()
    matters = forces > (min(1e3 * model.eps, NEGLIGIBLE) if is_exact else NEGLIGIBLE) * forces.max()
    return places[matters], signs[matters]


def _vertex(directions: sparse.csr_array, distances: Vector) -> Vector | None:
    """Nonlinear rows cancel only as far as the solve has converged, so a residual is allowed."""
    from scipy.optimize import linprog  # which takes long to import

    columns = directions[:, np.unique(directions.indices)].T
    n, k = columns.shape
    residuals = sparse.eye_array(n)
    found = linprog(
        # A residual costs more than passing a force along all the rows would.
        np.append(np.ones(k), np.full(2 * n, 1e3 * k)),
        A_eq=sparse.block_array(
            [[columns, residuals, -residuals], [sparse.csr_array(distances[None]), None, None]]
        ),
        b_eq=np.append(np.zeros(n), 1.0),
        method="highs-ds",
        options={"maxiter": MOST_PIVOTS, "primal_feasibility_tolerance": 1e-9},
    )
    if not found.success or found.x[k:].max() > UNBALANCED * found.x[:k].max():
        return None
    return found.x[:k]


def _of_multipliers(answer: Answer, model: Linearisation) -> Sides:
    """All rows that pull at the least violation, and the bounds that hold against them."""
    point = answer.kkt.point
    y = on_host(answer.kkt.violations if answer.conflict is None else answer.conflict)
    m = y.size
    forces, parts = abs(y) * model.lengths[:m], abs(y * model.violations[:m])
    matters = (forces > NEGLIGIBLE * forces.max()) | (parts >= NEGLIGIBLE * parts.max())
    kept = convert(y * matters, point.x)
    push = -on_host(point.transpose @ kept)
    is_unbalanced = abs(push) > UNBALANCED * on_host(absolute_product(point.transpose, kept))
    gaps = abs(np.where(push > 0, model.upper[m:], model.lower[m:]) - model.values[m:])
    is_held = is_unbalanced & (gaps <= NEAR * model.lengths[m:])
    places = np.flatnonzero(np.append(matters, is_held))
    return places, np.sign(np.append(y, push))[places]
