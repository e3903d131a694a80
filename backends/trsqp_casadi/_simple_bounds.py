"""The option `detect_simple_bounds`: a row a(p) x[j] + b(p) becomes a bound on x[j].

No function is then evaluated where the row is violated. The row keeps its place in g, without
limits, and gets its multiplier back after the solve.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

import trsqp
from trsqp_casadi._linearity import entries, has_constant_gradient
from trsqp_casadi._model import Expressions
from trsqp_casadi._problem import Limits, Vector


class SimpleRows:
    """The rows that are affine in a single variable."""

    def __init__(self, model: Expressions) -> None:
        x, p, _, g = model
        rows, columns = (np.array(part, int) for part in ca.jacobian_sparsity(g, x).get_triplet())
        is_simple = np.bincount(rows, minlength=g.numel()) == 1
        if is_simple.any():
            is_simple &= has_constant_gradient(g, x)
        self.rows = np.flatnonzero(is_simple)
        self.columns = columns[np.argsort(rows)][is_simple[np.sort(rows)]]
        simple = entries(g, is_simple)
        slopes = ca.jtimes(simple, x, type(x).ones(x.shape)) if self.rows.size else simple
        self._terms = ca.Function("simple_rows", [x, p], [slopes, simple])

    def terms(self, p: Vector) -> tuple[Vector, Vector]:
        """a and b of each."""
        slopes, offsets = self._terms(0, ca.DM(self._terms.sparsity_in(1), p.tolist()))
        return slopes.full().ravel(), offsets.full().ravel()


class SimpleBounds:
    """The limits of one call, with those of the simple rows moved to their variables.

    Attributes:
        bounds, constraint_bounds: The limits to solve with.
    """

    def __init__(self, simple: SimpleRows, p: Vector, bounds: Limits, limits: Limits) -> None:
        slopes, offsets = simple.terms(p)
        with np.errstate(all="ignore"):
            ends = np.sort((np.array(limits)[:, simple.rows] - offsets) / slopes, axis=0)
        is_moved = (slopes != 0) & np.isfinite(slopes) & np.isfinite(offsets)
        lower, upper = _tightened(bounds, simple.columns[is_moved], ends[:, is_moved])
        is_moved &= (lower <= upper)[simple.columns]  # else the solve names the rows in conflict
        self._rows, self._columns = simple.rows[is_moved], simple.columns[is_moved]
        self._slopes, self._offsets = slopes[is_moved], offsets[is_moved]
        self._ends = ends[:, is_moved]
        self.bounds = _tightened(bounds, self._columns, self._ends)
        self.constraint_bounds = limits[0].copy(), limits[1].copy()
        self.constraint_bounds[0][self._rows] = -np.inf
        self.constraint_bounds[1][self._rows] = np.inf

    def moved(self, multipliers: Vector, bound_multipliers: Vector) -> tuple[Vector, Vector]:
        """Multipliers of the model as stated, for the one that is solved."""
        rows, bounds = multipliers.copy(), bound_multipliers.copy()
        np.add.at(bounds, self._columns, self._slopes * rows[self._rows])
        rows[self._rows] = 0
        return rows, bounds

    def restored(self, result: trsqp.Result, sense: int) -> trsqp.Result:
        """The reverse. A bound's multiplier goes to the first row that sets the bound."""
        rows, bounds = result.multipliers.copy(), result.bound_multipliers.copy()
        is_upper = sense * bounds[self._columns] > 0
        sets = self._ends == np.array(self.bounds)[:, self._columns]
        owners = np.flatnonzero(np.where(is_upper, sets[1], sets[0]))
        columns, first = np.unique(self._columns[owners], return_index=True)
        rows[self._rows[owners[first]]] = bounds[columns] / self._slopes[owners[first]]
        bounds[columns] = 0
        return replace(result, multipliers=rows, bound_multipliers=bounds)

    def hold_at(self, result: trsqp.Result) -> bool:
        """A row with a jump, such as x + floor(x), has the derivatives of an affine one."""
        terms = self._slopes * result.x[self._columns]
        error = abs(terms + self._offsets - result.constraints[self._rows])
        return bool((error <= 1e-9 * (abs(terms) + abs(self._offsets))).all())


def _tightened(bounds: Limits, columns: np.ndarray, ends: np.ndarray) -> Limits:
    lower, upper = bounds[0].copy(), bounds[1].copy()
    np.maximum.at(lower, columns, ends[0])
    np.minimum.at(upper, columns, ends[1])
    return lower, upper
