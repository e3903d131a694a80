"""Where does a chain of rigid links hang, when a table is in its way?"""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import trsqp

LINKS, LENGTH, TABLE = 12, 0.15, -0.5  # the ends are held at (0, 0) and (1, 0)


def joints(x):
    return np.vstack([[0, 0], x.reshape(-1, 2), [1, 0]])


def energy(x):
    return joints(x)[:, 1].sum()


def link_lengths(x):
    return np.linalg.norm(np.diff(joints(x), axis=0), axis=1)


along = np.linspace(0, 1, LINKS + 1)[1:-1]
result = trsqp.minimize(
    energy,
    np.column_stack([along, along * (along - 1)]).ravel(),
    constraints=NonlinearConstraint(link_lengths, LENGTH, LENGTH),
    bounds=Bounds(np.tile([-np.inf, TABLE], LINKS - 1), np.inf),
    options={"verbose": 2},
)
print(f"{np.sum(joints(result.x)[:, 1] < TABLE + 1e-6)} joints rest on the table.")
