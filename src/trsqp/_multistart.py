"""Local solves from many starts, and the distinct minima that they reach."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from trsqp import _workers
from trsqp._arrays import Given, convert, to_host
from trsqp._options import Options
from trsqp._problem.checks import as_start
from trsqp._problem.evaluator import require_methods
from trsqp._problem.intervals import checked_limits
from trsqp._results.result import Result
from trsqp._solver import DEFAULTS, solve
from trsqp._termination.backward_error import Tolerances

SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Minimum(Result):
    """The best `Result` among those that ended at one point.

    Attributes:
        starts: The starts that led there.
    """

    starts: tuple[Given, ...]

    @property
    def count(self) -> int:
        """How often it was found."""
        return len(self.starts)


class Minima(list[Minimum]):
    """The distinct local minima, best first. It is empty if no solve succeeded.

    Attributes:
        failures: The `Result` of each solve that did not succeed, in the order of the starts.
    """

    failures: tuple[Result, ...] = ()

    def __repr__(self) -> str:
        starts = sum(minimum.count for minimum in self) + len(self.failures)
        lines = [f"Distinct minima: {len(self)}. Starts: {starts}. Failed: {len(self.failures)}."]
        lines += [f"{'fun':>16}  found  x"] * bool(self)
        for minimum in self[:SHOWN]:
            x = np.array2string(to_host(minimum.x), precision=6, threshold=6, max_line_width=200)
            lines.append(f"{minimum.fun:16.10g}  {minimum.count:5}  {x}")
        lines += [f"and {len(self) - SHOWN} more"] * (len(self) > SHOWN)
        if self.failures:
            lines.append(f"The first failure: {self.failures[0].message}")
        return "\n".join(lines)


def multistart(
    problem: Any,
    starts: int | Sequence[Given] | Given,
    *,
    options: Options = DEFAULTS,
    seed: Any = 0,
    workers: Any = None,
    **arguments: Any,
) -> Minima:
    """Solve from each start, and gather the distinct local minima, best first.

    Args:
        problem: A `Problem`, or an objective function as `minimize` takes it.
        starts: The starts, one in each row. Or how many to draw within the bounds, as a Latin
            hypercube.
        options: For each solve, so its limits are not shared.
        seed: For the draws, as `numpy.random.default_rng` takes it.
        workers: A number of processes, -1 for all, or a function like `map`. With processes, the
            problem must be picklable.
        arguments: With a function, `args`, `jac`, `hess`, `hessp`, `bounds` and `constraints` as in
            `minimize`.

    Returns:
        A list of results, each with its `count` and its `starts`. The list has the `failures` too.
    """
    task = _Task(problem, options, arguments)
    if not isinstance(options, Options):
        raise TypeError(f"options is {options!r}; pass trsqp.Options(name=value, ...)")
    if unknown := set(arguments) - {"args", "jac", "hess", "hessp", "bounds", "constraints"}:
        raise TypeError(f"multistart has no argument {unknown.pop()!r}")
    if not task.has_function:
        require_methods(problem)
        if arguments:
            raise TypeError(f"{', '.join(arguments)} can be given only with a function")
    if isinstance(starts, numbers.Integral):
        points = _drawn(task, int(starts), seed)
    else:
        points = _given(starts)
    with _workers.mapper(workers, _in_turn) as mapper:
        # The `map` of a Dask client gives futures.
        results = [r if isinstance(r, Result) else r.result() for r in mapper(task, points)]
    return _distinct(results, points, Tolerances.of(options, points[0]).optimality)


def _in_turn(task: "_Task", points: list[Given]) -> list[Result]:
    return [task(x) for x in points]


@dataclass(frozen=True, eq=False)
class _Task:
    """One solve. A class, so that worker processes can take it."""

    problem: Any
    options: Options
    arguments: dict[str, Any]

    @property
    def has_function(self) -> bool:
        return callable(self.problem) and not hasattr(self.problem, "objective")

    def __call__(self, x0: Given) -> Result:
        if not self.has_function:
            return solve(self.problem, x0, options=self.options)
        from trsqp._scipy.minimize import minimize  # which takes long to import

        found = minimize(self.problem, x0, **self.arguments, options=self.options)
        return replace(found._result, nfev=found.nfev, njev=found.njev)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, as long as they or the problem's `x0` say that x is."""
        bounds, x0 = self.arguments.get("bounds"), None
        if not self.has_function:
            bounds, x0 = (getattr(self.problem, name, None) for name in ("bounds", "x0"))
        if bounds is None:
            raise ValueError("starts are drawn within the bounds; give bounds, or the starts")
        if hasattr(bounds, "lb"):
            bounds = bounds.lb, bounds.ub
        elif self.has_function:
            from trsqp._scipy.arguments import read_bounds

            read = read_bounds(bounds, np.zeros(len(bounds)), is_slsqp=False)
            bounds = read.lower, read.upper
        sides = [to_host(v) for v in (*bounds, x0) if v is not None]
        if not any(side.ndim for side in sides):
            raise ValueError(
                "the bounds do not say how many variables there are; make one a vector"
            )
        return checked_limits("bounds", bounds[0], bounds[1], max(side.size for side in sides))


def _drawn(task: _Task, count: int, seed: Any) -> list[Given]:
    if count < 1:
        raise ValueError(f"starts={count} must be at least 1")
    lower, upper = task.box()
    if not (is_finite := np.isfinite(lower) & np.isfinite(upper)).all():
        i = int(np.argmin(is_finite))
        raise ValueError(
            f"starts are drawn within the bounds, but x[{i}] has ({lower[i]}, {upper[i]}); "
            "make them finite, or give the starts"
        )
    random = np.random.default_rng(seed)
    strata = random.permuted(np.tile(np.arange(count)[:, None], lower.size), axis=0)
    parts = (strata + random.random(strata.shape)) / count
    points = np.clip((1 - parts) * lower + parts * upper, lower, upper)
    x0 = None if task.has_function else getattr(task.problem, "x0", None)
    return list(points) if x0 is None else [convert(x, as_start(x0)) for x in points]


def _given(starts: Any) -> list[Given]:
    if not hasattr(starts, "__iter__"):
        raise TypeError(f"starts is {starts!r}; give a whole number, or a start in each row")
    rows = list(starts)
    if not rows or any(np.ndim(row) != 1 or len(row) != len(rows[0]) for row in rows):
        raise ValueError("starts must hold at least one start, and all as vectors of one length")
    return [as_start(row, f"starts[{i}]") for i, row in enumerate(rows)]


def _distinct(results: list[Result], starts: list[Given], tolerance: float) -> Minima:
    minima, origins = Minima(), np.array([to_host(x) for x in starts], float)
    minima.failures = tuple(result for result in results if not result.success)
    spread, near = np.ptp(origins, axis=0), math.sqrt(tolerance)
    ends = np.array([to_host(result.x) for result in results], float)
    groups: dict[int, list[int]] = {}  # by the best of each
    for i in sorted((i for i, r in enumerate(results) if r.success), key=lambda i: results[i].fun):
        leaders = list(groups)
        # Beside an offset, the starts tell better than x what a large change is. A variable that
        # has gone to zero is known only beside its start, as in the termination test.
        sizes = np.where(spread > 0, np.minimum(abs(ends[i]), spread), abs(ends[i]))
        starting = np.maximum(abs(origins[leaders] - ends[i]), abs(origins[i] - ends[i]))
        allowed = near * (sizes + near * starting) + 1e-12 * to_host(results[i].x_scale)
        is_same = (abs(ends[leaders] - ends[i]) <= allowed).all(axis=1)
        groups.setdefault(leaders[np.argmax(is_same)] if is_same.any() else i, []).append(i)
    for best, members in groups.items():
        parts = {field.name: getattr(results[best], field.name) for field in fields(Result)}
        minima.append(Minimum(**parts, starts=tuple(starts[i] for i in sorted(members))))
    return minima
