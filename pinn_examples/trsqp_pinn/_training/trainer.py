"""The phases of a training: pretraining, the warm-up, then the chosen method."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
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
from trsqp_pinn._network.own import OwnNetwork
from trsqp_pinn._settings import (
    RAW_TOLERANCE,
    Settings,
    as_begun,
    is_relaxed,
    point_counts,
    warm_up_iterations,
)
from trsqp_pinn._statement import sampling
from trsqp_pinn._statement.observations import SIGMA
from trsqp_pinn._statement.pde import PDE, local_conditions, unknown_bounds
from trsqp_pinn._training.monitor import SCALES, Monitor
from trsqp_pinn._training.progress import PRETRAINING, TRAINING, WARM_UP, Record, stored_identity
from trsqp_pinn._training.relaxed import Relaxed
from trsqp_pinn._training.targets import Targets
from trsqp_pinn._training.verdict import Verdict, fresh_residuals

ROUND = 10  # trSQP iterations on one set of points, where there are no data
FIRST_RADIUS = 1.0  # as in the paper; a longer first step can saturate the network
FINISHED = "finished"
DEFAULTS = Settings()
WEIGHTS, LABELS, POINTS, PRETRAIN_POINTS, TEST_POINTS = range(5)  # independent random streams

Baseline = Callable[..., baselines.Iterate]


@dataclass(frozen=True)
class Training:
    """The outcome of `train`.

    Attributes:
        status: "success" (the residuals at fresh points and the error estimate are small, and any
            data are fitted), "levelled off", "time limit", "iteration limit", "finished" (a
            baseline ran its course), "overfitted" (the PDE holds only at the points that it was
            trained on), "poor fit" (it holds, but does not explain the data), or a failure such
            as "stalled".
        iterations: Of the main phase.
        residual: The largest, of the equation and its conditions, at points that no step has seen.
            Under relaxed constraints it is relative to their terms. Only they give what follows.
        residuals: For each equation and condition by name, the residual that nine in ten of those
            points stay below, relative to its own terms.
        error_estimate: Of the fields' L2 error, each relative to its spread about its mean.
        standard_errors: Of the unknowns, where there are data. It is infinite for one that they do
            not determine.
    """

    model: Model
    status: str
    iterations: int
    seconds: float
    history: tuple[Record, ...] = field(repr=False)
    residual: float = field(default=math.nan, kw_only=True)
    residuals: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    error_estimate: float = field(default=math.nan, kw_only=True)
    standard_errors: Mapping[str, float] = field(default_factory=dict, kw_only=True)


def train(
    pde: PDE,
    settings: Settings = DEFAULTS,
    *,
    start: Model | None = None,
    network: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Record], object] | None = None,
) -> Training:
    """Fit a network to `pde`.

    Args:
        start: A model to begin with, with its layers and what it has learned of the unknowns.
        network: A `torch.nn.Module`, which is trained in place, or a JAX pytree that can be called,
            such as an Equinox or NNX model. It maps a point's coordinates to the fields.
        checkpoint: A directory in which progress is kept, and from which it is taken up.
        callback: Receives a `Record` about twice a second.
    """
    if start is not None:
        _check_start(pde, start, network)
        network = start.network
    started = time.perf_counter()
    directory = None if checkpoint is None else Path(checkpoint)
    settings = as_begun(settings, stored := stored_identity(directory))
    check(pde, settings, network)
    labels = sampling.labels(pde, settings.labels, settings.noise, _rng(settings, LABELS))
    # But for the large factorisations of many constraints, BLAS threads only take cores from the
    # backend while they spin: on two cores an L-BFGS iteration took three times as long.
    has_many = is_relaxed(settings) or not has_data(pde, settings)
    threads = None if settings.method == "trsqp" and has_many else 1
    with blas_threads(threads), use_backend(settings.backend) as backend:
        formulation = Formulation(
            pde,
            settings,
            backend,
            labels,
            _rng(settings, WEIGHTS),
            start=start,
            network=network,
            is_scaled=stored is None or SCALES in stored,
        )
        monitor = Monitor(pde, settings, formulation, labels, directory, callback, started)
        targets = Targets(pde, formulation, labels, backend)
        training, doubts = _Trainer(pde, settings, formulation, targets, monitor).run()
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return training


def check(pde: PDE, settings: Settings, network: Any = None) -> None:
    needs = {
        "an objective": pde.objective is not None,
        "inequalities": pde.inequalities is not None,
        "an Integral": len(local_conditions(pde)) < len(pde.conditions),
        "bounds on an unknown": np.isfinite(unknown_bounds(pde)).any(),
        "standard deviations": isinstance(pde.observations, Mapping)
        and any(name.endswith(SIGMA) for name in pde.observations),
        "your own network": network is not None,
    }
    is_plain = is_relaxed(settings) and not settings.pretrain_iterations and not settings.warm_up
    if not is_plain and (needed := [what for what, is_used in needs.items() if is_used]):
        raise ValueError(
            f"only method='trsqp' with constraints='relaxed', and with no pretraining or warm-up, "
            f"takes {needed[0]}"
        )
    if settings.labels and pde.solution is None:
        raise ValueError(f"labels={settings.labels} needs a PDE with a solution to draw them from")
    if is_relaxed(settings) and settings.points and not any(sampling.numbers(pde, settings.points)):
        raise ValueError(f"points={settings.points} leaves this PDE without any")
    if settings.method == "data" and not has_data(pde, settings):
        raise ValueError("method='data' needs labels or observations to fit")


def _check_start(pde: PDE, start: Model, network: Any) -> None:
    if not isinstance(start, Model):
        raise TypeError(f"start is a {type(start).__name__}; give a Model, such as training.model")
    if network is not None:
        raise ValueError("give start or network, not both: a model brings its own network")
    if ([*start.domain], [*start.fields]) != ([*pde.domain], [*pde.fields]):
        raise ValueError(
            f"start has the axes {[*start.domain]} and the fields {[*start.fields]}; "
            f"the PDE has {[*pde.domain]} and {[*pde.fields]}"
        )


def has_data(pde: PDE, settings: Settings) -> bool:
    return settings.labels > 0 or pde.observations is not None


def _rng(settings: Settings, *stream: int) -> np.random.Generator:
    return np.random.default_rng([settings.seed, *stream])


class _Trainer:
    def __init__(
        self,
        pde: PDE,
        settings: Settings,
        formulation: Formulation,
        targets: Targets,
        monitor: Monitor,
    ) -> None:
        rng = partial(_rng, settings, POINTS)
        self._relaxed = Relaxed(pde, settings, formulation, targets, monitor, rng)
        self._tolerance = settings.tolerance or RAW_TOLERANCE  # but for relaxed constraints
        self._pde, self._settings, self._formulation = pde, settings, formulation
        self._monitor, self._progress = monitor, monitor.progress
        self._has_data = has_data(pde, settings)
        self._counts = point_counts(settings, self._has_data)

    def run(self) -> tuple[Training, list[str]]:
        """The outcome, and what the user must be warned of."""
        monitor, progress, network = self._monitor, self._progress, self._formulation.network
        self._prepare()
        status, module = monitor.reason_to_stop() or self._main_phase(), None
        monitor.save()  # before the closing steps, which a run that goes on has no use for
        if is_relaxed(self._settings) and status not in ("success", "non finite"):
            self._relaxed.close()
        if isinstance(network, OwnNetwork):
            module, rounded = network.trained(progress.x[: network.start.size])
            progress.x = np.concatenate([rounded, progress.x[rounded.size :]])
        if is_relaxed(self._settings):
            verdict = self._relaxed.verdict()
            status = self._relaxed.status(verdict, status)
        else:
            verdict = Verdict(self._fresh_residual())
            if status == "success" and not verdict.largest <= self._tolerance:
                status = "overfitted"
        monitor.report()
        training = Training(
            self._formulation.model(progress.x, module),
            status,
            progress.iterations if progress.phase == TRAINING else 0,
            progress.seconds,
            tuple(progress.history),
            residual=verdict.largest,
            residuals=verdict.residuals,
            error_estimate=verdict.estimate.total,
            standard_errors=verdict.standard_errors(self._pde),
        )
        return training, verdict.doubts(self._pde, training.model.unknowns)

    def _fresh_residual(self) -> float:
        rng = _rng(self._settings, TEST_POINTS, self._progress.iterations)
        found = fresh_residuals(self._pde, self._formulation, self._progress.x, rng)
        return float(np.max([abs(values).max() for values in found]))

    def _passes_test(self) -> bool:
        return self._fresh_residual() <= self._tolerance

    def _points(self, counts: tuple[int, int, int], *stream: int) -> list[np.ndarray]:
        return sampling.collocation(
            self._pde, counts, sampling.scrambled(_rng(self._settings, *stream))
        )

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
            iterations = warm_up_iterations(settings) if is_constrained and self._has_data else 0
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
        if is_relaxed(settings):
            return self._relaxed.run()
        if settings.method == "trsqp":
            return self._fit() if self._has_data else self._solve_in_rounds()
        whole, stage = settings.max_iterations, settings.stage_iterations
        baseline = {
            "penalty": partial(baselines.penalty, iterations=stage),
            "augmented-lagrangian": partial(baselines.augmented_lagrangian, iterations=stage),
            "soft": partial(baselines.soft, weight=settings.weight, iterations=whole),
            "data": partial(baselines.data_fit, iterations=whole),
        }[settings.method]
        points = [] if settings.method == "data" else self._points(self._counts, POINTS)
        return self._run_baseline(baseline, formulation.problem(points, products=True))

    def _run_baseline(self, method: Baseline, problem: Any) -> str:
        progress = self._progress

        def watch(iterate: baselines.Iterate) -> bool:
            progress.stage, progress.multipliers = iterate.stage, np.asarray(iterate.multipliers)
            misfit = self._formulation.misfit(iterate.fun)
            return self._monitor.after_step(iterate.x, misfit, iterate.constr_violation)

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
            return self._monitor.after_step(state.x, math.nan, state.constr_violation)

        tolerance = self._tolerance
        while True:
            points = self._points(self._counts, POINTS, progress.iterations)
            options = trsqp.Options(
                hessian="identity",
                max_iterations=ROUND,
                initial_radius=progress.radius or FIRST_RADIUS,
                feasibility_tol=tolerance,
            )
            problem = self._formulation.problem(points)
            result = trsqp.solve(problem, progress.x, options=options, callback=watch)
            progress.violation = result.constr_violation
            if result.constr_violation <= tolerance and self._passes_test():
                return "success"
            if result.nit == 0:
                if not (result.success and result.constr_violation):
                    return self._status_of(result)
                tolerance = result.constr_violation / 2  # the test's many points find more
            if result.status in (trsqp.Status.STALLED, trsqp.Status.INFEASIBLE):
                progress.radius = None  # it has collapsed, which says nothing of the next points
            progress.looks.append(result.history[0].constr_violation)
            if reason := self._monitor.reason_to_stop():
                return reason

    def _status_of(self, result: trsqp.Result) -> str:
        if result.status is trsqp.Status.CALLBACK:
            return self._monitor.reason_to_stop()
        return result.status.name.lower().replace("_", " ")
