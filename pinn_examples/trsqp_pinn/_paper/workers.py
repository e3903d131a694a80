"""Many runs, in local processes or on a Dask cluster. A worker that dies costs only its own run.

Workers send their metrics back and only this process writes, so no shared disk is needed.
"""

import hashlib
import json
import math
import os
import time
from asyncio import CancelledError
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeAlias

from joblib.externals import loky

from trsqp_pinn._files import read_json, write_json
from trsqp_pinn._runs.catalogue import Job
from trsqp_pinn._runs.directory import measure
from trsqp_pinn._settings import FORMAT_1

Outcome: TypeAlias = dict[str, Any]  # a run's metrics, or {"failure": why}
Outcomes: TypeAlias = Generator[tuple[Path, Outcome], None, None]  # as they finish

CONNECT_SECONDS = 10
DESERTED_SECONDS = 60  # for which a cluster that has lost all its workers may look for new ones
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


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
    if waiting:
        runs = _locally(waiting, workers) if scheduler is None else _on_cluster(waiting, scheduler)
        with closing(runs):
            for done, (path, outcome) in enumerate(runs, 1):
                if "failure" not in outcome:
                    write_json(path, outcome)
                outcomes[path] = outcome
                report(waiting[path], outcome, len(waiting) - done)
    return [outcomes[path] for path in paths]


def _file_name(job: Job) -> str:
    description = job.resolve()[2]
    for name in ("constraints", "first_layer"):  # so that runs stored in format 1 keep their names
        if description["settings"][name] == FORMAT_1[name]:
            del description["settings"][name]
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()
    return f"{description['problem']}-{description['settings']['method']}-{digest[:12]}.json"


def _locally(jobs: Mapping[Path, Job], workers: int) -> Outcomes:
    """Each process is a pool of its own, since a death breaks the whole of a pool."""
    cores, queue = loky.cpu_count(), list(jobs)
    workers = min(cores if workers < 0 else workers, len(queue))
    limits = {name: os.environ.get(name, str(max(1, cores // workers))) for name in THREAD_LIMITS}
    idle: list[Any] = []
    running: dict[Future[Outcome], tuple[Path, Any]] = {}
    try:
        while queue or running:
            while queue and len(running) < workers:
                pool = idle.pop() if idle else loky.ProcessPoolExecutor(1, env=limits)
                with suppress(BrokenExecutor):  # it died while idle, and the next takes its place
                    future = pool.submit(_attempt, jobs[queue[0]])
                    running[future] = queue.pop(0), pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                path, pool = running.pop(future)
                if death := future.exception():
                    pool.shutdown(kill_workers=True)
                else:
                    idle.append(pool)
                yield path, _died(death) if death else future.result()
    finally:
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(kill_workers=True)


def _on_cluster(jobs: Mapping[Path, Job], scheduler: str) -> Outcomes:
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        suspects = []
        for path, found in _submitted(client, jobs):
            if isinstance(found, BaseException):
                suspects.append(path)
            else:
                yield path, found
        # A worker that dies takes its other threads' runs along. One at a time, the culprit shows.
        for suspect in suspects:
            for path, found in _submitted(client, {suspect: jobs[suspect]}):
                yield path, _died(found) if isinstance(found, BaseException) else found


def _submitted(
    client: Any, jobs: Mapping[Path, Job]
) -> Iterator[tuple[Path, Outcome | BaseException]]:
    import distributed

    running = {client.submit(_attempt, job, pure=False): path for path, job in jobs.items()}
    deadline = math.inf  # a new cluster may take any time to get its first worker
    while running:
        if client.status != "running":
            raise ConnectionError("the Dask scheduler is gone; the same command runs what is left")
        if client.nthreads():
            deadline = time.monotonic() + DESERTED_SECONDS
        elif time.monotonic() > deadline:
            raise ConnectionError("all Dask workers are gone; the same command runs what is left")
        with suppress(TimeoutError, CancelledError):
            distributed.wait(list(running), timeout=1, return_when=FIRST_COMPLETED)
        for future in [future for future in running if future.done()]:
            try:
                found = future.result()
            except (Exception, CancelledError) as death:
                found = death
            yield running.pop(future), found


def _died(death: BaseException) -> Outcome:
    return {"failure": f"its worker died ({type(death).__name__})"}


def _attempt(job: Job) -> Outcome:
    try:
        return measure(job)
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}"}
