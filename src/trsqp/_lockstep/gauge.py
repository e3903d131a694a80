"""The units of each member: of its variables, its rows and its objective."""

from typing import NamedTuple

from trsqp._arrays import Array, clip, namespace
from trsqp._driver.gauge import NEARBY, ROW_MEMORY, SHORTEST
from trsqp._lockstep.state import Gauge, State
from trsqp._lockstep.vectors import max_norm, norm
from trsqp._models.weights import FARTHEST, LAG
from trsqp._rules import choose, larger


class Units(NamedTuple):
    scales: Array
    origin: Array  # zero but for offsets

    def magnitudes(self, x: Array) -> Array:
        return larger(self.scales, abs(x - self.origin))


def measured(state: State, units: Units, gradient: Array, jacobian: Array) -> Gauge:
    """The gauge, with what the latest step has shown."""
    gauge, old, point = state.gauge, state.answer, state.point
    xp, magnitudes = namespace(gradient), units.magnitudes(point.x)
    distance = max_norm((point.x - old.x) / magnitudes)
    secant = max_norm((gradient - old.gradient) * magnitudes) / larger(distance, SHORTEST)
    return Gauge(
        magnitudes,
        xp.maximum((1 - distance / NEARBY) * gauge.stiffness, secant),
        gauge.local,
        xp.maximum(gauge.rows, ROW_MEMORY * norm(jacobian * units.scales[:, None, :])),
        xp.maximum(gauge.highest, point.f),
        xp.minimum(gauge.lowest, point.f),
        gauge.travelled + distance,
        gauge.terms,
    )


def objective_unit(gradient: Array, gauge: Gauge) -> Array:
    """The size of the objective's slope, kept from vanishing at a free minimum."""
    unit = larger(max_norm(gradient * gauge.magnitudes), gauge.stiffness)
    return choose(unit > 0, unit, 1.0)


def row_weights(lengths: Array, excess: Array, previous: Array | None) -> Array:
    """About the reciprocals of the rows' lengths. They fall at once, and rise reluctantly."""
    xp, sizes = namespace(lengths), larger(lengths, abs(excess) / FARTHEST)
    is_scalable = sizes > xp.finfo(sizes.dtype).smallest_normal ** 0.4
    weights = 1 / xp.where(is_scalable, sizes, 1.0)
    if previous is None:
        return weights
    return xp.where(is_scalable, clip(previous, weights / LAG, weights), previous)
