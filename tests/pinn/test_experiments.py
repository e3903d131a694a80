import csv
import os
import socket

import dask
import pytest
from distributed import LocalCluster
from matplotlib.image import imread

from trsqp_pinn._command.app import execute
from trsqp_pinn._paper import workers
from trsqp_pinn._paper.experiments import EXPERIMENTS
from trsqp_pinn._paper.report import Study
from trsqp_pinn._runs.catalogue import Job

QUICK = "--problems transport --methods data --max-iterations 3"


def rows(out):
    with (out / "runs.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_has_distinct_valid_runs(name):
    jobs = Study.narrowed(EXPERIMENTS[name], [0], {}).jobs()
    files = {workers._file_name(job) for job in jobs.values()}
    assert len(files) == len(jobs)


def test_a_failure_loses_no_other_run_and_a_rerun_skips_the_finished(tmp_path, monkeypatch, capsys):
    line = f"experiment width {QUICK} --values 2,3 --jobs 1 --out {tmp_path}".split()
    measure = workers.measure

    def attempt(job):
        with (tmp_path / "attempts").open("a") as log:
            is_first = not log.tell()
            log.write(str(job.settings["width"]))
        return {"failure": "MemoryError: no room"} if is_first else measure(job)

    monkeypatch.setattr(workers, "_attempt", attempt)
    assert execute(line) == 1
    assert [row["failure"] for row in rows(tmp_path)] == ["MemoryError: no room", ""]
    assert "| transport | width 2 | failed |" in capsys.readouterr().out

    assert execute(line) == 0
    assert (tmp_path / "attempts").read_text() == "232"
    table = (tmp_path / "table.md").read_text()
    assert all(f"{float(row['relative_error']):.1e}" in table for row in rows(tmp_path))
    assert imread(tmp_path / "figure.png").std() > 0.05


def test_on_a_dask_cluster(tmp_path):
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        line = f"experiment depth {QUICK} --values 1 --scheduler {cluster.scheduler_address}"
        assert execute([*line.split(), "--out", str(tmp_path)]) == 0
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0
    assert [row["iterations"] for row in rows(tmp_path)] == ["3"]


def test_a_scheduler_that_does_not_answer_gets_one_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert execute(["experiment", "depth", "--scheduler", address, "--out", str(tmp_path)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert f"no Dask scheduler answers at {address}" in line


def test_an_exception_is_an_outcome():
    assert workers._attempt(Job("heat"))["failure"].startswith("ValueError: the problem 'heat'")


def test_runs_stored_in_format_1_keep_their_names():
    [job] = (
        Study.narrowed(
            EXPERIMENTS["depth"], [0], {}, problems=["reaction"], methods=["trsqp"], values=["2"]
        )
        .jobs()
        .values()
    )
    assert workers._file_name(job) == "reaction-trsqp-764d8f7e1e22.json"


def run_with_a_fatal_job(tmp_path, monkeypatch, **where):
    def attempt(job):
        if job.settings["seed"] == 0:
            os._exit(1)
        return {"seed": job.settings["seed"]}

    monkeypatch.setattr(workers, "_attempt", attempt)
    jobs = [Job("transport", settings={"seed": seed}) for seed in range(3)]
    first, *others = workers.run_all(jobs, tmp_path, report=lambda *_: None, **where)
    assert "its worker died" in first["failure"]
    assert others == [{"seed": 1}, {"seed": 2}]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("count", [1, 2])
def test_a_worker_that_dies_loses_no_other_run(count, tmp_path, monkeypatch):
    run_with_a_fatal_job(tmp_path, monkeypatch, workers=count)


def test_a_dask_worker_that_dies_loses_no_other_run(tmp_path, monkeypatch):
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(**options, dashboard_address=None) as cluster,
    ):
        run_with_a_fatal_job(tmp_path, monkeypatch, scheduler=cluster.scheduler_address)
