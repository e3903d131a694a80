"""Weighted residuals at given sites, as rows of a least-squares problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from array_api_compat import array_namespace

from trsqp_pinn._backend import Array, host
from trsqp_pinn._network.expression import Expression
from trsqp_pinn._network.residuals import Residuals


@dataclass(frozen=True)
class Block:
    """The rows factors · (expression / divisor − shift). An integral has one row, their sum."""

    expression: Expression
    sites: np.ndarray
    factors: np.ndarray  # (size, sites)
    slopes: np.ndarray  # at the variables that it was drawn for
    shift: np.ndarray | float = 0.0
    divisor: Callable[[np.ndarray], np.ndarray] | None = None  # of the variables
    is_integral: bool = False
    is_inequality: bool = False

    def weighted(self, values: np.ndarray) -> np.ndarray:
        values = self.factors * (values - self.shift)
        return values.sum(axis=1) if self.is_integral else values.ravel()

    def at(self, residuals: Residuals, x: np.ndarray) -> np.ndarray:
        values = residuals.values(self.expression, x, self.sites)
        return self.weighted(values / self.divisor(x) if self.divisor else values)

    def weighted_rows(self, residuals: Residuals, rows: Array) -> Array:
        """It may overwrite `rows`."""
        rows *= residuals.network.place(self.factors[..., None])
        return rows.sum(1) if self.is_integral else rows.reshape(-1, rows.shape[-1])

    def jacobian(self, residuals: Residuals, x: np.ndarray) -> Array:
        rows = residuals.rows(self.expression, x, self.sites, self.slopes)
        return self.weighted_rows(residuals, rows)


class Part(NamedTuple):
    block: Block
    values: np.ndarray
    jacobian: Array

    @classmethod
    def of(cls, block: Block, residuals: Residuals, values: np.ndarray, rows: Array) -> Self:
        return cls(block, block.weighted(values), block.weighted_rows(residuals, rows))


class Rows(NamedTuple):
    """Blocks, with their values and Jacobian at the variables that they were drawn for."""

    blocks: Sequence[Block]
    values: np.ndarray
    jacobian: Array
    lower: np.ndarray  # of each row; its upper bound is 0

    @classmethod
    def of(cls, parts: Sequence[Part], residuals: Residuals, x: np.ndarray) -> Self:
        none = residuals.network.place(np.empty((0, x.size)))
        lower = [np.full(p.values.size, -np.inf if p.block.is_inequality else 0.0) for p in parts]
        return cls(
            [part.block for part in parts],
            np.concatenate([[], *(part.values for part in parts)]),
            array_namespace(none).concat([none, *(part.jacobian for part in parts)]),
            np.concatenate([[], *lower]),
        )

    @property
    def excess(self) -> np.ndarray:
        return self.values - np.clip(self.values, self.lower, 0)

    def at(self, residuals: Residuals, x: np.ndarray) -> np.ndarray:
        return np.concatenate([[], *(block.at(residuals, x) for block in self.blocks)])


def lengths(rows: Array, residuals: Residuals) -> np.ndarray:
    """Of each row's part for the network's weights."""
    part = rows[..., : residuals.network.start.size]
    if isinstance(part, np.ndarray):
        return np.sqrt(np.vecdot(part, part))
    return np.sqrt(host((part * part).sum(-1)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else np.nan
