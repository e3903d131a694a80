"""The constraints of one step: new points, more of them where the residual is large, and weights.

A network that is held to the same points for long learns to cheat between them. So every step has
its own, and the residuals that it starts from are a fair test of the steps before it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trsqp_pinn._backend import host
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._network.system import Law
from trsqp_pinn._statement import quadrature, sampling
from trsqp_pinn._statement.pde import PDE, local_conditions
from trsqp_pinn._training import weights
from trsqp_pinn._training.relative import Yardstick
from trsqp_pinn._training.rows import Block, Part, Rows, lengths

CANDIDATES = 3  # looked at, for each point that is used
PROBES = 64  # points at which the fields' sensitivity is taken
GRADED = 0.2  # of the points crowd towards the inner corners of a shape
LAYERS = (
    0.1  # of the candidates lie by a face or an edge, and are used if their residuals are large
)


class Collocation:
    def __init__(self, pde: PDE, formulation: Formulation, count: int) -> None:
        """An integral is taken at about `count` points."""
        self._pde, self._formulation = pde, formulation
        self._system, self._residuals = formulation.system, formulation.residuals
        # It never changes, or the error of each new rule would be a residual that never falls.
        self.rule = None
        if any(law.kind == "integral" for law in self._system.laws):
            self.rule = quadrature.rule(pde, max(count, PROBES), np.random.default_rng(0))

    def rows(self, counts: Sequence[int]) -> int:
        numbers = sampling.numbers(self._pde, counts)
        return sum(law.expression.size * numbers[law.place] for law in self._system.laws)

    def unit(self, x: np.ndarray, rng: np.random.Generator) -> float:
        """The length of a typical row of the Jacobian of the fields, over their sizes."""
        probes = sampling.interior(self._pde, PROBES, sampling.shifted(rng))
        sizes = self._formulation.scales.sizes
        slopes = np.eye(sizes.size, sizes.size + len(self._pde.unknowns)) / sizes[:, None]
        slopes = np.repeat(slopes[:, None], PROBES, axis=1)
        rows = self._residuals.rows(self._system.fields, x, probes, slopes)
        return float(np.median(lengths(rows, self._residuals))) or 1.0

    def draw(
        self,
        x: np.ndarray,
        counts: Sequence[int],
        rng: np.random.Generator,
        unit: float,
        *,
        lenient: bool,
        rule: quadrature.Rule | None = None,
    ) -> tuple[Rows, list[np.ndarray]]:
        """The rows; and for each law its residuals at all candidates, relative to its terms."""
        drawn, yardstick = self._candidates(counts, rng), Yardstick(self._formulation, x)
        parts, relative = [], []
        for law in self._system.laws:
            if law.kind == "integral":
                part, found = self._integral(law, x, rule or self.rule, unit, counts)
            elif len(drawn[law.place]):
                part, found = self._at_points(law, x, drawn[law.place], rng, unit, lenient)
            else:
                continue
            parts.append(part)
            relative.append(found / yardstick.terms(law))
        return Rows.of(parts, self._residuals, x), relative

    def _at_points(
        self,
        law: Law,
        x: np.ndarray,
        candidates: np.ndarray,
        rng: np.random.Generator,
        unit: float,
        lenient: bool,
    ) -> tuple[Part, np.ndarray]:
        expression, residuals = law.expression, self._residuals
        inputs = residuals.inputs(expression, x, candidates)
        found = expression.values(inputs, candidates)
        excess = law.excess(found)
        chosen = _choose(excess, len(candidates) // CANDIDATES, rng)
        sites, inputs, values = candidates[chosen], inputs[chosen], found[:, chosen]
        slopes = np.array(expression.slopes(inputs, sites))
        divisor = weights.Divisor.of(expression, inputs, sites, self._formulation, x)
        if divisor is not None:
            slopes[..., len(expression.wanted) :] -= values[..., None] * divisor.slopes()[:, None]
        rows = residuals.rows(expression, x, sites, slopes)
        factors = weights.balance(self._lengths(law, rows, x, unit), expression.has_derivatives)
        factors = factors * weights.emphasis(self._pde, sites)
        if lenient and law.kind == "condition":
            factors /= weights.leniency(abs(factors * values))
        block = Block(expression, sites, factors, slopes, divisor=divisor)
        block = replace(block, is_inequality=law.kind == "inequality")
        return Part.of(block, residuals, values, rows), excess

    def _integral(
        self,
        law: Law,
        x: np.ndarray,
        rule: quadrature.Rule | None,
        unit: float,
        counts: Sequence[int],
    ) -> tuple[Part, np.ndarray]:
        """Its one row counts for as much as all those of a boundary condition."""
        assert rule is not None
        expression, residuals = law.expression, self._residuals
        inputs, shares = residuals.inputs(expression, x, rule.points), rule.shares
        values, slopes = (f(inputs, rule.points) for f in (expression.values, expression.slopes))
        rows = residuals.rows(expression, x, rule.points, slopes)
        length = self._lengths(law, rows, x, unit)[0] @ shares or 1.0
        factors = weights.CONDITIONS * np.sqrt(max(1, *counts[1:])) / length * shares[None]
        block = Block(expression, rule.points, factors, slopes, is_integral=True)
        return Part.of(block, residuals, values, rows), values @ shares[:, None]

    def _lengths(self, law: Law, rows: np.ndarray, x: np.ndarray, unit: float) -> np.ndarray:
        """In units of a field's. A residual in the unknowns alone is measured by their sizes."""
        found = lengths(rows, self._residuals) / unit
        if (is_alone := ~law.pattern[:, : len(law.expression.wanted)].any(axis=1)).any():
            count = self._residuals.network.start.size
            tails = host(rows[..., count:]) * self._formulation.x_scale(x)[count:]
            found[is_alone] = np.linalg.norm(tails[is_alone], axis=-1)
        return found

    def _candidates(self, counts: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
        stream = sampling.shifted(rng)
        drawn = sampling.collocation(self._pde, [CANDIDATES * count for count in counts], stream)
        drawn[1:] = map(_interleaved, drawn[1:])
        start = len(drawn[0]) - int(LAYERS * len(drawn[0]))
        drawn[0][start:] = sampling.in_layers(self._pde, drawn[0][start:])
        places = [None, *(condition.axis for condition in local_conditions(self._pde))]
        for place, sites in zip(places, drawn, strict=True):
            count = int(GRADED * len(sites) / CANDIDATES)
            if (crowd := sampling.graded(self._pde, place, count, stream)) is not None:
                sites[: len(crowd)] = crowd
        return drawn


def evenly_spread(values: np.ndarray) -> np.ndarray:
    """Of the values at all candidates, those at the ones that crowd nowhere."""
    count = values.shape[1]
    return values[:, int(GRADED * count / CANDIDATES) : count - int(LAYERS * count)]


def _interleaved(sites: np.ndarray) -> np.ndarray:
    """A condition's sites come face by face. Any first few of these lie on both faces."""
    return sites[np.argsort(np.arange(len(sites)) % max(1, (len(sites) + 1) // 2), kind="stable")]


def _choose(residuals: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Half are the first candidates, which are evenly spread. The others are drawn without
    replacement, in proportion to their residuals."""
    even, sizes = weights.evenly_spread_count(count), abs(residuals)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(sizes / sizes.mean(axis=1, keepdims=True)).sum(axis=0)[even:]
        order = np.argsort(rng.exponential(size=len(shares)) / shares, kind="stable")
    return np.concatenate([np.arange(even), even + order[: count - even]])
