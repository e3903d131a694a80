"""Pretraining, then the chosen method, with reports and checkpoints on the way."""

import math
import time
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import trsqp
from trsqp_pinn import _sampling, _stopping, baselines
from trsqp_pinn._backend import Backend, use_backend
from trsqp_pinn._errors import error_gauge
from trsqp_pinn._formulation import Formulation
from trsqp_pinn._model import Model
from trsqp_pinn._pde import PDE
from trsqp_pinn._progress import PRETRAINING, TRAINING, WARM_UP, Progress, Record
from trsqp_pinn._settings import Settings, point_counts

REPORT_SECONDS = 0.5
CHECKPOINT_SECONDS = 2.0
ROUND = 10  # trSQP iterations on one set of points, where there are no data
FIRST_RADIUS = 1.0  # as in the paper; a longer first step can saturate the network
FINISHED = "finished"
DEFAULTS = Settings()
LIMITS = ("time_limit", "max_iterations")  # the settings that a resumed training may change
WEIGHTS, LABELS, POINTS, PRETRAIN_POINTS = range(4)  # independent random streams

Baseline = Callable[..., baselines.Iterate]


@dataclass(frozen=True)
class Training:
    """The outcome of `train`.

    Attributes:
        status: "success" (the KKT test passed, or the residual at fresh points is within the
            tolerance), "levelled off", "time limit", "iteration limit", "finished" (a baseline
            ran its course), or a failure of the solver such as "stalled".
        iterations: Of the main phase.
    """

    model: Model
    status: str
    iterations: int
    seconds: float
    history: tuple[Record, ...] = field(repr=False)


def train(
    pde: PDE,
    settings: Settings = DEFAULTS,
    *,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Record], object] | None = None,
) -> Training:
    """Fit a network to `pde`.

    Args:
        checkpoint: A directory in which progress is kept, and from which it is taken up.
        callback: Receives a `Record` about twice a second.
    """
    check(pde, settings)
    started = time.perf_counter()
    with use_backend(settings.backend) as backend:
        directory = None if checkpoint is None else Path(checkpoint)
        return _Trainer(pde, settings, backend, directory, callback, started).run()


def check(pde: PDE, settings: Settings) -> None:
    if settings.labels and pde.solution is None:
        raise ValueError(f"labels={settings.labels} needs a PDE with a solution to draw them from")
    if settings.method == "data" and not has_data(pde, settings):
        raise ValueError("method='data' needs labels or observations to fit")


def has_data(pde: PDE, settings: Settings) -> bool:
    return settings.labels > 0 or pde.observations is not None


class _Trainer:
    def __init__(
        self,
        pde: PDE,
        settings: Settings,
        backend: Backend,
        directory: Path | None,
        callback: Callable[[Record], object] | None,
        started: float,
    ) -> None:
        self._pde, self._settings = pde, settings
        self._directory, self._callback = directory, callback
        labels = _sampling.labels(pde, settings.labels, settings.noise, self._rng(LABELS))
        self._formulation = Formulation(pde, settings, backend, labels, self._rng(WEIGHTS))
        self._has_data = has_data(pde, settings)
        self._counts = point_counts(settings, self._has_data)
        self._is_level = (
            partial(_stopping.misfit_is_level, spread=labels.spread)
            if self._has_data
            else partial(_stopping.residual_is_level, tolerance=settings.tolerance)
        )
        self._gauge = error_gauge(pde)
        self._identity = {k: str(v) for k, v in asdict(settings).items() if k not in LIMITS}
        self._identity["set of labels"] = str(zlib.crc32(labels.values.astype("f").tobytes()))

        self._progress = Progress(self._formulation.x0)
        if directory is not None:
            directory.mkdir(parents=True, exist_ok=True)
            if (directory / "progress.npz").exists():
                self._progress = Progress.load(directory / "progress.npz", self._identity)
        self._origin = started - self._progress.seconds
        self._reported = self._saved = -math.inf
        self._misfit = self._violation = math.nan
        self._state: trsqp.State | None = None

    def run(self) -> Training:
        progress = self._progress
        self._prepare()
        status = self._reason_to_stop() or self._main_phase()
        self._report()
        self._save()
        iterations = progress.iterations if progress.phase == TRAINING else 0
        model = self._formulation.model(progress.x)
        return Training(model, status, iterations, progress.seconds, tuple(progress.history))

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, *stream])

    def _points(self, counts: tuple[int, int, int], *stream: int) -> list[np.ndarray]:
        return _sampling.collocation(self._pde, counts, self._rng(*stream))

    def _prepare(self) -> None:
        """The phases before the chosen method, or what is left of them."""
        settings, progress, problem = self._settings, self._progress, self._formulation.problem
        is_constrained = settings.method != "data"
        if progress.phase == PRETRAINING:
            points = self._points((settings.pretrain_points,) * 3, PRETRAIN_POINTS)
            self._preliminary(
                baselines.feasibility,
                partial(problem, points, products=True, data=False),
                settings.pretrain_iterations if is_constrained else 0,
                then=WARM_UP,
            )
        if progress.phase == WARM_UP:
            iterations = settings.warm_up if is_constrained and self._has_data else 0
            self._preliminary(baselines.data_fit, partial(problem, []), iterations, then=TRAINING)

    def _preliminary(
        self, method: Baseline, problem: Callable[[], Any], iterations: int, then: str
    ) -> None:
        progress = self._progress
        if (remaining := iterations - progress.iterations) > 0:
            if self._run_baseline(partial(method, iterations=remaining), problem()) != FINISHED:
                return
            self._report()
        progress.phase, progress.iterations = then, 0

    def _main_phase(self) -> str:
        settings, formulation = self._settings, self._formulation
        if settings.method == "trsqp":
            return self._fit() if self._has_data else self._solve_in_rounds()
        whole, stage = settings.max_iterations, settings.stage_iterations
        method = {
            "penalty": partial(baselines.penalty, iterations=stage),
            "augmented-lagrangian": partial(baselines.augmented_lagrangian, iterations=stage),
            "soft": partial(baselines.soft, weight=settings.weight, iterations=whole),
            "data": partial(baselines.data_fit, iterations=whole),
        }[settings.method]
        points = [] if settings.method == "data" else self._points(self._counts, POINTS)
        return self._run_baseline(method, formulation.problem(points, products=True))

    def _run_baseline(self, method: Baseline, problem: Any) -> str:
        progress = self._progress

        def watch(iterate: baselines.Iterate) -> bool:
            progress.stage, progress.multipliers = iterate.stage, np.asarray(iterate.multipliers)
            return self._advance(iterate.x, iterate.fun, iterate.constr_violation)

        start = baselines.Iterate(
            progress.x, multipliers=progress.multipliers, stage=progress.stage
        )
        if method(problem, start, callback=watch).stopped:
            return self._reason_to_stop()
        return FINISHED

    def _fit(self) -> str:
        """trSQP on the labels, under the constraints at one fixed set of points."""
        settings, progress = self._settings, self._progress
        problem = self._formulation.problem(self._points(self._counts, POINTS))
        options = trsqp.Options(
            hessian=settings.hessian,
            memory=settings.memory,
            initial_radius=FIRST_RADIUS,
            max_iterations=settings.max_iterations,
        )
        solver = trsqp.Solver(problem, options=options)
        if self._directory is not None and progress.iterations:
            state = solver.load(self._directory / "solver.npz")
            progress.x, progress.iterations = state.x, state.nit
        else:
            state = solver.init(progress.x)

        def watch(state: trsqp.State) -> bool:
            self._state = state
            return self._advance(state.x, state.fun, state.constr_violation)

        return self._status_of(solver.run(state, callback=watch))

    def _solve_in_rounds(self) -> str:
        """Without data there is only c = 0 to solve. On fixed points the network would cheat, by
        jumping in the gaps between them, so each round draws new ones."""
        progress = self._progress

        def watch(state: trsqp.State) -> bool:
            progress.radius = state.record.radius
            return self._advance(state.x, state.fun, state.constr_violation)

        while True:
            points = self._points(self._counts, POINTS, progress.iterations)
            options = trsqp.Options(
                hessian="identity",
                max_iterations=ROUND,
                initial_radius=progress.radius or FIRST_RADIUS,
                feasibility_tol=self._settings.tolerance,
            )
            problem = self._formulation.problem(points)
            result = trsqp.solve(problem, progress.x, options=options, callback=watch)
            self._violation = result.constr_violation
            if result.nit == 0:
                return self._status_of(result)
            progress.looks.append(result.history[0].constr_violation)
            if reason := self._reason_to_stop():
                return reason

    def _status_of(self, result: trsqp.Result) -> str:
        if result.status is trsqp.Status.CALLBACK:
            return self._reason_to_stop()
        return result.status.name.lower().replace("_", " ")

    def _advance(self, x: np.ndarray, objective: float, violation: float) -> bool:
        """Take note of one iteration, and say whether to stop."""
        progress = self._progress
        progress.x, progress.iterations = x, progress.iterations + 1
        progress.seconds = time.perf_counter() - self._origin
        self._misfit, self._violation = self._formulation.misfit(objective), violation
        is_fitting = self._has_data and progress.phase == TRAINING
        if is_fitting and progress.iterations % _stopping.INTERVAL == 0:
            progress.looks.append(self._misfit)
        if progress.seconds >= self._reported + REPORT_SECONDS:
            self._report()
        if progress.seconds >= self._saved + CHECKPOINT_SECONDS:
            self._save()
        return bool(self._reason_to_stop())

    def _reason_to_stop(self) -> str:
        """Empty if there is none."""
        settings, progress = self._settings, self._progress
        if settings.early_stop and self._is_level(progress.looks):
            return "levelled off"
        if progress.seconds >= settings.time_limit:
            return "time limit"
        if progress.phase == TRAINING and progress.iterations >= settings.max_iterations:
            return "iteration limit"
        return ""

    def _report(self) -> None:
        progress = self._progress
        error = self._gauge(self._formulation.model(progress.x))
        record = Record(
            progress.seconds,
            progress.phase,
            progress.iterations,
            self._misfit,
            self._violation,
            error,
        )
        progress.history.append(record)
        self._reported = progress.seconds
        if self._callback is not None:
            self._callback(record)

    def _save(self) -> None:
        if self._directory is None:
            return
        # In this order, a kill between the two leaves the solver ahead, which is harmless.
        if self._state is not None:
            self._state.save(self._directory / "solver.npz")
        self._progress.save(self._directory / "progress.npz", self._identity)
        self._saved = self._progress.seconds
