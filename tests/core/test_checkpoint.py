import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import array_api_strict
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from core.problems import CurvedValley, Sphere, Valley, in_units, problem
from trsqp import Options, Solver, Status, solve


def sparse_valley():
    p = CurvedValley()
    p.jacobian = lambda x: sparse.csr_array(2 * x[None])
    return p


def cusp():
    return problem(
        lambda x: x[0] + x[1] ** 2,
        lambda x: np.array([1, 2 * x[1]]),
        lambda x: [x[0] ** 3 - x[1] ** 2],
        lambda x: [3 * x[0] ** 2, -2 * x[1]],
        x0=np.array([2.0, 1.0]),
    )


def rings():
    """Pairs on quarter circles. Many have a minimum at either end of their arc."""
    target, pairs = np.cos(np.arange(80)), np.arange(80) // 2
    return problem(
        lambda x: np.sum((x - target) ** 2),
        lambda x: 2 * (x - target),
        lambda x: x[::2] ** 2 + x[1::2] ** 2 - 1,
        lambda x: sparse.csr_array((2 * x, (pairs, np.arange(80)))),
        hessian=lambda x, y: sparse.diags_array(2 + 2 * y[pairs]),
        bounds=(0.1, np.inf),
        x0=np.linspace(1, 4, 80),
    )


def in_small_units():
    p = Valley(bounds=(-2, 0.8), constraint_bounds=(-1, 0))
    return in_units(p, np.array([1e-9, 1e-6, 1.0, 1e5]), np.array([1e-7]), 1e-3)


RUNS = {
    "units": (in_small_units(), Options()),
    "dense": (Valley(), Options()),
    "limited": (Valley(), Options(hessian="bfgs", memory=3, max_iterations=25)),
    "exact": (CurvedValley(), Options()),
    "sparse": (sparse_valley(), Options()),
    "paper": (Valley(), Options.paper(max_iterations=25)),
    "barrier": (Valley(bounds=(-2, 0.8), constraint_bounds=(-1, 0)), Options()),
    "infeasible": (Valley(constraint_bounds=(-9, -9)), Options()),
    "degenerate": (cusp(), Options(max_iterations=120)),
}


def untimed(result):
    return [replace(record, seconds=0) for record in result.history]


@pytest.mark.parametrize("run", RUNS)
def test_resuming_at_every_iteration_equals_an_unbroken_run(run, tmp_path):
    (p, options), path = RUNS[run], tmp_path / "run.ckpt"
    solver = Solver(p, options=options)
    state = solver.init(p.x0)
    unbroken = solver.run(state)
    while state.status is None:
        solver.step(state).save(path)
        state = Solver(p, options=options).load(path)
    resumed = solver.result(state)
    assert untimed(resumed) == untimed(unbroken)
    assert_array_equal(resumed.x, unbroken.x)
    for name in ("status", "nfev", "njev", "nhev"):
        assert getattr(resumed, name) == getattr(unbroken, name)
    assert [file.name for file in tmp_path.iterdir()] == ["run.ckpt"]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("run", ["dense", "limited", "barrier", "infeasible"])
def test_stored_files_still_open(run, version):
    p, options = RUNS[run]
    solver = Solver(p, options=replace(options, max_iterations=1000))
    state = solver.load(Path(__file__).with_name("checkpoints") / f"{run}-{version}.npz")
    assert state.nit > 0
    assert state.fun == pytest.approx(p.objective(state.x))
    assert solver.run(state).status is (
        Status.INFEASIBLE if run == "infeasible" else Status.SUCCESS
    )


def test_a_file_of_version_1_goes_on_by_the_steps_that_it_began_with():
    solver = Solver(rings())
    result = solver.run(solver.load(Path(__file__).with_name("checkpoints") / "sparse-1.npz"))
    funs = [record.fun for record in (*result.history[2:5], result)]
    assert_allclose(funs, [73.87457, 61.51722, 61.51722, 56.53406], rtol=1e-4)  # as its writer's


def test_a_stored_file_keeps_its_units():
    p = in_small_units()
    state = Solver(p).load(Path(__file__).with_name("checkpoints") / "units-2.npz")
    assert state.fun == pytest.approx(p.objective(state.x))
    assert_allclose(Solver(p).run(state).x, solve(p, p.x0).x, rtol=1e-5)


@pytest.fixture
def saved(tmp_path):
    solver = Solver(Sphere())
    solver.step(solver.init(np.ones(3))).save(tmp_path / "saved")
    return tmp_path / "saved"


def test_loading_into_another_array_library(saved):
    solver, like = Solver(Sphere()), array_api_strict.zeros(3)
    result = solver.run(solver.load(saved, like=like))
    assert type(result.x) is type(like)
    assert_allclose(np.asarray(result.x), Sphere().answer, atol=1e-6)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full_disk(file, **entries):
        file.write(b"half")
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        Solver(Sphere()).init(np.ones(3)).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(saved, kept):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(ValueError, match="cut short"):
        Solver(Sphere()).load(saved)


@pytest.mark.parametrize(
    "entries", [{"x": [1.0]}, {"header": "[1]"}, {"header": np.array({}, object)}]
)
def test_a_foreign_archive(tmp_path, entries):
    np.savez(tmp_path / "other.npz", **entries)
    with pytest.raises(ValueError, match="not a trsqp checkpoint"):
        Solver(Sphere()).load(tmp_path / "other.npz")


def test_a_later_format(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "trsqp checkpoint", "version": 99}))
    with pytest.raises(ValueError, match="version 99; upgrade"):
        Solver(Sphere()).load(tmp_path / "new.npz")


def test_another_problems_checkpoint(saved):
    with pytest.raises(ValueError, match="belongs to another problem"):
        Solver(Valley(3)).load(saved)
    with pytest.raises(ValueError, match="holds 3 variables"):
        Solver(Sphere(4)).load(saved, like=np.ones(4))


def last_state(solver, x0):
    state = solver.init(x0)
    while state.status is None:
        state = solver.step(state)
    return state


def test_a_run_ended_by_any_limit_goes_on_as_if_unbroken(tmp_path):
    statuses = set()
    for p, early in product([Valley(3), Valley(4), Valley(10)], [1, 2, 4]):
        unbroken = solve(p, p.x0)
        limited = Solver(p, options=Options(max_iterations=unbroken.nit - early))
        state = last_state(limited, p.x0)
        state.save(tmp_path / "run")
        statuses.add(state.status)
        assert limited.load(tmp_path / "run").status is state.status
        for resumed in (state, Solver(p).load(tmp_path / "run")):
            assert untimed(Solver(p).run(resumed)) == untimed(unbroken)
    assert Status.ITERATION_LIMIT in statuses


def test_a_success_does_not_carry_over_to_a_tighter_tolerance():
    p = Valley()
    loose = Solver(p, options=Options(optimality_tol=1e-1, feasibility_tol=1e-1))
    state = last_state(loose, p.x0)
    assert not Solver(p).result(state).success
    assert Solver(p).run(state).optimality <= 1e-6 < state.optimality
