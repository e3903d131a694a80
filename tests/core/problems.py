"""Problems with known answers, and a KKT check that shares no code with the solver."""

from types import SimpleNamespace

import numpy as np
from array_api_compat import array_namespace
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import lsq_linear

import trsqp

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def as_operator(a):
    return trsqp.Operator(a.shape, lambda v: a @ v, lambda w: a.T @ w)


KINDS = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": as_operator}


class Sphere:
    """The point of the unit sphere nearest to (1, 2, …, n), in any array library."""

    def __init__(self, n=3):
        self.target = np.arange(1.0, n + 1)
        self.answer = self.target / np.linalg.norm(self.target)
        self.multiplier = np.linalg.norm(self.target) - 1

    def _offset(self, x):
        return x - array_namespace(x).asarray(self.target, dtype=x.dtype)

    def objective(self, x):
        return self._offset(x) @ self._offset(x)

    def gradient(self, x):
        return 2 * self._offset(x)

    def constraints(self, x):
        return (x @ x - 1)[None]

    def jacobian(self, x):
        return 2 * x[None, :]


class CurvedSphere(Sphere):
    def hessian(self, x, multipliers):
        return (2 + 2 * multipliers[0]) * array_namespace(x).eye(x.shape[0], dtype=x.dtype)


class Valley:
    """Rosenbrock's chain on a sphere: it takes a few dozen iterations, some of them rejected."""

    def __init__(self, n=4, **limits):
        self.x0 = np.resize([-1.2, 1.0], n)
        vars(self).update(limits)

    def objective(self, x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def gradient(self, x):
        bend = x[1:] - x[:-1] ** 2
        return np.pad(-400 * x[:-1] * bend - 2 * (1 - x[:-1]), (0, 1)) + np.pad(200 * bend, (1, 0))

    def constraints(self, x):
        return np.array([x @ x - x.size / 2])

    def jacobian(self, x):
        return 2 * x[None, :]


class CurvedValley(Valley):
    def hessian(self, x, multipliers):
        diagonal = np.pad(1200 * x[:-1] ** 2 - 400 * x[1:] + 2, (0, 1)) + 2 * multipliers[0]
        diagonal[1:] += 200
        return np.diag(diagonal) + np.diag(-400 * x[:-1], 1) + np.diag(-400 * x[:-1], -1)


def problem(f, gradient, c=None, jacobian=None, **more):
    return SimpleNamespace(
        objective=f,
        gradient=gradient,
        constraints=c or (lambda x: np.zeros(0)),
        jacobian=jacobian or (lambda x: np.zeros((0, x.size))),
        **more,
    )


def random_problem(rng, bend=0.0, inequalities=False):
    """Feasible, with a strongly convex objective. `bend` makes the equalities nonlinear."""
    n = int(rng.integers(2, 9))
    m = int(rng.integers(1, n))
    root, linear = rng.normal(size=(n, n)), 3 * rng.normal(size=n)
    q, inside = root @ root.T + np.eye(n), rng.normal(size=n)
    a = np.linalg.qr(rng.normal(size=(n, m)))[0].T * rng.uniform(0.5, 2, (m, 1))
    b = bend * rng.normal(size=(m, n)) / n
    centres = inside + rng.normal(size=(2 if inequalities else 0, n))

    def c(x):
        return np.concatenate([a @ x + b @ np.sin(x), np.sum((x - centres) ** 2, axis=1)])

    def constraint_hessian(x, y):
        return np.diag(2 * y[m:].sum() - (y[:m] @ b) * np.sin(x))

    def objective_hessian(x):
        return q + np.diag(3 * x**2)

    level = c(inside)
    sides = np.where(rng.random((2, n)) < 0.6 * inequalities, rng.uniform(0.1, 1, (2, n)), np.inf)
    return problem(
        lambda x: 0.5 * x @ q @ x + linear @ x + 0.25 * np.sum(x**4),
        lambda x: q @ x + linear + x**3,
        c,
        lambda x: np.vstack([a + b * np.cos(x), 2 * (x - centres)]),
        hessian=lambda x, y: objective_hessian(x) + constraint_hessian(x, y),
        objective_hessian=objective_hessian,
        constraint_hessian=constraint_hessian,
        bounds=(inside - sides[0], inside + sides[1]),
        constraint_bounds=(
            np.concatenate([level[:m], np.full(len(centres), -np.inf)]),
            np.concatenate([level[:m], level[m:] + 0.5]),
        ),
        inside=inside,
        x0=inside + rng.normal(size=n),
    )


def in_units(p, unit, rows, money):
    """The same problem, where x, c and f are multiplied by these."""
    return problem(
        lambda x: money * p.objective(x / unit),
        lambda x: money * p.gradient(x / unit) / unit,
        lambda x: rows * p.constraints(x / unit),
        lambda x: rows[:, None] * p.jacobian(x / unit) / unit,
        bounds=tuple(unit * side for side in p.bounds),
        constraint_bounds=tuple(rows * side for side in p.constraint_bounds),
        x0=unit * p.x0,
    )


def kkt_error(p, x):
    """The larger of the violation and the best relative residual with the nearly active limits."""
    values = np.concatenate([p.constraints(x), x])
    normals = np.vstack([p.jacobian(x), np.eye(x.size)]).T
    lower, upper = (
        np.concatenate(sides) for sides in zip(p.constraint_bounds, p.bounds, strict=True)
    )
    at_lower, at_upper = values - lower < 1e-3, upper - values < 1e-3
    active, g = at_lower | at_upper, p.gradient(x)
    signs = np.where(at_lower, -np.inf, 0)[active], np.where(at_upper, np.inf, 0)[active]
    y = lsq_linear(normals[:, active], -g, signs, method="bvls").x
    stationarity = abs(g + normals[:, active] @ y).max() / max(1, abs(g).max())
    return max(stationarity, (lower - values).max(), (values - upper).max())
