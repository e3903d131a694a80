"""Compare hand-written derivatives with differences, and name the entries that disagree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from trsqp._arrays import Array, Given, convert, epsilon, full, noise, to_host
from trsqp._linalg.matrices import Matrix
from trsqp._linalg.operator import Operator
from trsqp._problem.checks import as_start
from trsqp._problem.evaluator import Evaluator, require_methods
from trsqp._problem.point import Accuracy, Point
from trsqp._problem.protocol import Problem

REPORTED = 10  # entries of each derivative
SINGLY = 200  # up to this many variables each is tried alone; more are searched by halving


class Mismatch(NamedTuple):
    derivative: str
    entry: tuple[int, ...]
    given: float
    expected: float

    def __str__(self) -> str:
        entry = ", ".join(map(str, self.entry))
        return f"{self.derivative}[{entry}] is {self.given:.8g}, but should be {self.expected:.8g}"


@dataclass(frozen=True, repr=False)
class DerivativeCheck:
    mismatches: tuple[Mismatch, ...]

    @property
    def ok(self) -> bool:
        return not self.mismatches

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(map(str, self.mismatches)) or "The derivatives agree with differences."


@np.errstate(all="ignore")
def check_derivatives(problem: Problem, x: Given) -> DerivativeCheck:
    """Check the gradient, the Jacobian and any Hessian near `x`, without leaving the bounds.

    The result prints as one line for each wrong entry. Its `ok` is True if there is none, and its
    `mismatches` have the fields `derivative`, `entry`, `given` and `expected`.
    """
    require_methods(problem)
    probe = _Probe(problem, as_start(x, "x"))
    evaluator, point = probe.evaluator, probe.linearise(probe.x)
    found = [
        m._replace(entry=m.entry[1:])
        for m in probe.compare(
            "gradient", point.gradient[None, :], lambda z: np.array([evaluator.values(z).f])
        )
    ]
    found += probe.compare("jacobian", point.jacobian, lambda z: evaluator.values(z).c)
    y = noise(point.c.shape[0], 1, probe.x)
    if isinstance(point.jacobian, Operator) and not found:
        transposed = (point.jacobian.T @ y)[None, :]
        found += [
            m._replace(entry=m.entry[1:])
            for m in probe.compare(
                "(jacobian.T @ y)",
                transposed,
                lambda z: np.array([float(y @ evaluator.values(z).c)]),
            )
        ]
    if evaluator.has_hessian and not found:  # its check relies on the first derivatives
        hessian = evaluator.hessian(probe.x, y)
        if hessian is None:
            hessian = full((probe.x.shape[0],) * 2, np.nan, probe.x)
        found += probe.compare(
            "hessian", hessian, lambda z: probe.linearise(z).lagrangian_gradient(y)
        )
    return DerivativeCheck(tuple(found))


class _Probe:
    """A point far enough inside the bounds for central differences."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.evaluator, self._eps = Evaluator.of(problem, x), epsilon(x)
        lower, upper = to_host(self.evaluator.bounds.lower), to_host(self.evaluator.bounds.upper)
        centre = np.clip(to_host(x), lower, upper)
        self._steps = np.minimum(
            self._eps ** (1 / 3) * np.maximum(1, abs(centre)), (upper - lower) / 8
        )
        self.x = convert(np.clip(centre, lower + 3 * self._steps, upper - 3 * self._steps), x)
        # Uneven, so that two wrong entries of a row do not cancel.
        self._steps = self._steps * np.random.default_rng(0).uniform(0.5, 1, centre.size)

    def linearise(self, x: Array) -> Point:
        return self.evaluator.linearise(self.evaluator.values(x), Accuracy(is_central=True))

    def compare(
        self, name: str, matrix: Matrix, function: Callable[[Array], Array]
    ) -> list[Mismatch]:
        def search(columns: np.ndarray) -> Iterator[Mismatch]:
            given, expected, wrong = self._along(columns, matrix, function)
            if columns.size == 1:
                j, h = int(columns[0]), self._steps[columns[0]]
                for i in wrong:
                    yield Mismatch(name, (int(i), j), float(given[i] / h), float(expected[i] / h))
            elif wrong.size:
                for half in np.array_split(columns, 2):
                    yield from search(half)

        movable = np.flatnonzero(self._steps)
        groups = np.array_split(movable, min(movable.size, SINGLY)) if movable.size else []
        return list(islice((found for group in groups for found in search(group)), REPORTED))

    def _along(
        self, columns: np.ndarray, matrix: Matrix, function: Callable[[Array], Array]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The change predicted by the matrix, that found by differences, and where they differ."""
        direction = np.zeros(self._steps.size)
        direction[columns] = self._steps[columns]
        step = convert(direction, self.x)
        values = np.array([to_host(function(self.x + k * step)) for k in (-2, -1, 1, 2)], float)
        near, far = (values[2] - values[1]) / 2, (values[3] - values[0]) / 4
        given = to_host(matrix @ step)
        # Two step sizes show the truncation error; the rest is round-off.
        error = 4 * abs(near - far) + 100 * self._eps * abs(values).max(axis=0, initial=0)
        error += self._eps ** (1 / 3) * (abs(near) + 1e-3 * abs(direction).max())
        return given, near, np.flatnonzero(~(abs(given - near) <= error))
