"""The size of an equation's own terms, against which its residual is judged."""

import numpy as np

from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._network.system import Law

FLAT = 0.03  # of its size: a field that varies less, while another does vary, is judged by this
SHARE = 0.9  # of the points: a residual is typical if it is not exceeded at so many


class Yardstick:
    """For the fields and unknowns x.

    Attributes:
        spreads: The standard deviation of each field over the domain, so that no offset counts.
    """

    def __init__(self, formulation: Formulation, x: np.ndarray) -> None:
        self._formulation, self._x, system = formulation, x, formulation.system
        fields = formulation.residuals.inputs(system.fields, x, system.laws[0].probes)
        sizes = formulation.scales.sizes
        spreads = fields[:, : sizes.size].std(axis=0)
        self.spreads = np.maximum(spreads, FLAT * np.max(spreads / sizes) * sizes)

    def terms(self, law: Law) -> np.ndarray:
        """The mean size of the largest term of each residual, as a column.

        A term is a derivative times the residual's slope in it. In u = 0 or u_xx = 0 the one term
        is the residual itself, so a derivative counts at least as the field's spread implies.
        """
        expression, count = law.expression, len(law.expression.wanted)
        inputs = self._formulation.residuals.inputs(expression, self._x, law.probes)
        slopes = abs(expression.slopes(inputs, law.probes))
        halves = np.ptp(self._formulation.box, axis=1) / 2
        least = self.spreads[expression.fields] / np.prod(halves**expression.orders, axis=1)
        sizes = np.maximum(abs(inputs[:, :count]) * expression.orders.any(axis=1), least)
        of_fields = (slopes[..., :count] * sizes).mean(axis=1).max(axis=1, initial=0.0)
        of_unknowns = (slopes * abs(inputs))[..., count:].mean(axis=1).max(axis=1, initial=0.0)
        terms = np.where(law.pattern[:, :count].any(axis=1), of_fields, of_unknowns)
        return np.maximum(terms, np.finfo(float).tiny ** 0.5)[:, None]


def typical(relative: np.ndarray) -> np.ndarray:
    """Of each residual. A singular corner, where no network can be right, does not count."""
    return np.quantile(abs(relative), SHARE, axis=1)
