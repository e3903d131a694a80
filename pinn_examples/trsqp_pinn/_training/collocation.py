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
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._training import weights

CANDIDATES = 3  # looked at, for each point that is used
PROBES = 64  # points at which the fields' own size and sensitivity are taken
GRADED = 0.2  # of the points crowd towards the inner corners of a shape
LAYERS = 0.1  # of the candidates lie close to a face, and are used if their residuals are large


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
    largest_scaled: float  # the same in the units of the fields, and relative to any below 1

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

    def rows(self, counts: Sequence[int]) -> int:
        numbers = sampling.numbers(self._pde, counts)
        return sum(r.size * number for r, number in zip(self._residuals, numbers, strict=True))

    def largest_residual(
        self, variables: Variables, counts: Sequence[int], rng: np.random.Generator
    ) -> float:
        drawn = sampling.collocation(self._pde, counts, sampling.shifted(rng))
        pairs = zip(self._residuals, drawn, strict=True)
        return float(np.max([abs(r.values(variables, s)).max() for r, s in pairs if len(s)]))

    def draw(
        self,
        variables: Variables,
        counts: Sequence[int],
        rng: np.random.Generator,
        *,
        lenient: bool,
    ) -> Constraints:
        """The Jacobian is good until the next draw, which fills the same memory."""
        stream = sampling.shifted(rng)
        used = self._candidates(counts, stream)
        shape = (self.rows(counts), variables.size)
        if self._buffer.shape != shape:
            self._buffer = np.empty(shape)
        probes = sampling.interior(self._pde, PROBES, stream)
        unit = float(np.median(_lengths(self.fields.jacobian(variables, probes), variables)))
        size = min(1.0, abs(self.fields.values(variables, probes)).max()) or 1.0

        blocks, values, largest, start = [], [], [], 0
        for residuals, candidates in used:
            found = residuals.values(variables, candidates)
            chosen = _choose(found, len(candidates) // CANDIDATES, rng)
            sites, rows = (
                candidates[chosen],
                self._buffer[start : start + residuals.size * len(chosen)],
            )
            start, rows = start + len(rows), rows.reshape(residuals.size, len(sites), -1)
            lengths = _lengths(residuals.jacobian(variables, sites, out=rows), variables) / unit
            factors, typical = weights.balance(lengths, residuals.has_derivatives)
            factors = factors * weights.emphasis(self._pde, sites)
            if lenient:
                factors /= weights.leniency(abs(factors * found[:, chosen]))
            rows *= factors[..., None]
            blocks.append(Block(residuals, sites, factors))
            values.append((factors * found[:, chosen]).ravel())
            largest.append([abs(found).max(), abs(found / typical).max() / size])
        return Constraints(blocks, np.concatenate(values), self._buffer, *np.max(largest, axis=0))

    def _candidates(
        self, counts: Sequence[int], stream: sampling.Streams
    ) -> list[tuple[Residuals, np.ndarray]]:
        drawn = sampling.collocation(self._pde, [CANDIDATES * count for count in counts], stream)
        drawn[1:] = map(_interleaved, drawn[1:])
        start = len(drawn[0]) - int(LAYERS * len(drawn[0]))
        drawn[0][start:] = sampling.in_layers(self._pde, drawn[0][start:])
        places = [None, *(condition.axis for condition in self._pde.conditions)]
        for place, sites in zip(places, drawn, strict=True):
            count = int(GRADED * len(sites) / CANDIDATES)
            if (crowd := sampling.graded(self._pde, place, count, stream)) is not None:
                sites[: len(crowd)] = crowd
        return [(r, sites) for r, sites in zip(self._residuals, drawn, strict=True) if len(sites)]


def _interleaved(sites: np.ndarray) -> np.ndarray:
    """A condition's sites come face by face. Any first few of these lie on both faces."""
    return sites[np.argsort(np.arange(len(sites)) % ((len(sites) + 1) // 2), kind="stable")]


def _choose(residuals: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Half are the first candidates, which are evenly spread. The others are drawn without
    replacement, in proportion to their residuals."""
    even, sizes = (count + 1) // 2, abs(residuals)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(sizes / sizes.mean(axis=1, keepdims=True)).sum(axis=0)[even:]
        order = np.argsort(rng.exponential(size=len(shares)) / shares)
    return np.concatenate([np.arange(even), even + order[: count - even]])


def _lengths(rows: np.ndarray, variables: Variables) -> np.ndarray:
    """Of each row's part for the network's weights."""
    part = rows[..., : variables.size - len(variables.unknowns)]
    return np.sqrt(np.vecdot(part, part))
