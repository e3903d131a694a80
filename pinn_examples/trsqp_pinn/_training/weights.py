"""How much each residual counts in a step. Arrays have a row for each equation of a system."""

import numpy as np

from trsqp_pinn._statement.conditions import Initial
from trsqp_pinn._statement.pde import PDE

CONDITIONS = 2.0  # beside the equation, whose points far outnumber theirs
FADING = 2.0  # the weight falls by e to this power from the first time to the last
OUTLIER, MOST_LENIENCY = 3.0, 30.0  # times the mean; and the largest cut of a weight


def balance(lengths: np.ndarray, has_derivatives: bool) -> tuple[np.ndarray, np.ndarray]:
    """Weights from the lengths of the Jacobian's rows, and each equation's typical length.

    Dividing by that puts every equation in the units of the fields, however it was written. In a
    shock or at a singular corner derivatives make a row far longer, and it is divided by its own
    length, so that a few points do not decide the step.
    """
    typical = np.median(lengths, axis=1, keepdims=True)
    typical = np.where(typical > 0, typical, 1.0)
    return 1 / (np.maximum(lengths, typical) if has_derivatives else typical), typical


def emphasis(pde: PDE, sites: np.ndarray) -> np.ndarray:
    """Early times count for more, since all later ones inherit their error."""
    has_normals = sites.shape[1] > len(pde.domain)
    factors = np.full(len(sites), CONDITIONS if has_normals else 1.0)
    times = {condition.axis for condition in pde.conditions if isinstance(condition, Initial)}
    for column, (axis, (lower, upper)) in enumerate(pde.domain.items()):
        if axis in times:
            factors *= np.exp(-FADING * (sites[:, column] - lower) / (upper - lower))
    return factors


def leniency(sizes: np.ndarray) -> np.ndarray:
    """By how much each outlier's weight is cut. The first half of the points are evenly spread.

    Where conditions contradict each other at a corner, a few residuals never fall, and the steps
    chase them at the cost of all others. The cut is bounded, and must wait until the solution has
    its shape, or a false jump would come for free.
    """
    usual = sizes[:, : (sizes.shape[1] + 1) // 2].mean(axis=1, keepdims=True)
    return np.clip(sizes / np.where(usual > 0, OUTLIER * usual, np.inf), 1, MOST_LENIENCY)
