"""What holds a solution where it is, and what a modeller should know of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from trsqp._cached import cached_property
from trsqp._linalg.matrices import is_dense, is_sparse
from trsqp._problem.evaluator import Approximate, Counts, Evaluator
from trsqp._problem.intervals import Intervals
from trsqp._problem.names import Names
from trsqp._problem.point import Point
from trsqp._problem.units import Units
from trsqp._results.dependence import dependent_sets
from trsqp._results.flatness import Flatness
from trsqp._results.linearisation import Linearisation, Vector, on_host
from trsqp._results.state import State
from trsqp._results.wording import LISTED, listing

KEPT_ENTRIES = 1_000_000  # a result does not keep a larger dense Jacobian alive
FARTHEST = 1e-3  # of its gradient's length: a row that is further from its limit is not active
LEAST_ALLOWANCE = 200  # evaluations for a report; else as many as the solve took
SHOWN = 20  # lines of each table


class Active(NamedTuple):
    """A constraint or bound at its limit. `price` is the objective's derivative in that limit."""

    name: str
    relation: str  # "==", "<=" or ">="
    limit: float
    price: float  # not a number, unless the solve succeeded
    is_bound: bool
    place: int  # among the constraints, or among the variables


class Report(str):
    """The text, which shows the first lines of a long table.

    Attributes:
        active: All active constraints and bounds, those that weigh most first.
        warnings: A sentence for each.
    """

    active: tuple[Active, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Ending:
    """What a report needs from a solve. It only refers to what the solve already had."""

    point: Point
    multipliers: Any
    bound_multipliers: Any
    bounds: Intervals
    rows: Intervals
    units: Units  # of those bounds
    objective_curvature: float
    spent: int  # evaluations
    budget: float
    sense: int  # -1 if the problem's objective is the negative of the user's
    names: Names
    problem: Any  # None in a copy, since functions seldom survive pickling

    @classmethod
    def of(cls, state: State, problem: Any) -> Self:
        kkt, setting = state._kkt, state._iterate.model.setting
        point, jacobian = kkt.point, kkt.point.jacobian
        if not is_sparse(jacobian) and not (
            is_dense(jacobian) and math.prod(jacobian.shape) <= KEPT_ENTRIES
        ):
            jacobian = None
        error = point.jacobian_error if point.errors is not None else 0.0
        kept = replace(point, jacobian=jacobian, errors=None)
        vars(kept).update(row_norms=point.row_norms, jacobian_error=error)
        return cls(
            kept,
            kkt.multipliers,
            kkt.bound_multipliers,
            *setting.stated,
            setting.units,
            state._iterate.memory.objective_curvature,
            problem.spent if isinstance(problem, Approximate) else state._counts.values,
            (state._options and state._options.max_evaluations) or math.inf,
            -1 if getattr(problem, "is_negated", False) else 1,
            Names.of(problem),
            problem,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Names may be made on demand from a model, which stays behind."""
        names = (None if s is None else [n if n is None else str(n) for n in s] for s in self.names)
        return vars(self) | {"problem": None, "names": Names(*names)}

    def report(self, message: str, is_solution: bool) -> Report:
        with np.errstate(all="ignore"):
            model = self._model
            is_known = bool(np.isfinite(model.values).all() and np.isfinite(model.lengths).all())
            active = self._active(is_solution) if is_known else ()
            warnings = self._warnings if is_solution else ()
            lines = [message, *self._violated(is_solution or not is_known)]
        for kind, is_bound in (("constraints", False), ("bounds", True)):
            lines += _table(f"Active {kind}", [a for a in active if a.is_bound == is_bound])
        if is_solution and not active:
            lines += ["", "No constraint or bound is active."]
        lines += ["", *(f"Warning: {warning}" for warning in warnings)] if warnings else []
        report = Report("\n".join(lines))
        report.active, report.warnings = active, warnings
        return report

    @cached_property
    def _model(self) -> Linearisation:
        return Linearisation.at(self.point, self.bounds, self.rows, self.units)

    @property
    def _duals(self) -> Vector:
        return np.append(on_host(self.multipliers), on_host(self.bound_multipliers))

    def _name(self, k: int) -> str:
        m = self.point.c.shape[0]
        return self.names.row(k) if k < m else self.names.variable(k - m)

    @cached_property
    def _tolerances(self) -> Vector:
        """How near its limit a row is at it, whatever its multiplier."""
        model, point = self._model, self.point
        terms = abs(model.values)
        if model.jacobian is not None:
            sizes = abs(on_host(point.x / point.magnitudes))
            terms[: point.c.shape[0]] += abs(model.jacobian) @ sizes
        # Beside an offset, the terms are far larger than any change that counts.
        terms = np.minimum(terms, FARTHEST / model.eps**0.4 * model.lengths)
        return model.eps**0.4 * terms + model.eps**0.6 * model.lengths

    def _is_active(self, is_solution: bool) -> Vector:
        model, point = self._model, self.point
        gaps = np.minimum(abs(model.values - model.lower), abs(model.upper - model.values))
        is_active = gaps <= self._tolerances
        if not is_solution:
            return is_active
        # A barrier stops short of a limit. There the relative force exceeds the relative gap.
        scale = abs(on_host(point.gradient * point.magnitudes)).max(initial=0)
        forces = abs(self._duals) * model.lengths / max(scale, self.objective_curvature, 1e-300)
        is_pressed = gaps <= np.minimum(forces, FARTHEST) * model.lengths
        return is_active | is_pressed | (model.lower == model.upper) | (model.violations != 0)

    def _active(self, is_solution: bool) -> tuple[Active, ...]:
        model, m = self._model, self.point.c.shape[0]
        prices = 0.0 - self.sense * self._duals if is_solution else np.nan * model.values
        is_upper = model.upper - model.values < model.values - model.lower
        limits = np.where(is_upper, model.upper, model.lower).tolist()
        relations = np.where(model.lower == model.upper, "==", np.where(is_upper, "<=", ">="))
        places = np.flatnonzero(self._is_active(is_solution))
        places = places[np.argsort(-abs(prices * model.lengths)[places], kind="stable")]
        return tuple(
            Active(
                self._name(k),
                str(relations[k]),
                limits[k],
                float(prices[k]),
                k >= m,
                k - m * (k >= m),
            )
            for k in places.tolist()
        )

    def _violated(self, is_skipped: bool) -> list[str]:
        excess = abs(self._model.violations)
        rows = np.flatnonzero(excess > self._tolerances)
        if is_skipped or not rows.size:
            return []
        worst = rows[np.argsort(-excess[rows], kind="stable")].tolist()
        return ["", "Violated: " + listing(worst, lambda j: f"{self._name(j)} by {excess[j]:.3g}")]

    @cached_property
    def _warnings(self) -> tuple[str, ...]:
        """Kept, since they may cost evaluations."""
        if self._model.jacobian is None:
            return (
                "dependent rows and undetermined variables were not looked for, since the Jacobian "
                "is an operator or too large to keep.",
            )
        is_active = self._is_active(True)
        return (*self._of_dependence(is_active), *self._of_flatness(is_active))

    def _of_dependence(self, is_active: Vector) -> Iterator[str]:
        m = self.point.c.shape[0]
        sets = dependent_sets(self._model, is_active, self.point.jacobian_error)
        for members in sets[:LISTED]:
            names = listing(members, lambda k: "the bound on " * (k >= m) + self._name(k))
            if len(members) == 1:
                yield f"{names} is active with a gradient of zero, so its price means nothing."
            else:
                yield f"these are dependent, so their shadow prices are not unique: {names}."
        if len(sets) > LISTED:
            yield f"{len(sets) - LISTED} more sets of rows are dependent."

    def _of_flatness(self, is_active: Vector) -> Iterator[str]:
        skipped, point = "undetermined variables were not looked for, since", self.point
        allowance = min(max(LEAST_ALLOWANCE, self.spent), self.budget - self.spent) - 2
        if self.problem is None:
            yield f"{skipped} a copy of a result does not hold the problem's functions."
            return
        if allowance < 0:
            yield f"{skipped} no evaluation is left."
            return
        evaluator = Evaluator(self.problem, self.units, self.bounds, self.rows, Counts())
        evaluator.adopt(point.units)
        flatness = Flatness(evaluator, point, self.multipliers, self._model, is_active, allowance)
        if not flatness.is_current():
            yield f"{skipped} the functions no longer give the values that the solve saw."
            return
        try:
            unused, combined = flatness.unused(), flatness.combined()
        finally:
            evaluator.finish_at(point)  # a simulation holds the state of its last run
        if unused:
            names = listing(unused, self.names.variable)
            yield f"nothing determines {names}: no change reaches the objective or an active row."
        if combined is None:
            yield "undetermined combinations of variables would cost too much to look for."
        elif others := sorted(set(combined) - set(unused)):
            names = listing(others, self.names.variable)
            yield f"next to nothing determines {names}: the objective is flat along a move in them."


def _table(title: str, entries: list[Active]) -> list[str]:
    if not entries:
        return []
    has_prices = not math.isnan(entries[0].price)
    cells = [(title, "limit", "shadow price")] + [
        (f"  {a.name}", f"{a.relation} {a.limit:.6g}", f"{a.price:.6g}") for a in entries[:SHOWN]
    ]
    first, second, third = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = [
        (f"{name:{first}}  {limit:{second}}" + f"  {price:>{third}}" * has_prices).rstrip()
        for name, limit, price in cells
    ]
    return ["", *lines] + [f"  and {len(entries) - SHOWN} more"] * (len(entries) > SHOWN)
