"""The error of a trained network, without a reference solution.

The error solves the linearised equations with the residuals as their source. It is solved for at
fresh points, in a basis that is richer than the one in which training could do no more: the changes
that the network can make, and those of a wide layer of sines.
"""

import math
from typing import NamedTuple

import numpy as np

import trsqp
from trsqp_pinn._backend import host
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._network.perceptron import Perceptron
from trsqp_pinn._network.residuals import Residuals
from trsqp_pinn._training.relative import Yardstick
from trsqp_pinn._training.rows import Block, Rows, rms
from trsqp_pinn._training.statistics import Linear, Statistics
from trsqp_pinn._training.targets import Sample

MOST_WEIGHTS = 1500  # of the network, beyond which a random choice of them is taken
ADDED = 0.6  # the sines' weights, for each of those
SLOWEST, FASTEST = 1.0, 20.0  # their wavenumbers, over half an axis
DAMPING = 1e-13
ROUGH = 0.2  # the error for a unit of the residual that even this basis leaves, which is rough
SOFT = 1e-3  # the weight of the data where only their own variance is wanted


class Estimate(NamedTuple):
    """Errors are the root mean square, over the fields, of each one's error over its spread."""

    numerical: float  # against the exact solution of the stated problem
    statistical: float = 0.0  # from the noise of the data
    standard_errors: np.ndarray = np.empty(0)  # of the unknowns

    @property
    def total(self) -> float:
        return math.hypot(self.numerical, self.statistical)


class Basis:
    def __init__(
        self,
        formulation: Formulation,
        x: np.ndarray,
        rng: np.random.Generator,
        added: float = ADDED,
    ) -> None:
        self._formulation, self._x, scales = formulation, x, formulation.scales
        count, axes, fields = (
            formulation.network.start.size,
            len(formulation.box),
            len(scales.sizes),
        )
        self._kept = np.sort(rng.permutation(count)[:MOST_WEIGHTS])
        self._tail, self._scale = np.arange(count, x.size), formulation.x_scale(x)[count:]
        width = math.ceil(added * self._kept.size / (axes + 1 + fields)) or 1
        directions = rng.normal(size=(axes, width))
        directions *= np.geomspace(SLOWEST, FASTEST, width) / np.linalg.norm(directions, axis=0)
        last = rng.normal(0, 1, (width, fields))
        layers = [directions, rng.uniform(0, 2 * np.pi, width), last, np.zeros(fields)]
        sines = Perceptron(layers, "sine", formulation.box, scales)
        self._sines = Residuals(sines, formulation.box, fields)
        self.size = self._kept.size + sines.start.size + self._tail.size

    def matrix(self, rows: Rows) -> np.ndarray:
        """The Jacobian of the rows in this basis."""
        whole, sines = np.empty((rows.values.size, self.size)), self._sines.network.start
        middle, end, start = self._kept.size, self.size - self._tail.size, 0
        whole[:, :middle] = host(rows.jacobian[:, self._kept])
        whole[:, end:] = host(rows.jacobian[:, self._tail]) * self._scale
        for block in rows.blocks:
            added = block.jacobian(self._sines, sines)[:, : sines.size]
            whole[start : start + len(added), middle:end] = added / FASTEST
            start += len(added)
        return whole

    def fields(self, points: np.ndarray) -> np.ndarray:
        """Their changes at the points, over their spreads and in the mean square over both. The
        constant in a field that appears only by derivatives, such as a pressure, is no error."""
        formulation, system = self._formulation, self._formulation.system
        spreads = Yardstick(formulation, self._x).spreads
        slopes = np.eye(spreads.size, spreads.size + self._tail.size)[:, None]
        factors = 1 / spreads[:, None] / math.sqrt(spreads.size * len(points))
        block = Block(system.fields, points, factors, np.repeat(slopes, len(points), axis=1))
        none = np.zeros(spreads.size * len(points))
        rows = Rows([block], none, block.jacobian(formulation.residuals, self._x), none)
        changes = self.matrix(rows).reshape(spreads.size, len(points), -1)
        changes[system.floating] -= changes[system.floating].mean(axis=1, keepdims=True)
        return changes.reshape(none.size, -1)

    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        if (bounds := self._formulation.bounds) is None:
            return None
        lower, upper = ((bound - self._x)[self._tail] / self._scale for bound in bounds)
        free = np.full(self.size - self._tail.size, np.inf)
        return np.r_[-free, lower], np.r_[free, upper]


def estimate(
    formulation: Formulation,
    x: np.ndarray,
    basis: Basis,
    constraints: Rows,
    sample: Sample,
    weight: float,
    points: np.ndarray,
) -> Estimate:
    """`weight` is that of the sample beside the constraints, and errors count at `points`."""
    of_c, of_r, of_fields = (
        basis.matrix(constraints),
        basis.matrix(sample.rows),
        basis.fields(points),
    )
    problem = trsqp.LeastSquares(
        lambda p: sample.rows.values + of_r @ p,
        lambda p: of_r,
        constraints=lambda p: constraints.values + of_c @ p,
        jacobian=lambda p: of_c,
        constraint_bounds=(constraints.lower, 0.0),
        bounds=basis.bounds(),
    )
    fitter = trsqp.Fitter(np.zeros(basis.size), weight=weight, damping=DAMPING)
    found = fitter.step_on_sample(problem, x_scale=1.0, weight_bounds=(weight, weight))
    if found.status is not None:
        return Estimate(math.nan, standard_errors=np.full(len(formulation.scales.unknowns), np.nan))
    rough = found.violation * rms(formulation.scales.sizes / Yardstick(formulation, x).spreads)
    numerical = math.hypot(float(np.linalg.norm(of_fields @ found.x)), ROUGH * rough)
    if not sample.labels:
        return Estimate(numerical)
    statistics = _statistics(formulation, constraints, of_c, of_r)
    gains, noise = statistics.gains(max(weight, SOFT)), sample.noise
    if not sample.knows_noise:
        freedom = sample.labels - statistics.freedom(gains, sample.labels)
        noise *= math.sqrt(sample.labels / freedom) if freedom > 0.5 else math.inf
    errors = np.empty(0)
    if formulation.scales.unknowns.size:
        sizes = formulation.x_scale(x)[formulation.network.start.size :]
        errors = noise * sizes * statistics.standard_errors()
    spread = noise if math.isfinite(noise) else 0.0  # so few labels are conditions
    return Estimate(numerical, spread * float(np.linalg.norm(of_fields @ gains)), errors)


def better_smoothing(
    formulation: Formulation, basis: Basis, constraints: Rows, sample: Sample
) -> float:
    """MacKay's (1992) step towards the weight under which the data are most probable: the
    regulariser should come to as much of χ² as the data determine numbers."""
    of_c, of_r = basis.matrix(constraints), basis.matrix(sample.rows)
    statistics = _statistics(formulation, constraints, of_c, of_r)
    determined = max(1.0, statistics.freedom(statistics.gains(SOFT), sample.labels))
    penalty = float(np.sum(sample.rows.values[sample.labels :] ** 2)) / sample.noise**2
    return sample.smoothing * np.clip(determined / max(penalty, 1e-9), 1 / 4, 4) ** 0.5


def _statistics(
    formulation: Formulation, constraints: Rows, of_c: np.ndarray, of_r: np.ndarray
) -> Statistics:
    of_c[(constraints.lower < 0) & (constraints.values < 0)] = 0  # inactive inequalities
    return Statistics(Linear(of_c, of_r, formulation.scales.unknowns.size))
