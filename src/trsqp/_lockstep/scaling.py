"""The scales of each member: of its variables, its rows and its objective."""

from typing import NamedTuple

from trsqp._arrays import Array, at_least, at_most, clip, is_single, namespace
from trsqp._driver.errors import NEARBY, SHORTEST
from trsqp._lockstep.state import Memory, State
from trsqp._lockstep.vectors import max_norm
from trsqp._models.weights import FARTHEST, LAG
from trsqp._rules import choose, larger
from trsqp._scaling.estimate import Observations, ScaleFit
from trsqp._scaling.units import REWEIGHTINGS


class Scaling(NamedTuple):
    scales: Array
    origin: Array  # zero but for offsets

    def magnitudes(self, x: Array) -> Array:
        return larger(self.scales, abs(x - self.origin))


def estimated_scales(observed: Observations) -> Array:
    fit = ScaleFit(observed)
    for _ in range(REWEIGHTINGS):
        fit.refine()
    largest = 2.0 ** (40 if is_single(observed.x) else 300)  # so that their squares stay finite
    return at_most(at_least(fit.scales, 1 / largest), largest)


def updated_memory(state: State, scaling: Scaling, gradient: Array) -> Memory:
    """The memory, with what the latest step has shown."""
    memory, old, x = state.memory, state.answer, state.point.x
    magnitudes = scaling.magnitudes(x)
    distance = max_norm((x - old.x) / magnitudes)
    secant = max_norm((gradient - old.gradient) * magnitudes) / larger(distance, SHORTEST)
    curvature = namespace(x).maximum((1 - distance / NEARBY) * memory.objective_curvature, secant)
    return Memory(magnitudes, curvature, memory.travelled + distance)


def objective_scale(gradient: Array, memory: Memory) -> Array:
    """The size of the scaled gradient, kept from vanishing at an unconstrained minimum."""
    scale = larger(max_norm(gradient * memory.magnitudes), memory.objective_curvature)
    return choose(scale > 0, scale, 1.0)


def row_weights(lengths: Array, violations: Array, previous: Array | None) -> Array:
    """About the reciprocals of the rows' lengths. They fall at once, and rise reluctantly."""
    xp, sizes = namespace(lengths), larger(lengths, abs(violations) / FARTHEST)
    is_scalable = sizes > xp.finfo(sizes.dtype).smallest_normal ** 0.4
    weights = 1 / xp.where(is_scalable, sizes, 1.0)
    if previous is None:
        return weights
    return xp.where(is_scalable, clip(previous, weights / LAG, weights), previous)
