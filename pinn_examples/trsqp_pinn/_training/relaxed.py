"""The default method: the best fit among the networks that hold thousands of residuals small.

Each iteration is one step of a `trsqp.Fitter`, on rows that are drawn for it.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import trsqp
from trsqp_pinn._backend import Array, host
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._settings import Settings, point_counts
from trsqp_pinn._statement import quadrature, sampling
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._training import stopping
from trsqp_pinn._training.collocation import Collocation, evenly_spread
from trsqp_pinn._training.estimate import Basis, better_smoothing, estimate
from trsqp_pinn._training.monitor import Monitor
from trsqp_pinn._training.relative import Yardstick, typical
from trsqp_pinn._training.rows import Rows, rms
from trsqp_pinn._training.targets import Sample, Targets
from trsqp_pinn._training.verdict import Verdict, fresh_residuals

GOAL = 5e-7  # for the largest relative residual, unless a tolerance is given
EXACT_FIT = 1e-5  # of the fields' sizes: a misfit that explains even constant data
FIRST_DAMPING = 1e-2
PATIENCE = 300  # iterations for which data that are not yet explained keep their full weight
STUCK_TRUST = 0.1  # a network that has learned the noise of few labels is held there by them
DESIGN_TRUST = 0.03  # an objective leads to no solution of the PDE, so it starts with little weight
LEVERAGE, MOST_LEVERAGE = (
    30.0,
    3e3,
)  # an objective of weight w is taken to cause a violation of w² times this
DESIGN_SLACK = 3e-5  # a violation below which the objective's weight falls no further
FEASIBLE = 1e-3  # typical relative residual, above which a slow run takes the leverage to be larger
MOST_DOUBLINGS = 3  # of the points
LARGEST_JACOBIAN = 2**25  # entries, beyond which the points do not double
MOST_LABELS = 4000  # in one step; this doubles with the points
OVERFITTED = 2.0  # times better on its own points than on the next ones
CLOSING_STEPS, CLOSING_DAMPING = 4, 300.0
ROWS_PER_COLUMN, ERROR_POINTS = 4, 1024  # of the error estimate
TEST = CLOSING_STEPS + 1  # the random stream of a verdict, after those of the closing steps


class Draw(NamedTuple):
    constraints: Rows
    sample: Sample
    relative: list[np.ndarray]  # the residuals of each law, at all its candidates

    @property
    def violation(self) -> float:
        return rms(self.constraints.excess)

    @property
    def misfit(self) -> float:
        return rms(self.sample.rows.values)

    @property
    def full_weight(self) -> float:
        """At which few labels count for as much as all the constraints together."""
        rows = self.constraints.values.size
        return math.sqrt(
            max(1.0, rows / (self.sample.labels or self.sample.rows.values.size or rows))
        )


class Relaxed:
    def __init__(
        self,
        pde: PDE,
        settings: Settings,
        formulation: Formulation,
        targets: Targets,
        monitor: Monitor,
        rng: Callable[..., np.random.Generator],
    ) -> None:
        """`rng` gives each step its own stream, so that a resumed run takes the same steps."""
        self._pde, self._settings, self._formulation, self._rng = pde, settings, formulation, rng
        self._targets, self._monitor, self._progress = targets, monitor, monitor.progress
        self._counts = point_counts(settings, bool(targets.series))
        self._collocation = Collocation(pde, formulation, self._counts[0])
        self._rows = max(1, self._collocation.rows(self._counts))
        room = math.log2(LARGEST_JACOBIAN / (self._rows * formulation.x0.size))
        self._most_doublings = int(np.clip(room, 0, MOST_DOUBLINGS))
        self._goal = settings.tolerance or GOAL
        self._most_trust = 1.0 if targets.series else DESIGN_TRUST
        self._judged: tuple[np.ndarray, Verdict] | None = None
        self._unexplained = self._misfit = math.nan

    def run(self) -> str:
        progress, monitor = self._progress, self._monitor
        durations: deque[float] = deque(maxlen=stopping.STEPS_PER_LOOK)
        fitter = None
        while True:
            began, draw = progress.seconds, self._draw(progress.doublings, progress.iterations)
            if not math.isfinite(draw.violation + np.nan_to_num(draw.misfit, nan=0, posinf=np.inf)):
                return "non finite"
            if status := self._ending(draw) or monitor.reason_to_stop():
                return status
            fitter = fitter or self._fitter(draw, progress.damping or FIRST_DAMPING)
            found = self._step(fitter, draw, self._weight_bounds(draw))
            if found.status is trsqp.Status.NON_FINITE:
                return "non finite"
            self._take_note(draw, found)
            monitor.after_step(host(found.x), progress.misfit, progress.violation)
            durations.append(progress.seconds - began)
            longer = 2 ** (self._closing_doublings() - progress.doublings)
            monitor.reserve = (CLOSING_STEPS + 4) * longer * min(durations)

    def close(self) -> None:
        """A few short steps on many points. Long steps on few points are the fastest way down,
        but each leaves a smooth error of its own, which is most of what remains at the end."""
        progress = self._progress
        if progress.damping is None:
            return
        for step in range(CLOSING_STEPS):
            draw = self._draw(self._closing_doublings(), progress.iterations, step + 1)
            fitter = self._fitter(draw, CLOSING_DAMPING * progress.damping)
            progress.x = host(self._step(fitter, draw, (self._weight(draw),) * 2).x)

    def verdict(self) -> Verdict:
        x = self._progress.x
        if self._judged is None or not np.array_equal(self._judged[0], x):
            verdict = self._residuals()
            self._judged = x, self._with_estimate(verdict) if verdict.largest < np.inf else verdict
        self._progress.violation = float(np.max(list(self._judged[1].residuals.values())))
        return self._judged[1]

    def status(self, verdict: Verdict, ending: str) -> str:
        """Whatever ended the training, the verdict says whether it is a success."""
        if ending in ("non finite", "poor fit"):
            return ending
        if verdict.passes(self._settings.tolerance) and self._data_are_explained():
            return "success"
        return "levelled off" if ending == "success" else ending  # by rounding to single precision

    def _residuals(self) -> Verdict:
        formulation, x = self._formulation, self._progress.x
        rng, yardstick = self._rng(self._progress.iterations, TEST), Yardstick(formulation, x)
        found = fresh_residuals(self._pde, formulation, x, rng, self._collocation.rule)
        named, largest = dict[str, float](), []
        for law, values in zip(formulation.system.laws, found, strict=True):
            relative = abs(values) / yardstick.terms(law)
            named |= dict(zip(law.names, typical(relative).tolist(), strict=True))
            largest.append(relative.max())
        return Verdict(float(np.max(largest)), named)

    def _with_estimate(self, verdict: Verdict) -> Verdict:
        formulation, progress, stream = self._formulation, self._progress, TEST + 1
        rng = self._rng(progress.iterations, stream)
        basis = Basis(formulation, progress.x, rng)
        wanted = max(ROWS_PER_COLUMN * basis.size / self._rows, 2**progress.doublings)
        room = LARGEST_JACOBIAN / (self._rows * max(basis.size, progress.x.size))
        multiple = max(1.0, min(wanted, room))
        rule = None
        if self._collocation.rule is not None:
            rule = quadrature.rule(self._pde, 2 * len(self._collocation.rule.weights), rng)
        draw = self._draw(math.log2(multiple), progress.iterations, stream + 1, rule=rule)
        if not math.isfinite(draw.violation):
            return verdict
        points = sampling.interior(self._pde, ERROR_POINTS, sampling.shifted(rng))
        sample, weight = draw.sample, self._weight(draw) / 2  # so that the weight's own bias shows
        found = estimate(formulation, progress.x, basis, draw.constraints, sample, weight, points)
        misfit = rms(sample.rows.values[: sample.labels]) / sample.noise
        return replace(verdict, estimate=found, misfit=misfit if sample.knows_noise else math.nan)

    def _closing_doublings(self) -> int:
        return min(self._progress.doublings + 2, self._most_doublings)

    def _draw(self, doublings: float, *stream: int, rule: quadrature.Rule | None = None) -> Draw:
        """Rows at the present variables, of which the progress takes note."""
        progress, rng, multiple = self._progress, self._rng(*stream), 2**doublings
        counts = [round(multiple * count) for count in self._counts]
        unit = self._collocation.unit(progress.x, rng)
        constraints, relative = self._collocation.draw(
            progress.x, counts, rng, unit, lenient=progress.lenient, rule=rule
        )
        labels, points = round(multiple * MOST_LABELS), counts[0] // 2
        sample = self._targets.draw(progress.x, labels, points, rng, unit, progress.smoothing)
        progress.violation = float(
            np.max(np.concatenate([typical(evenly_spread(r)) for r in relative]))
        )
        progress.misfit, self._unexplained = sample.misfit, sample.unexplained
        self._misfit = rms(sample.rows.values[: sample.labels])
        return Draw(constraints, sample, relative)

    def _ending(self, draw: Draw) -> str:
        """One that the fresh points justify, if any."""
        settings, progress = self._settings, self._progress
        goal = progress.strictness * self._goal
        holds = all(abs(relative).max() <= goal for relative in draw.relative)
        is_level = settings.early_stop and stopping.violation_is_level(progress.looks)
        is_level &= progress.violation <= stopping.UNDER_WAY
        if not (holds or is_level):
            return ""
        if draw.misfit > goal and not stopping.is_steady(progress.misfits):
            return ""
        if not self._data_are_explained():
            return "poor fit" if progress.iterations >= 2 * PATIENCE else ""
        if holds and self._residuals().largest <= goal:
            if self.verdict().passes(settings.tolerance):
                return "success"
            progress.strictness /= 3
        return "levelled off" if is_level else ""

    def _data_are_explained(self) -> bool:
        if not self._targets.series:
            return True
        return self._unexplained <= stopping.EXPLAINED or self._misfit <= EXACT_FIT

    def _weight(self, draw: Draw) -> float:
        return min(self._progress.trust, self._most_trust) * draw.full_weight

    def _weight_bounds(self, draw: Draw) -> tuple[float, float]:
        """The data lead the network to the right solution, and the physics removes their noise.

        An objective has to keep more weight than data, which a solution of the PDE can meet: the
        network would otherwise trade it for a design that is easier to represent.
        """
        progress, full = self._progress, draw.full_weight
        if not self._data_are_explained() and progress.iterations < PATIENCE:
            return full, full
        least = 0.0
        if self._targets.objective is not None and draw.misfit:
            violation = draw.violation if draw.sample.labels else max(draw.violation, DESIGN_SLACK)
            least = full * math.sqrt(violation / draw.misfit / (progress.leverage or LEVERAGE))
        return least, full * self._most_trust * (
            STUCK_TRUST if stopping.is_slow(progress.looks) else 1
        )

    def _fitter(self, draw: Draw, damping: float) -> trsqp.Fitter:
        return trsqp.Fitter(
            self._formulation.network.place(self._progress.x),
            tolerance=stopping.MEAN_TO_LARGEST * max(self._goal, self._settings.tolerance or 1e-5),
            weight=self._weight(draw),
            damping=damping,
        )

    def _step(self, fitter: trsqp.Fitter, draw: Draw, bounds: tuple[float, float]) -> trsqp.Fit:
        formulation, start = self._formulation, self._progress.x
        constraints, targets = draw.constraints, draw.sample.rows

        def values(rows: Rows, x: Array) -> Array:
            is_start = np.array_equal(x := host(x), start)
            found = rows.values if is_start else rows.at(formulation.residuals, x)
            return formulation.network.place(found)

        problem = trsqp.LeastSquares(
            lambda x: values(targets, x),
            lambda x: targets.jacobian,  # a step asks only at its start
            constraints=lambda x: values(constraints, x),
            jacobian=lambda x: constraints.jacobian,
            constraint_bounds=(constraints.lower, 0.0),
            bounds=formulation.bounds,
        )
        return fitter.step_on_sample(
            problem, x_scale=formulation.x_scale(start), weight_bounds=bounds
        )

    def _take_note(self, draw: Draw, found: trsqp.Fit) -> None:
        progress = self._progress
        progress.damping, progress.trust = found.damping, found.weight / draw.full_weight
        progress.recent.append([draw.violation, found.violation, draw.misfit])
        if len(progress.recent) < stopping.STEPS_PER_LOOK:
            return
        fresh, trained, typical_misfit = np.median(progress.recent, axis=0).tolist()
        progress.recent = []
        progress.looks.append(fresh)
        progress.misfits.append(typical_misfit)
        if math.isfinite(draw.sample.smoothing) and self._data_are_explained():
            basis = Basis(self._formulation, progress.x, self._rng(progress.iterations, TEST), 0.0)
            progress.smoothing = better_smoothing(
                self._formulation, basis, draw.constraints, draw.sample
            )
        progress.lenient |= progress.violation <= stopping.UNDER_WAY
        if not stopping.is_slow(progress.looks[progress.changed :]):
            return
        if progress.violation > FEASIBLE:
            progress.leverage = min(2 * (progress.leverage or LEVERAGE), MOST_LEVERAGE)
        if progress.doublings < self._most_doublings and fresh > OVERFITTED * trained:
            progress.doublings, progress.changed = progress.doublings + 1, len(progress.looks)
