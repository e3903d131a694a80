"""Every function of a statement as an `Expression`, and what can be told from their structure."""

import math
from itertools import combinations_with_replacement, permutations
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from trsqp_pinn._backend import Array, Backend
from trsqp_pinn._network.expression import Expression, equations, fields_of
from trsqp_pinn._statement import quadrature, sampling
from trsqp_pinn._statement.conditions import Integral
from trsqp_pinn._statement.pde import PDE, guesses
from trsqp_pinn._statement.point import Point

Kind = Literal["equation", "condition", "integral", "inequality", "objective"]

PROBES = 128  # sites of each law


class Law(NamedTuple):
    name: str
    kind: Kind
    expression: Expression
    place: int  # of its sites, among those of `sampling.collocation`
    probes: np.ndarray  # a few of them, the same in every run
    pattern: np.ndarray  # which residual depends on which input

    @property
    def names(self) -> list[str]:
        count = self.expression.size
        return [f"{self.name}[{k}]" for k in range(count)] if count > 1 else [self.name]

    def excess(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(values, 0) if self.kind == "inequality" else values

    def fields_in(self, row: int, *, by_value: bool = False) -> set[int]:
        pairs = zip(self.expression.wanted, self.pattern[row], strict=False)
        return {d.field for d, used in pairs if used and not (by_value and any(d.orders))}


class System:
    """
    Attributes:
        laws: The constraints. An integral is its integrand, less the mean that it must have.
        objective: The user's; or, with data, the roughness of the fields that are left open.
        floating: The fields that nothing fixes the constant of.
    """

    def __init__(self, pde: PDE, backend: Backend, observed: np.ndarray) -> None:
        """`observed` says which fields have data."""
        self._pde, self._backend = pde, backend
        self._probes = sampling.collocation(pde, [PROBES] * 3, sampling.scrambled(0))
        self.fields = Expression(fields_of, pde, backend, len(pde.domain))
        equation, *conditions = equations(pde)
        self.laws, places = [self._law("equation", "equation", equation)], iter(range(1, 2**30))
        for index, condition in enumerate(pde.conditions):
            name = f"conditions[{index}] ({type(condition).__name__})"
            if isinstance(condition, Integral):
                self.laws.append(self._integral(name, condition))
            else:
                place = next(places)
                self.laws.append(self._law(name, "condition", conditions[place - 1], place))
        if pde.inequalities is not None:
            self.laws.append(self._law("inequalities", "inequality", pde.inequalities))
        self.objective: Law | None = None
        if pde.objective is not None:
            self.objective = self._law("objective", "objective", pde.objective)
        self.open_fields = self._unmatched(observed)
        laws = [*self.laws, *filter(None, [self.objective])]
        fixed = {d.field for law in laws for d in law.expression.wanted if not any(d.orders)}
        self.floating = [k for k, seen in enumerate(observed) if not (seen or k in fixed)]
        self._check(laws, observed)

    def smooth_open_fields(self, sizes: np.ndarray) -> None:
        """Unless there is an objective, let it be the third derivatives of the open fields."""
        pde = self._pde
        extents = {axis: upper - lower for axis, (lower, upper) in pde.domain.items()}

        def roughness(p: Point) -> list[Array]:
            return [
                getattr(p, f"{pde.fields[field]}_{''.join(axes)}")
                * math.sqrt(len(set(permutations(axes))))  # so that no direction is preferred
                * float(math.prod(extents[axis] for axis in axes) / sizes[field])
                for field in self.open_fields
                for axes in combinations_with_replacement(pde.domain, 3)
            ]

        if self.open_fields and self.objective is None:
            self.objective = self._law("smoothness", "objective", roughness)

    def _law(self, name: str, kind: Kind, function: Array, place: int = 0) -> Law:
        sites = self._probes[place]
        expression = Expression(function, self._pde, self._backend, sites.shape[1])
        inputs = np.random.default_rng(0).uniform(0.1, 0.9, (len(sites), len(expression.wanted)))
        inputs = np.hstack([inputs, np.tile(guesses(self._pde), (len(sites), 1))])
        return Law(name, kind, expression, place, sites, expression.pattern(inputs, sites))

    def _integral(self, name: str, condition: Integral) -> Law:
        volume = quadrature.rule(self._pde, 2**12, np.random.default_rng(0)).weights.sum()
        mean = float(condition.value / volume)

        def excess(p: Point) -> Array:
            if isinstance(found := condition.function(p), tuple | list):
                raise ValueError("the function of an Integral must return one value")
            return found - mean

        return self._law(name, "integral", excess)

    def _unmatched(self, observed: np.ndarray) -> list[int]:
        """The fields that are left over when each equation takes one, at the highest orders that
        can be had (Pryce 2001). Between equals, an equation takes the field that is observed."""
        law = self.laws[0]
        gains = np.zeros((law.expression.size, len(observed)))
        for row, column in np.argwhere(law.pattern[:, : len(law.expression.wanted)]):
            field, orders, _ = law.expression.wanted[column]
            gains[row, field] = max(gains[row, field], 1e3 + sum(orders) + 0.1 * observed[field])
        rows, fields = linear_sum_assignment(gains, maximize=True)
        return sorted(set(range(len(observed))) - set(fields[gains[rows, fields] > 0].tolist()))

    def _check(self, laws: list[Law], observed: np.ndarray) -> None:
        pde = self._pde
        named = {*np.flatnonzero(observed), *(k for law in laws for k in law.expression.fields)}
        lacking = [k for k in self.open_fields if k not in named]
        if not observed.any() and self.objective is None:
            lacking = self.open_fields
        if lacking:
            raise ValueError(
                f"there is no equation for the field {pde.fields[lacking[0]]}; add one, or "
                "observations or an objective that determine it"
            )
        used = np.any([law.pattern[:, len(law.expression.wanted) :].any(axis=0) for law in laws], 0)
        if idle := [name for name, is_used in zip(pde.unknowns, used, strict=True) if not is_used]:
            raise ValueError(f"the unknown {idle[0]} appears in no equation or condition")
