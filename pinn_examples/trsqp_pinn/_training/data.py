"""The labels of one step, as residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from trsqp_pinn._network.residuals import Residuals, Variables
from trsqp_pinn._statement.sampling import Labels


@dataclass(frozen=True)
class Data:
    labels: Labels
    fields: Residuals
    variables: Callable[[np.ndarray], Variables]

    @property
    def size(self) -> int:
        return int(self._observed.sum())

    @property
    def _observed(self) -> np.ndarray:
        return np.isfinite(self.labels.values.T)

    def at_most(self, count: int, rng: np.random.Generator) -> Self:
        if len(self.labels.points) <= count:
            return self
        chosen = rng.choice(len(self.labels.points), count, replace=False)
        return replace(self, labels=Labels(*(array[chosen] for array in self.labels)))

    def misfits(self, x: np.ndarray) -> np.ndarray:
        if not self.size:
            return np.empty(0)
        found = self.fields.values(self.variables(x), self.labels.points)
        return (found - self.labels.values.T)[self._observed]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        if not self.size:
            return np.empty((0, x.size))
        return self.fields.jacobian(self.variables(x), self.labels.points)[self._observed]
