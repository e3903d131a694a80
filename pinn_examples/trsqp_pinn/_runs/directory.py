"""One run and its directory: start or resume it, judge it, and write what it found."""

import math
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from trsqp_pinn._files import VERSION, read_json, replacing, write_json
from trsqp_pinn._network.errors import errors, grid, on_grid
from trsqp_pinn._runs.catalogue import Job
from trsqp_pinn._runs.figures import draw_run
from trsqp_pinn._settings import LIMITS, RAW_TOLERANCE, Settings, is_relaxed
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.shapes import Shape
from trsqp_pinn._training.progress import PROGRESS_FILE, Record
from trsqp_pinn._training.trainer import Training, train

METRICS, SOLUTION, WEIGHTS, FIGURE = "metrics.json", "solution.npz", "weights.npz", "figure.png"
CHECKPOINT, MARKER = "checkpoint", "run.json"
RESULTS = (METRICS, SOLUTION, WEIGHTS, FIGURE)


def run(
    job: Job,
    out: Path,
    *,
    overwrite: bool = False,
    callback: Callable[[Record], object] | None = None,
) -> dict[str, Any]:
    """The metrics. They are written last, so a directory that has them holds a finished run."""
    pde, settings, description = job.resolve()
    if out.exists() and not out.is_dir():
        raise FileExistsError(f"{out} is a file; choose a directory for --out")
    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / ".lock").acquire(blocking=False)
    except Timeout:
        raise FileExistsError(f"another run is writing to {out}; choose another --out") from None
    with lock:
        _claim(out, description, overwrite)
        training = train(pde, settings, checkpoint=out / CHECKPOINT, callback=callback)
        training.model.save(out / WEIGHTS)
        axes, predicted, reference = _evaluate(pde, training)
        arrays: dict[str, Any] = axes | dict(zip(pde.fields, predicted, strict=True))
        with replacing(out / SOLUTION) as scratch:
            np.savez(scratch, format_version=VERSION, **arrays)
        figure = draw_run(
            title(description),
            axes,
            pde.fields,
            predicted,
            reference,
            training,
            is_shape=isinstance(pde.domain, Shape),
        )
        with replacing(out / FIGURE) as scratch:
            figure.savefig(scratch)
        metrics = description | _metrics(training, predicted, reference)
        write_json(out / METRICS, metrics)
        shutil.rmtree(out / CHECKPOINT)
    return metrics


def measure(job: Job) -> dict[str, Any]:
    """The metrics of a run that writes nothing."""
    pde, settings, description = job.resolve()
    training = train(pde, settings)
    return description | _metrics(training, *_evaluate(pde, training)[1:])


def as_begun(job: Job, out: Path) -> Job:
    """The job that goes on with an unfinished run, which keeps the defaults that it began with."""
    marker = out / CHECKPOINT / MARKER
    if not (is_resumable(out) and marker.exists()):
        return job
    begun, earlier = read_json(marker)["settings"], dict[str, Any]()
    if "constraints" not in begun:  # format 1
        earlier["constraints"] = "exact"
    elif is_relaxed(Settings(**begun)) and begun["tolerance"] == RAW_TOLERANCE:  # as in format 2
        earlier["tolerance"] = RAW_TOLERANCE
    return replace(job, settings=earlier | dict(job.settings))


def is_resumable(out: Path) -> bool:
    return (out / CHECKPOINT / PROGRESS_FILE).exists()


def title(description: dict[str, Any]) -> str:
    coefficients = [f"{name} {value:g}" for name, value in description["coefficients"].items()]
    return ", ".join([description["problem"], *coefficients])


def _claim(out: Path, description: dict[str, Any], overwrite: bool) -> None:
    """Leave the directory either empty of results, or with a checkpoint of this very run."""
    checkpoint, cure = out / CHECKPOINT, "choose another --out, or add --overwrite"
    marker = checkpoint / MARKER
    if checkpoint.exists() and not marker.exists() and any(checkpoint.glob("[!.]*")):
        raise FileExistsError(f"{checkpoint} was not written by trsqp-pinn; choose another --out")
    if overwrite:
        for name in RESULTS:
            (out / name).unlink(missing_ok=True)
        shutil.rmtree(checkpoint, ignore_errors=True)
    elif (out / METRICS).exists():
        raise FileExistsError(f"{out} holds a finished run; {cure}")
    elif is_resumable(out):
        if changes := _changes(read_json(marker), description):
            raise FileExistsError(f"{out} holds an unfinished run with {changes}; {cure}")
        return  # the marker stays as the run began
    elif present := [name for name in RESULTS if (out / name).exists()]:
        raise FileExistsError(f"{out} already has {present[0]}; {cure}")
    checkpoint.mkdir(exist_ok=True)
    write_json(marker, description)


def _changes(earlier: dict[str, Any], now: dict[str, Any]) -> str:
    added = {"constraints": "exact", "first_layer": "tanh"}  # since format 1
    before, after = (
        {
            "problem": d["problem"],
            "source": d["source"],
            **d["coefficients"],
            **added,
            **d["settings"],
        }
        for d in (earlier, now)
    )
    changed = [name for name in before if name not in LIMITS and before[name] != after.get(name)]
    shown = ["problem"] if "problem" in changed else changed
    return ", ".join("other source" if k == "source" else f"{k}={before[k]}" for k in shown)


def _evaluate(
    pde: PDE, training: Training
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray | None]:
    reference = None if pde.solution is None else on_grid(pde.solution, pde)
    return grid(pde), on_grid(training.model, pde), reference


def _metrics(
    training: Training, predicted: np.ndarray, reference: np.ndarray | None
) -> dict[str, Any]:
    absolute, relative = (math.nan,) * 2 if reference is None else errors(predicted, reference)
    last = training.history[-1]
    columns = zip(Record._fields, zip(*training.history, strict=True), strict=True)
    return {
        "relative_error": _finite(relative),
        "absolute_error": _finite(absolute),
        "status": training.status,
        "seconds": training.seconds,
        "iterations": training.iterations,
        "misfit": _finite(last.misfit),
        "violation": _finite(last.violation),
        "fresh_residual": _finite(training.residual),
        "residuals": {name: _finite(value) for name, value in training.residuals.items()},
        "error_estimate": _finite(training.error_estimate),
        "unknowns": dict(training.model.unknowns),
        "standard_errors": {k: _finite(value) for k, value in training.standard_errors.items()},
        "history": {name: [_finite(value) for value in column] for name, column in columns},
    }


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
