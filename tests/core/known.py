"""Strictly convex problems of any size that are built around their minimiser."""

from dataclasses import dataclass, replace

import numpy as np
from hypothesis import Phase, settings
from scipy import optimize, sparse

import trsqp
from core.problems import problem

# Convex functions of one variable, with two derivatives. Each has its minimum at zero.
WELLS = (
    (lambda u: u**2 / 2, lambda u: u, lambda u: 1 + 0 * u),
    (lambda u: u**2 / 2 + u**4 / 4, lambda u: u + u**3, lambda u: 1 + 3 * u**2),
    (lambda u: np.expm1(u) - u, np.expm1, np.exp),
    (lambda u: np.hypot(1, u) - 1, lambda u: u / np.hypot(1, u), lambda u: np.hypot(1, u) ** -3),
)


@dataclass(frozen=True)
class Known:
    """A problem in natural variables u, stated for x = unit · u.

    The linear term of the objective makes `answer` a KKT point for the chosen multipliers.
    """

    answer: np.ndarray
    start: np.ndarray
    centres: np.ndarray
    wells: np.ndarray
    tilt: np.ndarray
    matrix: sparse.csr_array
    bends: sparse.csr_array  # a row is matrix @ u + bends @ u²
    bounds: np.ndarray
    row_bounds: np.ndarray
    multipliers: np.ndarray
    unit: np.ndarray | float = 1.0
    row_unit: np.ndarray | float = 1.0
    cost_unit: float = 1.0
    idle: int = 0  # variables at the end, on which nothing depends

    def _wells(self, u, order):
        return np.choose(self.wells, [well[order](u - self.centres) for well in WELLS])

    def natural(self, x):
        return x[: self.answer.size] / self.unit

    def stated(self, u, idle=1.0):
        return np.append(self.unit * u, np.full(self.idle, idle))

    def _columns(self):
        n = self.answer.size
        return sparse.diags_array(np.ones(n) / self.unit, shape=(n, n + self.idle))

    def objective(self, x):
        u = self.natural(x)
        chain = np.diff(u) @ np.diff(u) / 2
        return self.cost_unit * (self._wells(u, 0).sum() + chain + self.tilt @ u)

    def gradient(self, x):
        u = self.natural(x)
        chain = -np.diff(np.diff(u), prepend=0, append=0)
        natural = self._wells(u, 1) + chain + self.tilt
        return np.append(self.cost_unit * natural / self.unit, np.zeros(self.idle))

    def constraints(self, x):
        u = self.natural(x)
        return self.row_unit * (self.matrix @ u + self.bends @ u**2)

    def jacobian(self, x):
        natural = self.matrix + self.bends * (2 * self.natural(x))
        rows = sparse.diags_array(self.row_unit * np.ones(natural.shape[0]))
        return sparse.csr_array(rows @ natural @ self._columns())

    def objective_hessian(self, x):
        u = self.natural(x)
        steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(u.size - 1, u.size))
        natural = sparse.diags_array(self._wells(u, 2)) + steps.T @ steps
        return sparse.csr_array(self.cost_unit * self._columns().T @ natural @ self._columns())

    def constraint_hessian(self, x, y):
        diagonal = 2 * (self.row_unit * y) @ self.bends / self.unit**2
        return sparse.diags_array(np.append(diagonal, np.zeros(self.idle)), format="csr")

    @property
    def x0(self):
        return self.stated(self.start)

    @property
    def x(self):
        return self.stated(self.answer)

    def arguments(self, order):
        """For `minimize` and `verify`, with derivatives up to this order."""
        first = {"jac": self.jacobian} if order else {}
        second = {"hess": self.constraint_hessian} if order == 2 else {}
        rows = optimize.NonlinearConstraint(
            self.constraints, *(self.row_unit * self.row_bounds), **first, **second
        )
        return {
            "jac": self.gradient if order else None,
            "hess": self.objective_hessian if order == 2 else None,
            "bounds": optimize.Bounds(
                self.stated(self.bounds[0], -np.inf), self.stated(self.bounds[1], np.inf)
            ),
            "constraints": [rows] if self.multipliers.size else [],
        }

    def problem(self, order):
        """For `solve`, which needs first derivatives."""

        def hessian(x, y):
            return self.objective_hessian(x) + self.constraint_hessian(x, y)

        bounds = self.arguments(order)["bounds"]
        return problem(
            self.objective,
            self.gradient,
            self.constraints,
            self.jacobian,
            bounds=(bounds.lb, bounds.ub),
            constraint_bounds=tuple(self.row_unit * self.row_bounds),
            **({"hessian": hessian} if order == 2 else {}),
        )

    def minimize(self, order, x0=None, **more):
        x0 = self.x0 if x0 is None else x0
        return trsqp.minimize(self.objective, x0, **self.arguments(order), **more)

    def verify(self, order, x):
        return trsqp.verify(self.objective, x, start=self.x0, **self.arguments(order))

    def distance(self, x):
        return abs(self.natural(x) - self.answer).max()

    def in_other_units(self, rng, decades=5):
        def units(size=None):
            return 10.0 ** rng.uniform(-decades, decades, size)

        return replace(
            self,
            unit=units(self.answer.size),
            row_unit=units(self.multipliers.size),
            cost_unit=units(),
        )

    def in_a_box(self, width):
        return replace(self, bounds=np.clip(self.bounds, -width, width))


def known_problem(rng, n):
    """About a fifth of the variables end on a bound. Rows are equations, active or slack."""
    m, answer = int(rng.integers(0, n // 3 + 2)) if n > 2 else 0, rng.uniform(-3, 3, n)
    order = rng.permutation(n)
    # Each row has a large entry in a free variable of its own, so the active set has full rank.
    matrix = rng.uniform(-1, 1, (m, n)) * (rng.random((m, n)) < min(0.5, 3 / n))
    matrix[np.arange(m), order[:m]] = 4.0
    kinds = rng.choice(["equation", "active", "slack"], m)
    bends = 0.1 * abs(matrix) * (kinds != "equation")[:, None] * (rng.random((m, 1)) < 0.5)
    y = rng.uniform(0.2, 2, m) * (kinds != "slack")
    y[kinds == "equation"] *= rng.choice([-1, 1], np.sum(kinds == "equation"))
    values = matrix @ answer + bends @ answer**2
    row_bounds = np.array([np.where(kinds == "equation", values, -np.inf), values + (y == 0)])

    sides = rng.choice([-1, 0, 1], n, p=[0.15, 0.7, 0.15])
    sides[order[:m]] = 0
    gaps = np.where(rng.random((2, n)) < 0.3, rng.uniform(0.5, 4, (2, n)), np.inf)
    bounds = answer + np.array([-gaps[0], gaps[1]])
    bounds = np.where([sides < 0, sides > 0], answer, bounds)
    known = Known(
        answer,
        np.clip(answer + rng.uniform(-2, 2, n), *bounds),
        answer + rng.uniform(-1, 1, n),
        rng.integers(0, len(WELLS), n),
        np.zeros(n),
        sparse.csr_array(matrix),
        sparse.csr_array(bends),
        bounds,
        row_bounds,
        y,
    )
    forces = known.jacobian(answer).T @ y + sides * rng.uniform(0.2, 2, n)
    return replace(known, tilt=-known.gradient(answer) - forces)


def examples(count):
    """Hypothesis's settings. A smaller seed is no simpler a problem, so failures are not shrunk."""
    return settings(max_examples=count, phases=[Phase.generate])
