"""Many runs through joblib, on local cores or a Dask cluster.

Workers send their metrics back and only this process writes, so no shared disk is needed.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import joblib

from trsqp_pinn._files import read_json, write_json
from trsqp_pinn._runs.catalogue import Job
from trsqp_pinn._runs.directory import measure

Outcome: TypeAlias = dict[str, Any]  # a run's metrics, or {"failure": why}
Attempt: TypeAlias = Callable[[Path, Job], tuple[Path, Outcome]]

CONNECT_SECONDS = 10


def run_all(
    jobs: Sequence[Job],
    directory: Path,
    *,
    workers: int = -1,
    scheduler: str | None = None,
    report: Callable[[Job, Outcome, int], object],
) -> list[Outcome]:
    """The outcome of each job. Those stored in `directory` are not run again.

    `report` receives each new outcome, and the number of runs still to come.
    """
    paths = [directory / _file_name(job) for job in jobs]  # raises for a bad setting, up front
    directory.mkdir(parents=True, exist_ok=True)
    outcomes = {path: read_json(path) for path in paths if path.exists()}
    waiting = {path: job for path, job in zip(paths, jobs, strict=True) if path not in outcomes}

    def finish(path: Path, outcome: Outcome) -> None:
        if "failure" not in outcome:
            write_json(path, outcome)
        outcomes[path] = outcome
        report(waiting.pop(path), outcome, len(waiting))

    def dispatch(attempt: Attempt, chosen: list[Path]) -> None:
        parallel = joblib.Parallel(workers, batch_size=1, return_as="generator_unordered")
        for done in parallel([joblib.delayed(attempt)(path, waiting[path]) for path in chosen]):
            finish(*done)

    if waiting:
        with _cluster(scheduler) as (attempt, deaths):
            try:
                dispatch(attempt, list(waiting))
            except deaths:
                # A worker that dies takes the whole pool along. One at a time, the culprit shows.
                for path in list(waiting):
                    try:
                        dispatch(attempt, [path])
                    except deaths as death:
                        finish(path, {"failure": f"its worker died ({type(death).__name__})"})
    return [outcomes[path] for path in paths]


def _file_name(job: Job) -> str:
    description = job.resolve()[2]
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()
    return f"{description['problem']}-{description['settings']['method']}-{digest[:12]}.json"


@contextmanager
def _cluster(scheduler: str | None) -> Iterator[tuple[Attempt, type[Exception]]]:
    """Points joblib at the workers. Gives their task, and the exception for the death of one."""
    if scheduler is None:
        yield _attempt, BrokenExecutor
        return
    from distributed import Client, KilledWorker

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    with client, joblib.parallel_config(backend="dask"):
        if sum(client.nthreads().values()) == 1:  # joblib would then do the work in this process
            yield lambda *task: client.submit(_attempt, *task, pure=False).result(), KilledWorker
        else:
            yield _attempt, KilledWorker


def _attempt(path: Path, job: Job) -> tuple[Path, Outcome]:
    try:
        return path, measure(job)
    except Exception as error:
        return path, {"failure": f"{type(error).__name__}: {error}"}
