"""The offset and size of each field, and the size of each unknown, found before any training.

An offset is the median of the levels that conditions and data prescribe. A size is their range, or
the amplitude at which a field's terms balance the rest of an equation. Every step commutes with a
change of units.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from trsqp_pinn._network.perceptron import Scales
from trsqp_pinn._network.system import Law, System
from trsqp_pinn._statement.pde import PDE, guesses, stated_scales
from trsqp_pinn._statement.sampling import Labels, box_of

ROUND_OFF = 1e-11  # a value that is smaller beside its own terms is zero
NEWTON_STEPS = 200
DECADES, BISECTIONS = 40, 44  # of the search for a size, on either side of 1


class Row(NamedTuple):
    law: Law
    number: int

    @property
    def fields(self) -> set[int]:
        return self.law.fields_in(self.number)


def unscaled(pde: PDE) -> Scales:
    sizes, count = abs(guesses(pde)), len(pde.fields)
    return Scales(np.zeros(count), np.ones(count), np.where(sizes, sizes, 1.0))


def estimate_scales(pde: PDE, system: System, labels: Labels) -> Scales:
    with np.errstate(all="ignore"):
        return _Estimate(pde, system, labels).scales()


class _Estimate:
    """A field without an offset yet is zero, and one without a size is constant."""

    def __init__(self, pde: PDE, system: System, labels: Labels) -> None:
        self._pde, self._labels, self._inside = pde, labels, system.laws[0].probes
        laws = [*system.laws, *filter(None, [system.objective])]
        self._rows = [Row(law, k) for law in laws for k in range(law.expression.size)]
        self._offsets, self._sizes = np.zeros((2, len(pde.fields)))
        self._unknowns, self._wavenumbers = guesses(pde), np.pi / np.ptp(box_of(pde), axis=1)

    def scales(self) -> Scales:
        stated = stated_scales(self._pde)
        fields = [stated.get(name, (None, None)) for name in self._pde.fields]
        levels = [self._prescribed(field) for field in range(len(fields))]
        self._place(levels, [offset for offset, _ in fields])
        for field, (_, size) in enumerate(fields):
            self._sizes[field] = size or self._own_size(field, levels[field])
        while self._spread_sizes():
            pass
        self._sizes = np.where(self._sizes, self._sizes, abs(self._offsets))
        self._sizes = np.where(self._sizes, self._sizes, 1.0)
        unknowns = [
            stated[name][1] if name in stated else self._unknown_size(index)
            for index, name in enumerate(self._pde.unknowns)
        ]
        return Scales(self._offsets, self._sizes, np.array(unknowns, float))

    def _prescribed(self, field: int) -> np.ndarray:
        """The values that data, and conditions on this field alone, ask of it."""
        rows = [r for r in self._rows if r.law.kind == "condition" and r.fields == {field}]
        found = np.concatenate(
            [self._labels.values[:, field], *(self._levels(row, field) for row in rows)]
        )
        return found[np.isfinite(found)]

    def _place(self, levels: list[np.ndarray], stated: list[float | None]) -> None:
        """A field without a prescribed level takes that of its equations, such as an ambient."""
        placed = set()
        for field, (own, offset) in enumerate(zip(levels, stated, strict=True)):
            if offset is not None or own.size:
                self._offsets[field] = np.median(own) if offset is None else offset
                placed.add(field)
        for field in sorted(set(range(len(levels))) - placed):
            found = [
                self._levels(row, field)
                for row in self._rows
                if row.law.kind in ("equation", "condition")
                and row.law.fields_in(row.number, by_value=True) - placed == {field}
            ]
            if (finite := np.concatenate([[], *found])).size:
                self._offsets[field] = np.median(finite)

    def _levels(self, row: Row, field: int) -> np.ndarray:
        """The constant value of the field that meets the residual, at each site that has one."""
        expression, sites = row.law.expression, row.law.probes
        columns = np.flatnonzero((expression.fields == field) & ~expression.orders.any(axis=1))
        if field not in row.law.fields_in(row.number, by_value=True) or self._is_met(row):
            return np.zeros(len(sites) if self._has_slope(row, columns) else 0)
        inputs, level = self._inputs(row.law, 0 * self._sizes), np.ones(len(sites))
        for _ in range(NEWTON_STEPS):
            inputs[:, columns] = level[:, None]
            slope = expression.slopes(inputs, sites)[row.number][:, columns].sum(axis=1)
            step = expression.values(inputs, sites)[row.number] / slope
            level = level - step
            if not (moving := abs(step) > ROUND_OFF * abs(level)).any():
                break
        return level[np.isfinite(level) & ~moving]

    def _has_slope(self, row: Row, columns: np.ndarray) -> bool:
        inputs = self._inputs(row.law, 0 * self._sizes)
        slopes = row.law.expression.slopes(inputs, row.law.probes)[row.number]
        return bool(slopes[:, columns].sum(axis=1).any())

    def _is_met(self, row: Row) -> bool:
        """Whether a condition holds for constant fields but for round-off, as u = sin πx does at
        x = 1. The same formula inside the domain says how large its terms are."""
        if row.law.kind != "condition":
            return False
        inputs, inside = self._inputs(row.law, 0 * self._sizes), row.law.probes.copy()
        inside[:, : self._inside.shape[1]] = self._inside
        there = row.law.expression.values(inputs, inside)[row.number]
        terms = np.median(np.nan_to_num(abs(there)))
        return _rms(self._values(row, 0 * self._sizes)) <= ROUND_OFF * terms

    def _own_size(self, field: int, levels: np.ndarray) -> float:
        """From what concerns this field alone: the range of its levels, or a source or a flux."""
        offset = self._offsets[field]
        spread = abs(levels - offset).max(initial=0.0)
        spread *= spread > ROUND_OFF * abs(offset)
        if spread and np.isfinite(self._labels.values[:, field]).sum() > 1:
            return spread
        rows = [
            row
            for row in self._rows
            if row.fields == {field}
            and row.law.kind != "inequality"
            and not (row.law.kind == "condition" and self._levels(row, field).size)
        ]
        return max([spread, *self._balancing(rows, field, 0 * self._sizes)])

    def _spread_sizes(self) -> bool:
        """Size more fields by the rows with the fewest unsized ones. False if there is none."""
        unsized = set(np.flatnonzero(self._sizes == 0).tolist())
        rows = [row for row in self._rows if row.law.kind != "inequality"]
        for count in range(1, len(unsized) + 1):
            known = self._sizes.copy()
            for field in unsized:
                own = [r for r in rows if field in r.fields and len(r.fields & unsized) == count]
                if found := list(self._balancing(own, field, known)):
                    self._sizes[field] = np.exp(np.median(np.log(found)))
            if (self._sizes != known).any():
                return True
        return False

    def _balancing(self, rows: list[Row], field: int, known: np.ndarray) -> Iterator[float]:
        """For each row, the size at which the field does as much as all that is known."""
        chosen = np.arange(len(known)) == field
        for row in rows:
            if known[list(row.fields)].any() or not self._is_met(row):
                size = _balance(lambda s, row=row: self._values(row, known + s * chosen))  # type: ignore[misc]
                if size > ROUND_OFF * abs(self._offsets[field]):
                    yield size

    def _unknown_size(self, index: int) -> float:
        """The least at which it balances an equation. A guess may be far off, or zero."""
        chosen, found = np.arange(len(self._unknowns)) == index, []
        for row in self._rows:
            if row.law.pattern[row.number, len(row.law.expression.wanted) + index]:
                found.append(
                    _balance(
                        lambda s, row=row: self._values(  # type: ignore[misc]
                            row, self._sizes, np.where(chosen, s, self._unknowns)
                        )
                    )
                )
        return min([size for size in found if size > 0], default=abs(self._unknowns[index]) or 1.0)

    def _inputs(self, law: Law, sizes: np.ndarray) -> np.ndarray:
        """Of fields with these amplitudes, half a wave across the domain, and random phases."""
        expression, count = law.expression, len(law.probes)
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, len(expression.wanted)))
        amplitudes = sizes[expression.fields] * np.prod(self._wavenumbers**expression.orders, 1)
        levels = self._offsets[expression.fields] * ~expression.orders.any(axis=1)
        unknowns = np.tile(self._unknowns, (count, 1))
        return np.hstack([levels + amplitudes * np.sin(phases), unknowns])

    def _values(
        self, row: Row, sizes: np.ndarray, unknowns: np.ndarray | None = None
    ) -> np.ndarray:
        inputs = self._inputs(row.law, sizes)
        if unknowns is not None:
            inputs[:, len(row.law.expression.wanted) :] = unknowns
        return row.law.expression.values(inputs, row.law.probes)[row.number]


def _balance(values: Callable[[float], np.ndarray]) -> float:
    """The s at which `values(s)` differs from `values(0)` by the size of that, or else 0."""
    rest, lower, upper = values(0.0), -DECADES, DECADES + 0.0
    if not (target := _rms(rest)) > 0:
        return 0.0
    for _ in range(BISECTIONS):
        middle = (lower + upper) / 2
        if _rms(values(10.0**middle) - rest) < target:
            lower = middle  # type: ignore[assignment]
        else:
            upper = middle
    return 10.0**upper if lower > -DECADES and upper < DECADES else 0.0


def _rms(values: np.ndarray) -> float:
    """Of those that are numbers, such as the roots of the positive ones."""
    return float(np.sqrt(np.sum(values[~np.isnan(values)] ** 2) / np.sum(~np.isnan(values))))
