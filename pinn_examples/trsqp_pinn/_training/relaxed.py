"""The default method: the best fit among the networks that hold thousands of residuals small.

Each iteration is one step of `trsqp.fit`, on constraints that are drawn for it.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

import trsqp
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._settings import Settings, point_counts
from trsqp_pinn._statement.sampling import Labels
from trsqp_pinn._training import stopping
from trsqp_pinn._training.collocation import Collocation, Constraints
from trsqp_pinn._training.data import Data
from trsqp_pinn._training.monitor import Monitor

FIRST_DAMPING = 1e-2
PATIENCE = 300  # iterations for which data that are not yet explained keep their full weight
FASTEST_FALL = 0.9  # of the data's weight, in one iteration
STUCK_TRUST = 0.1  # a network that has learned the noise of few labels is held there by them
MOST_DOUBLINGS = 3  # of the points
LARGEST_JACOBIAN = 2**25  # entries, beyond which the points do not double
MOST_LABELS = 4000  # in one step; this doubles with the points
OVERFITTED = 2.0  # times better on its own points than on the next ones
CLOSING_STEPS, CLOSING_DAMPING = 4, 300.0


class Relaxed:
    def __init__(
        self,
        settings: Settings,
        formulation: Formulation,
        collocation: Collocation,
        labels: Labels,
        monitor: Monitor,
        rng: Callable[..., np.random.Generator],
    ) -> None:
        """`rng` gives each step its own stream, so that a resumed run takes the same steps."""
        self._rng = rng
        self._settings, self._formulation, self._collocation = settings, formulation, collocation
        self._monitor, self._progress = monitor, monitor.progress
        self._data = Data(labels, collocation.fields, formulation.variables)
        self._counts = point_counts(settings, bool(self._data.size))
        entries = max(1, collocation.rows(self._counts)) * formulation.x0.size
        self._most_doublings = int(
            np.clip(math.log2(LARGEST_JACOBIAN / entries), 0, MOST_DOUBLINGS)
        )
        self._mean_tolerance = stopping.MEAN_TO_LARGEST * settings.tolerance
        # An unknown coefficient moves in proportion to its first guess.
        guesses = abs(formulation.variables(formulation.x0).unknowns)
        self._scale = np.ones(formulation.x0.size)
        self._scale[self._scale.size - guesses.size :] = np.where(guesses, guesses, 1.0)

    def run(self, passes_test: Callable[[], bool]) -> str:
        """`passes_test` looks at more fresh points than a step does."""
        progress, monitor = self._progress, self._monitor
        durations: deque[float] = deque(maxlen=stopping.STEPS_PER_LOOK)
        while True:
            began = progress.seconds
            constraints, data = self._draw(progress.doublings, progress.iterations)
            violation, misfit = _rms(constraints.values), _rms(data.misfits(progress.x))
            if not math.isfinite(violation):
                return "non finite"
            progress.violation, progress.misfit = constraints.largest, misfit
            largest = max(constraints.largest, constraints.largest_scaled)
            holds = largest <= self._settings.tolerance and passes_test()
            if status := self._verdict(holds) or monitor.reason_to_stop():
                return status
            if self._data.size:
                self._weigh_data(violation, misfit)
            found = self._step(constraints, data, progress.damping or FIRST_DAMPING)
            if found.status is trsqp.Status.NON_FINITE:
                return "non finite"
            self._take_note(violation, misfit, found)
            monitor.after_step(found.x, misfit, constraints.largest)
            durations.append(progress.seconds - began)
            longer = 2 ** (self._closing_doublings() - progress.doublings)
            monitor.reserve = (CLOSING_STEPS + 1) * longer * min(durations)

    def close(self) -> None:
        """A few short steps on many points. Long steps on few points are the fastest way down,
        but each leaves a smooth error of its own, which is most of what remains at the end."""
        progress = self._progress
        if progress.damping is None:
            return
        for step in range(CLOSING_STEPS):
            constraints, data = self._draw(self._closing_doublings(), progress.iterations, step + 1)
            progress.x = self._step(constraints, data, CLOSING_DAMPING * progress.damping).x
        progress.violation, progress.misfit = (
            constraints.largest,
            _rms(self._data.misfits(progress.x)),
        )

    def _closing_doublings(self) -> int:
        return min(self._progress.doublings + 2, self._most_doublings)

    def _draw(self, doublings: int, *stream: int) -> tuple[Constraints, Data]:
        rng, multiple = self._rng(*stream), 2**doublings
        constraints = self._collocation.draw(
            self._formulation.variables(self._progress.x),
            [multiple * count for count in self._counts],
            rng,
            lenient=self._progress.lenient,
        )
        return constraints, self._data.at_most(multiple * MOST_LABELS, rng)

    def _verdict(self, holds: bool) -> str:
        """An ending that the fresh points justify, if any."""
        settings, progress = self._settings, self._progress
        is_level = settings.early_stop and stopping.violation_is_level(progress.looks)
        if not self._data.size:
            return "success" if holds else "levelled off" if is_level else ""
        if not (holds or is_level):
            return ""
        if progress.misfit > settings.tolerance and not stopping.is_steady(progress.misfits):
            return ""
        if not self._data_are_explained():
            return "poor fit" if progress.iterations >= 2 * PATIENCE else ""
        return "success" if holds else "levelled off"

    def _data_are_explained(self) -> bool:
        bar = max(stopping.EXPLAINED * self._data.labels.spread, self._settings.tolerance)
        return self._progress.misfit <= bar

    def _weigh_data(self, violation: float, misfit: float) -> None:
        """The data lead the network to the right solution, and the physics removes their noise.

        So each is trusted in inverse proportion to its own size: as the violation falls to the
        tolerance and the misfit stays at the noise, the data's weight falls with it.
        """
        progress = self._progress
        if self._data_are_explained() or progress.iterations >= PATIENCE:
            floor = self._mean_tolerance
            even = max(violation, floor) / max(misfit, floor)
            if stopping.is_slow(progress.looks):
                even = min(even, STUCK_TRUST)
            progress.trust = min(1.0, max(even, FASTEST_FALL * progress.trust))
        else:
            progress.trust = min(1.0, progress.trust / FASTEST_FALL)

    def _step(self, constraints: Constraints, data: Data, damping: float) -> trsqp.Fit:
        progress, variables = self._progress, self._formulation.variables

        def values(x: np.ndarray) -> np.ndarray:
            is_start = np.array_equal(x, progress.x)
            return constraints.values if is_start else constraints.at(variables(x))

        problem = trsqp.LeastSquares(
            data.misfits,
            data.jacobian,
            constraints=values,
            jacobian=lambda x: constraints.jacobian,  # one iteration asks only at its start
        )
        # At full trust, few labels count for as much as all the constraints together.
        outnumbered = max(1.0, constraints.values.size / max(1, data.size))
        return trsqp.fit(
            problem,
            progress.x,
            tolerance=min(self._mean_tolerance, _rms(constraints.values) / 2)
            or self._mean_tolerance,
            max_iterations=1,
            x_scale=self._scale,
            weight=progress.trust * math.sqrt(outnumbered),
            damping=damping,
        )

    def _take_note(self, violation: float, misfit: float, found: trsqp.Fit) -> None:
        progress = self._progress
        progress.damping = found.damping
        progress.recent.append([violation, found.violation, misfit])
        if len(progress.recent) < stopping.STEPS_PER_LOOK:
            return
        fresh, trained, typical_misfit = np.median(progress.recent, axis=0).tolist()
        progress.recent = []
        progress.looks.append(fresh)
        progress.misfits.append(typical_misfit)
        if not stopping.is_slow(progress.looks[progress.changed :]):
            return
        if not progress.lenient and stopping.is_under_way(progress.looks):
            progress.lenient, progress.changed = True, len(progress.looks)
        elif progress.doublings < self._most_doublings and fresh > OVERFITTED * trained:
            progress.doublings, progress.changed = progress.doublings + 1, len(progress.looks)


def _rms(values: np.ndarray) -> float:
    return math.sqrt(values @ values / values.size) if values.size else math.nan
