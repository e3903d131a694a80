"""What happens after every iteration of every method: reports, checkpoints and the limits."""

import math
import time
import zlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

import trsqp
from trsqp_pinn._network.errors import error_gauge
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._settings import LIMITS, RAW_TOLERANCE, Settings, is_relaxed
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.sampling import Labels
from trsqp_pinn._training import stopping
from trsqp_pinn._training.progress import PROGRESS_FILE, TRAINING, Progress, Record, stored_identity

REPORT_SECONDS = 0.5
CHECKPOINT_SECONDS = 2.0
SOLVER_FILE = "solver.npz"
SCALES = "set of scales"  # in the identity of a checkpoint, since format 3


class Monitor:
    def __init__(
        self,
        pde: PDE,
        settings: Settings,
        formulation: Formulation,
        labels: Labels,
        directory: Path | None,
        callback: Callable[[Record], object] | None,
        started: float,
    ) -> None:
        self._settings, self._formulation, self._gauge = settings, formulation, error_gauge(pde)
        self._directory, self._callback = directory, callback
        self._spread = labels.spread if labels.values.size else None
        self._identity = {k: str(v) for k, v in asdict(settings).items() if k not in LIMITS}
        self._identity["set of labels"] = str(zlib.crc32(labels.values.astype("f").tobytes()))
        self._identity[SCALES] = " ".join(f"{v:.4e}" for v in np.concatenate(formulation.scales))

        self.progress = Progress(formulation.x0)
        if directory is not None:
            directory.mkdir(parents=True, exist_ok=True)
            if (stored := stored_identity(directory)) is not None:
                self.progress = Progress.load(directory / PROGRESS_FILE, self._identity)
                self._identity = stored  # one of an earlier format must go on saying so
                if self.progress.x.size != formulation.x0.size:
                    raise ValueError(f"{directory} belongs to a training with another network")
        self._origin = started - self.progress.seconds
        self._reported = self._saved = -math.inf
        self.reserve = 0.0  # seconds that the method needs to finish
        self._state: trsqp.State | None = None

    def solver_state(self, solver: trsqp.Solver) -> trsqp.State:
        """The state that was saved, or else the first."""
        progress = self.progress
        if self._directory is None or not progress.iterations:
            return solver.init(progress.x)
        state = solver.load(self._directory / SOLVER_FILE)
        progress.x, progress.iterations = state.x, state.nit
        return state

    def after_solver_step(self, state: trsqp.State) -> bool:
        self._state = state
        return self.after_step(state.x, self._formulation.misfit(state.fun), state.constr_violation)

    def after_step(self, x: np.ndarray, misfit: float, violation: float) -> bool:
        """Take note of one iteration, and say whether to stop."""
        progress = self.progress
        progress.x, progress.iterations = x, progress.iterations + 1
        progress.misfit, progress.violation = misfit, violation
        progress.seconds = time.perf_counter() - self._origin
        is_fitting = self._spread is not None and not is_relaxed(self._settings)
        if (
            is_fitting
            and progress.phase == TRAINING
            and progress.iterations % stopping.INTERVAL == 0
        ):
            progress.looks.append(progress.misfit)
        if progress.seconds >= self._reported + REPORT_SECONDS:
            self.report()
        if progress.seconds >= self._saved + CHECKPOINT_SECONDS:
            self.save()
        return bool(self.reason_to_stop())

    def reason_to_stop(self) -> str:
        """Empty if there is none."""
        settings, progress = self._settings, self.progress
        if is_relaxed(settings):
            is_level = False  # that method judges for itself, on its fresh points
        elif self._spread is None:
            is_level = stopping.residual_is_level(
                progress.looks, settings.tolerance or RAW_TOLERANCE
            )
        else:
            is_level = stopping.misfit_is_level(progress.looks, self._spread)
        if is_level and settings.early_stop:
            return "levelled off"
        if progress.seconds >= settings.time_limit - min(self.reserve, settings.time_limit / 4):
            return "time limit"
        if progress.phase == TRAINING and progress.iterations >= settings.max_iterations:
            return "iteration limit"
        return ""

    def report(self) -> None:
        now = self.progress
        self._reported = now.seconds = time.perf_counter() - self._origin
        error = self._gauge(self._formulation.model(now.x))
        record = Record(now.seconds, now.phase, now.iterations, now.misfit, now.violation, error)
        now.history.append(record)
        if self._callback is not None:
            self._callback(record)

    def save(self) -> None:
        if self._directory is None:
            return
        # In this order, a kill between the two leaves the solver ahead, which is harmless.
        if self._state is not None:
            self._state.save(self._directory / SOLVER_FILE)
        self.progress.save(self._directory / PROGRESS_FILE, self._identity)
        self._saved = self.progress.seconds
