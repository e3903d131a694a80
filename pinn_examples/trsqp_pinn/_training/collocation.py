"""The constraints of one step: new points, more of them where the residual is large, and weights.

A network that is held to the same points for long learns to cheat between them. So every step has
its own, and the residuals that it starts from are a fair test of the steps before it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trsqp_pinn._backend import Backend
from trsqp_pinn._network.residuals import Residuals, Variables, equations, fields_of
from trsqp_pinn._statement import sampling
from trsqp_pinn._statement.conditions import Initial
from trsqp_pinn._statement.pde import PDE

CANDIDATES = 3  # looked at, for each point that is used
PROBES = 64  # points at which the fields' own sensitivity is taken
CAUSAL = 2.0
BOUNDARY = 2.0
EVEN = 0.5
GRADED = 0.2
OUTLIER, MOST_LENIENCY = 3.0, 30.0
ROWPOW = 1.0
BROW = 1.0


class Block(NamedTuple):
    residuals: Residuals
    sites: np.ndarray
    factors: np.ndarray  # (size, sites)


class Constraints(NamedTuple):
    """Weighted residuals, with their values and Jacobian at the weights they were drawn for."""

    blocks: Sequence[Block]
    values: np.ndarray
    jacobian: np.ndarray
    largest: float  # among all candidates, as the user wrote them
    largest_scaled: float  # the same in the units of the fields

    def at(self, variables: Variables) -> np.ndarray:
        return np.concatenate(
            [(b.factors * b.residuals.values(variables, b.sites)).ravel() for b in self.blocks]
        )


class Collocation:
    def __init__(self, pde: PDE, backend: Backend, first_layer: str) -> None:
        self._pde, axes = pde, len(pde.domain)
        self._residuals = [
            Residuals(equation, pde, backend, first_layer, 2 * axes if index else axes)
            for index, equation in enumerate(equations(pde))
        ]
        self.fields = Residuals(fields_of, pde, backend, first_layer, axes)
        self._buffer = np.empty((0, 0))

    def largest_residual(
        self, variables: Variables, counts: Sequence[int], rng: np.random.Generator
    ) -> float:
        drawn = sampling.collocation(self._pde, counts, sampling.shifted(rng))
        pairs = zip(self._residuals, drawn, strict=True)
        return float(np.max([abs(r.values(variables, s)).max() for r, s in pairs if len(s)]))

    def draw(
        self, variables: Variables, counts: Sequence[int], rng: np.random.Generator, *, lenient: bool
    ) -> Constraints:
        """The Jacobian is good until the next draw, which fills the same memory."""
        stream = sampling.shifted(rng)
        drawn = sampling.collocation(self._pde, [CANDIDATES * count for count in counts], stream)
        drawn[1:] = map(_interleaved, drawn[1:])
        places = [None, *(condition.axis for condition in self._pde.conditions)]
        for place, sites in zip(places, drawn, strict=True):
            count = int(GRADED * len(sites) / CANDIDATES)
            if (crowd := sampling.graded(self._pde, place, count, stream)) is not None:
                sites[: len(crowd)] = crowd
        used = [(r, sites) for r, sites in zip(self._residuals, drawn, strict=True) if len(sites)]
        shape = (sum(r.size * len(sites) // CANDIDATES for r, sites in used), variables.size)
        if self._buffer.shape != shape:
            self._buffer = np.empty(shape)
        probes = sampling.interior(self._pde, PROBES, stream)
        unit = float(np.median(_lengths(self.fields.jacobian(variables, probes), variables)))

        blocks, values, largest, start = [], [], [], 0
        for residuals, candidates in used:
            found = residuals.values(variables, candidates)
            chosen = _choose(found, len(candidates) // CANDIDATES, rng)
            rows = self._buffer[start : (start := start + residuals.size * len(chosen))]
            rows = rows.reshape(residuals.size, len(chosen), -1)
            residuals.jacobian(variables, candidates[chosen], out=rows)
            factors, typical = _factors(_lengths(rows, variables) / unit, ROWPOW if residuals is self._residuals[0] else BROW)
            factors = factors * self._emphasis(residuals, candidates[chosen])
            if lenient:
                factors /= _leniency(abs(factors * found[:, chosen]))
            rows *= factors[..., None]
            blocks.append(Block(residuals, candidates[chosen], factors))
            values.append((factors * found[:, chosen]).ravel())
            largest.append([abs(found).max(), abs(found / typical).max()])
        return Constraints(blocks, np.concatenate(values), self._buffer, *np.max(largest, axis=0))

    def _emphasis(self, residuals: Residuals, sites: np.ndarray) -> np.ndarray:
        emphasis = np.full(len(sites), 1.0 if residuals is self._residuals[0] else BOUNDARY)
        for axis in {c.axis for c in self._pde.conditions if isinstance(c, Initial)}:
            lower, upper = self._pde.domain[axis]
            elapsed = (sites[:, [*self._pde.domain].index(axis)] - lower) / (upper - lower)
            emphasis *= np.exp(-CAUSAL * elapsed)
        return emphasis


def _interleaved(sites: np.ndarray) -> np.ndarray:
    """A condition's sites come face by face. Any first few of these lie on both faces."""
    return sites[np.argsort(np.arange(len(sites)) % ((len(sites) + 1) // 2), kind="stable")]


def _choose(residuals: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Half are the first candidates, which are evenly spread. The others are drawn without
    replacement, in proportion to their residuals."""
    even, sizes = int(count * EVEN + 0.5), abs(residuals)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(sizes / sizes.mean(axis=1, keepdims=True)).sum(axis=0)[even:]
        order = np.argsort(rng.exponential(size=len(shares)) / shares)
    return np.concatenate([np.arange(even), even + order[: count - even]])


def _lengths(rows: np.ndarray, variables: Variables) -> np.ndarray:
    """Of each row's part for the network's weights."""
    part = rows[..., : variables.size - len(variables.unknowns)]
    return np.sqrt(np.vecdot(part, part))


def _factors(lengths: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each residual, and the typical length of each equation's rows.

    Dividing by that length puts every equation in the units of the fields, however it was written.
    A longer row, as in a shock or at a singular corner, is divided by its own length, so that a few
    points which no network can satisfy do not decide the step.
    """
    typical = np.median(lengths, axis=1, keepdims=True)
    typical = np.where(typical > 0, typical, 1.0)
    return 1 / typical / np.maximum(1, lengths / typical) ** power, typical


def _leniency(sizes: np.ndarray) -> np.ndarray:
    """By how much each outlier's weight is cut.

    Where conditions contradict each other at a corner, a few residuals never fall, and the steps
    chase them at the cost of all others. The cut is bounded, or a jump would come for free.
    """
    usual = sizes[:, : (sizes.shape[1] + 1) // 2].mean(axis=1, keepdims=True)  # at the even points
    return np.clip(sizes / np.where(usual > 0, OUTLIER * usual, np.inf), 1, MOST_LENIENCY)
