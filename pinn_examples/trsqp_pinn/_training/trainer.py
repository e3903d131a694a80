"""The phases of a training: pretraining, the warm-up, then the chosen method."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import trsqp
from trsqp_pinn import baselines
from trsqp_pinn._backend import blas_threads, use_backend
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._network.model import Model
from trsqp_pinn._settings import Settings, point_counts
from trsqp_pinn._statement import sampling
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._training.monitor import Monitor
from trsqp_pinn._training.progress import PRETRAINING, TRAINING, WARM_UP, Record

ROUND = 10  # trSQP iterations on one set of points, where there are no data
FIRST_RADIUS = 1.0  # as in the paper; a longer first step can saturate the network
FINISHED = "finished"
DEFAULTS = Settings()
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
    directory = None if checkpoint is None else Path(checkpoint)
    labels = sampling.labels(pde, settings.labels, settings.noise, _rng(settings, LABELS))
    # But for the large factorisations of trSQP without data, BLAS threads only take cores from
    # the backend while they spin: on two cores an L-BFGS iteration took three times as long.
    threads = None if settings.method == "trsqp" and not has_data(pde, settings) else 1
    with blas_threads(threads), use_backend(settings.backend) as backend:
        formulation = Formulation(pde, settings, backend, labels, _rng(settings, WEIGHTS))
        monitor = Monitor(pde, settings, formulation, labels, directory, callback, started)
        return _Trainer(pde, settings, formulation, monitor).run()


def check(pde: PDE, settings: Settings) -> None:
    if settings.labels and pde.solution is None:
        raise ValueError(f"labels={settings.labels} needs a PDE with a solution to draw them from")
    if settings.method == "data" and not has_data(pde, settings):
        raise ValueError("method='data' needs labels or observations to fit")


def has_data(pde: PDE, settings: Settings) -> bool:
    return settings.labels > 0 or pde.observations is not None


def _rng(settings: Settings, *stream: int) -> np.random.Generator:
    return np.random.default_rng([settings.seed, *stream])


class _Trainer:
    def __init__(
        self, pde: PDE, settings: Settings, formulation: Formulation, monitor: Monitor
    ) -> None:
        self._pde, self._settings, self._formulation = pde, settings, formulation
        self._monitor, self._progress = monitor, monitor.progress
        self._has_data = has_data(pde, settings)
        self._counts = point_counts(settings, self._has_data)

    def run(self) -> Training:
        monitor, progress = self._monitor, self._progress
        self._prepare()
        status = monitor.reason_to_stop() or self._main_phase()
        monitor.report()
        monitor.save()
        iterations = progress.iterations if progress.phase == TRAINING else 0
        model = self._formulation.model(progress.x)
        return Training(model, status, iterations, progress.seconds, tuple(progress.history))

    def _points(self, counts: tuple[int, int, int], *stream: int) -> list[np.ndarray]:
        return sampling.collocation(self._pde, counts, _rng(self._settings, *stream))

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
            self._monitor.report()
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
            return self._monitor.after_step(iterate.x, iterate.fun, iterate.constr_violation)

        start = baselines.Iterate(
            progress.x, multipliers=progress.multipliers, stage=progress.stage
        )
        if method(problem, start, callback=watch).stopped:
            return self._monitor.reason_to_stop()
        return FINISHED

    def _fit(self) -> str:
        """trSQP on the labels, under the constraints at one fixed set of points."""
        settings, monitor = self._settings, self._monitor
        problem = self._formulation.problem(self._points(self._counts, POINTS))
        options = trsqp.Options(
            hessian=settings.hessian,
            memory=settings.memory,
            initial_radius=FIRST_RADIUS,
            max_iterations=settings.max_iterations,
        )
        solver = trsqp.Solver(problem, options=options)
        state = monitor.solver_state(solver)
        return self._status_of(solver.run(state, callback=monitor.after_solver_step))

    def _solve_in_rounds(self) -> str:
        """Without data there is only c = 0 to solve. On fixed points the network would cheat, by
        jumping in the gaps between them, so each round draws new ones."""
        progress = self._progress

        def watch(state: trsqp.State) -> bool:
            progress.radius = state.record.radius
            return self._monitor.after_step(state.x, state.fun, state.constr_violation)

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
            progress.violation = result.constr_violation
            if result.nit == 0:
                return self._status_of(result)
            if result.status in (trsqp.Status.STALLED, trsqp.Status.INFEASIBLE):
                progress.radius = None  # it has collapsed, which says nothing of the next points
            progress.looks.append(result.history[0].constr_violation)
            if reason := self._monitor.reason_to_stop():
                return reason

    def _status_of(self, result: trsqp.Result) -> str:
        if result.status is trsqp.Status.CALLBACK:
            return self._monitor.reason_to_stop()
        return result.status.name.lower().replace("_", " ")
