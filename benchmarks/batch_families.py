"""Families of small problems whose members differ in their data p.

Each function takes (array library, x, p), and is written for one member.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Family:
    fun: Callable
    x0: np.ndarray
    draw: Callable  # (generator, size) -> a row of data for each member
    constraints: Callable | None = None
    inequalities: Callable | None = None
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf


def constant(xp, values, like):
    return xp.asarray(values, dtype=like.dtype)


def normal(width, spread=1.0):
    return lambda rng, size: spread * rng.normal(size=(size, width))


def uniform(low, high, width):
    return lambda rng, size: rng.uniform(low, high, (size, width))


def distance(xp, x, p):
    return ((x - p) ** 2).sum()


def valley(xp, x, p):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2).sum() + ((x[:-1] - p) ** 2).sum()


def decay_misfit(xp, x, p):
    """Nanoamperes that decay within microseconds, in amperes and per second."""
    t = constant(xp, np.linspace(0, 5e-6, 20), x)
    seen = 3e-9 * p[0] * xp.exp(-1e6 * p[1] * t) + 1e-10 * (p[2] + xp.sin(1e7 * t))
    return ((x[0] * xp.exp(-x[1] * t) + x[2] - seen) ** 2).sum()


def swing(xp, x, p):
    """A pendulum over 20 steps: the angles, the speeds, then the torques."""
    angle, speed = xp.concatenate([p[:1], x[:20]]), xp.concatenate([p[1:], x[20:40]])
    turned = angle[1:] - angle[:-1] - 0.2 * speed[1:]
    pushed = speed[1:] - speed[:-1] - 0.2 * (xp.sin(angle[:-1]) + x[40:])
    return xp.concatenate([turned, pushed])


def clearances(xp, x, p):
    """A path of 15 points in the plane keeps out of two discs."""
    path = x.reshape(15, 2)
    centres = p.reshape(2, 2) + constant(xp, [[1.5, 0.0], [3.5, 0.0]], x)
    return 0.5 - ((path[:, None] - centres[None]) ** 2).sum(-1).reshape(-1)


def path_length(xp, x, p):
    ends = constant(xp, [[0.0, 0.0], [5.0, 0.0]], x)
    path = xp.concatenate([ends[:1], x.reshape(15, 2), ends[1:]])
    return ((path[1:] - path[:-1]) ** 2).sum()


def repulsion(xp, x, p):
    points = x.reshape(6, 3)
    squares = ((points[:, None] - points[None]) ** 2).sum(-1) + constant(xp, np.eye(6), x)
    return (p[:, None] * p[None] * squares**-0.5).sum()


def can_volume(xp, x, p):
    """A tank in metres, with its wall's thickness, for a pressure in pascals."""
    return (np.pi * x[0] ** 2 * x[1] + 4 / 3 * np.pi * x[0] ** 3 - 20 * p[0])[None]


def orthogonality(xp, x, p):
    frame = x.reshape(4, 3)
    return (frame.T @ frame - constant(xp, np.eye(3), x)).reshape(-1)


_rng = np.random.default_rng(0)
FACES, LOADINGS = _rng.normal(size=(60, 8)), _rng.normal(size=(30, 4))
RISKS = LOADINGS @ LOADINGS.T / 100 + 0.01 * np.eye(30)

FAMILIES = {
    "valley": Family(valley, np.full(8, -1.0), uniform(0.5, 1.5, 7)),
    "boxed valley": Family(valley, np.zeros(8), uniform(0.5, 1.5, 7), lower=-0.5, upper=0.8),
    "decay": Family(decay_misfit, np.array([1e-9, 5e5, 0.0]), uniform(0.5, 2, 3), lower=0.0),
    "charges": Family(
        repulsion,
        _rng.normal(size=18),
        uniform(0.5, 2, 6),
        constraints=lambda xp, x, p: (x.reshape(6, 3) ** 2).sum(-1) - 1,
    ),
    "frame": Family(distance, np.eye(4, 3).ravel(), normal(12), constraints=orthogonality),
    "polytope": Family(
        lambda xp, x, p: p @ x,
        np.zeros(8),
        normal(8),
        inequalities=lambda xp, x, p: constant(xp, FACES, x) @ x - 1,
    ),
    "portfolio": Family(
        lambda xp, x, p: -(p @ x),
        np.full(30, 1 / 30),
        uniform(0, 0.1, 30),
        constraints=lambda xp, x, p: (x.sum() - 1)[None],
        inequalities=lambda xp, x, p: (x @ constant(xp, RISKS, x) @ x - 0.004)[None],
        lower=0.0,
        upper=0.2,
    ),
    "entropy": Family(
        lambda xp, x, p: (x * xp.log(x)).sum() + p @ x,
        np.zeros(20),
        normal(20, 3.0),
        constraints=lambda xp, x, p: (x.sum() - 1)[None],
        lower=0.0,
    ),
    "pendulum": Family(
        lambda xp, x, p: (1 - xp.cos(x[:20])).sum() + 0.1 * (x[20:] ** 2).sum(),
        np.zeros(60),
        uniform(-2, 2, 2),
        constraints=swing,
        lower=np.r_[np.full(40, -np.inf), np.full(20, -1.0)],
        upper=np.r_[np.full(40, np.inf), np.full(20, 1.0)],
    ),
    "obstacles": Family(
        path_length,
        np.column_stack([np.linspace(0, 5, 17)[1:-1], np.zeros(15)]).ravel(),
        uniform(-0.5, 0.5, 4),
        inequalities=clearances,
    ),
    "tank": Family(
        lambda xp, x, p: 7800 * 2 * np.pi * x[2] * x[0] * (x[1] + 2 * x[0]) + 90 * x[0] ** 3,
        np.array([1.0, 5.0, 0.01]),
        uniform(0.5, 2, 2),
        constraints=can_volume,
        inequalities=lambda xp, x, p: (2e6 * p[1] * x[0] / x[2] - 1.5e8)[None],
        lower=np.array([0.1, 1.0, 1e-3]),
        upper=np.array([1.5, 30.0, 0.1]),
    ),
    # Twice the same row, a row that the bounds imply, and vertices at which too many limits meet.
    "degenerate": Family(
        distance,
        np.zeros(6),
        normal(6, 2.0),
        constraints=lambda xp, x, p: xp.stack([x.sum() - 1, 2 * x.sum() - 2]),
        inequalities=lambda xp, x, p: xp.stack([x @ x - 1, -x[0] - x[1]]),
        lower=0.0,
        upper=1.0,
    ),
    # The start is a maximum, and every axis leads to a saddle.
    "saddles": Family(lambda xp, x, p: ((x * x - p) ** 2).sum(), np.zeros(5), uniform(0.5, 2, 5)),
    # One member in twenty has a disc that misses the box.
    "some infeasible": Family(
        lambda xp, x, p: x[0] + x[1] * x[2],
        np.zeros(3),
        uniform(-2.05, 2.05, 1),
        inequalities=lambda xp, x, p: ((x[0] - p[0]) ** 2 + x[1] ** 2 + x[2] ** 2 - 0.9)[None],
        lower=-1.0,
        upper=1.0,
    ),
}


def in_other_units(family: Family, seed: int = 0, decades: float = 4) -> Family:
    """Each variable, and the objective, in a unit that is off by up to this many powers of ten."""
    rng = np.random.default_rng(seed)
    *units, worth = 10 ** rng.uniform(-decades, decades, len(family.x0) + 1)
    units = np.array(units)

    def converted(function, factor=1.0):
        return function and (lambda xp, x, p: factor * function(xp, x / constant(xp, units, x), p))

    return replace(
        family,
        fun=converted(family.fun, float(worth)),
        constraints=converted(family.constraints),
        inequalities=converted(family.inequalities),
        x0=units * family.x0,
        lower=units * family.lower,
        upper=units * family.upper,
    )
