"""How much each residual counts in a step. Arrays have a row for each equation of a system."""

from typing import Self

import numpy as np

from trsqp_pinn._network.expression import Expression
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._statement.conditions import Initial
from trsqp_pinn._statement.pde import PDE

CONDITIONS = 2.0  # beside the equation, whose points far outnumber theirs
FADING = 2.0  # the weight falls by e to this power from the first time to the last
OUTLIER, MOST_LENIENCY = 3.0, 30.0  # times the mean; and the largest cut of a weight
DIVISOR_SITES, DIFFERENCE = 64, 1e-5


def balance(lengths: np.ndarray, has_derivatives: bool) -> np.ndarray:
    """Weights from the lengths of the Jacobian's rows.

    Dividing by an equation's typical length puts it in the units of the fields, however it was
    written. In a shock or at a singular corner derivatives make a row far longer, and it is divided
    by its own length, so that a few points do not decide the step.
    """
    typical = np.median(lengths, axis=1, keepdims=True)
    typical = np.where(typical > 0, typical, lengths.max(axis=1, keepdims=True))
    typical = np.where(typical > 0, typical, 1.0)
    return 1 / (np.maximum(lengths, typical) if has_derivatives else typical)


class Divisor:
    """How the terms of an equation such as m u_tt + k u = 0 grow as the unknowns leave x.

    The step sees the residual over this, so it gains nothing by shrinking all terms together.
    """

    def __init__(
        self,
        expression: Expression,
        inputs: np.ndarray,
        sites: np.ndarray,
        formulation: Formulation,
        x: np.ndarray,
    ) -> None:
        self._expression, self._count = expression, len(expression.wanted)
        self._inputs, self._sites = inputs[:DIVISOR_SITES], sites[:DIVISOR_SITES]
        wavenumbers = np.pi / np.ptp(formulation.box, axis=1)
        sizes = formulation.scales.sizes[expression.fields]
        self._sizes = sizes * np.prod(wavenumbers**expression.orders, axis=1)
        self._first = formulation.network.start.size
        self._x, self._steps = x, DIFFERENCE * formulation.x_scale(x)
        self._now = self._terms(x)
        self.applies = (self._terms(0 * x) == 0) & (self._now > 0)

    @classmethod
    def of(
        cls,
        expression: Expression,
        inputs: np.ndarray,
        sites: np.ndarray,
        formulation: Formulation,
        x: np.ndarray,
    ) -> Self | None:
        """None if each residual keeps a term when the unknowns are zero."""
        if not formulation.scales.unknowns.size:
            return None
        divisor = cls(expression, inputs, sites, formulation, x)
        return divisor if divisor.applies.any() else None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        ratios = np.divide(self._terms(x), self._now, np.ones_like(self._now), where=self.applies)
        return np.where(ratios > 0, ratios, np.nan)[:, None]

    def slopes(self) -> np.ndarray:
        """Of shape (size, unknowns)."""
        steps = [
            self._steps * (np.arange(self._x.size) == k) for k in range(self._x.size)[self._first :]
        ]
        changes = [(self(self._x + h) - self(self._x - h)) / (2 * h.sum()) for h in steps]
        return np.nan_to_num(np.hstack(changes))

    def _terms(self, x: np.ndarray) -> np.ndarray:
        inputs = self._inputs.copy()
        inputs[:, self._count :] = x[self._first :]
        slopes = self._expression.slopes(inputs, self._sites)[..., : self._count]
        return np.linalg.norm(slopes * self._sizes, axis=(1, 2))


def emphasis(pde: PDE, sites: np.ndarray) -> np.ndarray:
    """Early times count for more, since all later ones inherit their error."""
    has_normals = sites.shape[1] > len(pde.domain)
    factors = np.full(len(sites), CONDITIONS if has_normals else 1.0)
    times = {condition.axis for condition in pde.conditions if isinstance(condition, Initial)}
    for column, (axis, (lower, upper)) in enumerate(pde.domain.items()):
        if axis in times:
            factors *= np.exp(-FADING * (sites[:, column] - lower) / (upper - lower))
    return factors


def evenly_spread_count(count: int) -> int:
    """Half of a step's points, and enough to lie on both faces of a condition."""
    return max((count + 1) // 2, min(count, 2))


def leniency(sizes: np.ndarray) -> np.ndarray:
    """By how much each outlier's weight is cut. The first half of the points are evenly spread.

    Where conditions contradict each other at a corner, a few residuals never fall, and the steps
    chase them at the cost of all others. The cut is bounded, and must wait until the solution has
    its shape, or a false jump would come for free. Only conditions get it: an equation that gives
    way at a corner is a source there, which the whole solution feels.
    """
    usual = sizes[:, : evenly_spread_count(sizes.shape[1])].mean(axis=1, keepdims=True)
    return np.clip(sizes / np.where(usual > 0, OUTLIER * usual, np.inf), 1, MOST_LENIENCY)
