import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from trsqp_pinn import PDE, Dirichlet, Initial, Settings, equations, train
from trsqp_pinn._network.errors import error_gauge
from trsqp_pinn._training import collocation, monitor, stopping, weights
from trsqp_pinn._training.progress import Progress, stored_identity
from trsqp_pinn._training.relaxed import Relaxed

T = np.linspace(0, 1, 20)
DECAY = PDE(
    domain={"t": (0, 1)},
    equation=lambda p: p.u_t + p.u,
    conditions=[Initial(1.0)],
    observations={"t": T, "u": np.exp(-T)},
    solution=lambda t: np.exp(-t),
)
TINY = Settings(
    constraints="exact",
    first_layer="tanh",
    depth=1,
    width=6,
    points=(2, 0, 1),
    pretrain_points=3,
    pretrain_iterations=5,
    warm_up=5,
    stage_iterations=20,
    max_iterations=40,
)
RELAXED = Settings(depth=1, width=6, points=(20, 0, 1), max_iterations=40, tolerance=1e-13)
SMALL = Settings(depth=2, width=10, points=(250, 30, 30), max_iterations=60)


def flat(training):
    return np.concatenate([layer.ravel() for layer in training.model.layers])


@pytest.fixture(scope="module", params=[TINY, RELAXED], ids=["exact", "relaxed"])
def tiny(request):
    return request.param


@pytest.fixture(scope="module")
def unbroken(tiny):
    return train(DECAY, tiny)


@pytest.mark.parametrize(
    "pde", [equations.burgers(0.2), equations.poisson()], ids=["burgers", "poisson"]
)
def test_examples_without_labels(pde):
    found = train(pde, SMALL)
    assert error_gauge(pde)(found.model) < 3e-3


@pytest.mark.parametrize("points", [(8, 2, 2), (100, 20, 20), (600, 60, 60)])
def test_an_unknown_coefficient_is_learned_at_any_number_of_constraints(points):
    found = train(equations.inverse_heat(0.3), replace(SMALL, labels=100, points=points))
    assert found.model.unknowns["k"] == pytest.approx(0.3, rel=0.05 if points[0] < 10 else 0.01)


def test_the_physics_removes_the_noise_of_few_labels():
    pde = equations.transport(3)
    found = train(pde, replace(SMALL, labels=30, noise=0.05))
    assert error_gauge(pde)(found.model) < 2e-4
    assert found.history[-1].misfit == pytest.approx(0.05 / 3**0.5, rel=0.3)


def test_many_observations_are_taken_in_batches():
    rng = np.random.default_rng(0)
    t = rng.random(50_000)
    pde = replace(
        DECAY, conditions=[], observations={"t": t, "u": np.exp(-t) + rng.normal(0, 0.05, t.size)}
    )
    assert error_gauge(pde)(train(pde, RELAXED).model) < 3e-3


def test_too_few_points_are_doubled(tmp_path):
    pde = equations.transport(2)
    found = train(pde, replace(SMALL, points=(12, 3, 3), max_iterations=300), checkpoint=tmp_path)
    assert Progress.load(tmp_path / "progress.npz", stored_identity(tmp_path)).doublings > 0
    assert error_gauge(pde)(found.model) < 1e-3


def test_only_outliers_lose_weight_and_never_all_of_it():
    assert weights.leniency(np.array([[1, 1, 1, 2, 12, 1e9]])).tolist() == [[1, 1, 1, 1, 4, 30]]


@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_the_size_of_an_equation_does_not_matter(size):
    pde = replace(DECAY, observations=None, equation=lambda p: size * (p.u_t + p.u))
    assert error_gauge(pde)(train(pde, replace(RELAXED, max_iterations=80)).model) < 1e-5


def test_a_pde_that_holds_only_at_its_own_points_is_no_success():
    pde = replace(DECAY, observations={"t": [0.5], "u": [2.0]})
    found = train(pde, replace(TINY, max_iterations=500))
    assert found.history[-1].violation < 1e-6
    assert found.status == "overfitted" and found.residual > 0.1


def test_data_that_the_pde_does_not_explain_are_no_success():
    pde = replace(DECAY, observations={"t": T, "u": np.resize([1.0, 0.0], T.size)})
    found = train(pde, replace(RELAXED, tolerance=1e-2, max_iterations=700))
    assert found.status == "poor fit"


def test_an_equation_that_is_not_finite_ends_the_training():
    pde = PDE(
        domain={"x": (-1, 1)}, equation=lambda p: p.u_x - p.xp.log(p.x), conditions=[Dirichlet("x")]
    )
    assert train(pde, RELAXED).status == "non finite"


def test_points_gather_where_the_residual_is_large():
    residuals = np.where(np.arange(3000) % 100 == 0, 1e4, 1.0)[None]
    chosen = collocation._choose(residuals, 1000, np.random.default_rng(0))
    assert len(set(chosen)) == 1000 and set(chosen) >= {*range(500), *range(0, 3000, 100)}


def test_a_checkpoint_of_format_1_keeps_the_defaults_of_then(tmp_path):
    begun = Settings(constraints="exact", first_layer="tanh", depth=3, width=20, warm_up=1000)
    train(DECAY, replace(begun, time_limit=1e-3), checkpoint=tmp_path)
    arrays = dict(np.load(tmp_path / "progress.npz"))
    header = json.loads(str(arrays["header"])) | {"version": 1}
    del header["identity"]["constraints"], header["identity"]["first_layer"]
    header["identity"]["tolerance"] = "1e-05"
    np.savez(tmp_path / "progress.npz", **arrays | {"header": json.dumps(header)})
    for _ in range(2):  # the first writes it again, in today's format
        model = train(DECAY, Settings(time_limit=1e-3), checkpoint=tmp_path).model
        assert (model.first_layer, model.layers[2].shape) == ("tanh", (20, 20))


def test_a_checkpoint_of_format_2_goes_on_without_scales(tmp_path):
    shutil.copytree(Path(__file__).with_name("format-2"), tmp_path, dirs_exist_ok=True)
    settings = Settings(depth=1, width=6, points=(20, 0, 1), max_iterations=8)
    for _ in range(2):  # the first writes it again, in today's format
        found = train(DECAY, settings, checkpoint=tmp_path)
        assert found.model.scales == {"u": (0, 1)} and found.iterations == 8
        assert error_gauge(DECAY)(found.model) < 1e-2


@pytest.mark.parametrize("constraints", ["relaxed", "exact"])
def test_a_system_ends_when_fresh_points_meet_the_tolerance(constraints):
    rotation = PDE(
        domain={"t": (0, 2)},
        fields=["u", "v"],
        equation=lambda p: (p.u_t - p.v, p.v_t + p.u),
        conditions=[Initial((0.0, 1.0))],
    )
    found = train(
        rotation,
        Settings(depth=1, width=8, points=(30, 0, 1), tolerance=1e-4, constraints=constraints),
    )
    assert found.status == "success" and found.residual <= 1e-4
    np.testing.assert_allclose(found.model(t=2 * T), [np.sin(2 * T), np.cos(2 * T)], atol=2e-4)


@pytest.mark.parametrize("method", ["penalty", "augmented-lagrangian", "soft", "data"])
def test_each_baseline_fits(method):
    found = train(DECAY, replace(TINY, method=method, max_iterations=150))
    assert (found.status, found.iterations) == ("iteration limit", 150)
    assert found.history[-1].error < 5e-3
    phases = {record.phase for record in found.history}
    assert phases == ({"training"} if method == "data" else {"pretraining", "warm-up", "training"})


def test_torch_takes_the_same_steps(tiny, unbroken):
    pytest.importorskip("torch")
    found = train(DECAY, replace(tiny, backend="torch"))
    np.testing.assert_allclose(found.model(t=T), unbroken.model(t=T), atol=1e-3)
    assert found.history[-1].error < 5e-3


def test_the_solution_steers_nothing(tiny, unbroken):
    misled = train(replace(DECAY, solution=lambda t: 5 + t), tiny)
    assert misled.history[-1].error > 0.5
    np.testing.assert_array_equal(flat(misled), flat(unbroken))


def test_a_resumed_training_equals_an_unbroken_one(tiny, unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr(monitor, "REPORT_SECONDS", 0)
    monkeypatch.setattr(monitor, "CHECKPOINT_SECONDS", 0)

    def interrupt(record):
        if (record.phase, record.iterations) == ("training", 17):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(DECAY, tiny, checkpoint=tmp_path, callback=interrupt)
    with pytest.raises(ValueError, match="another width"):
        train(DECAY, replace(tiny, width=7), checkpoint=tmp_path)
    seen = []
    resumed = train(DECAY, tiny, checkpoint=tmp_path, callback=seen.append)
    assert (seen[0].phase, seen[0].iterations, resumed.iterations) == ("training", 17, 40)
    np.testing.assert_array_equal(flat(resumed), flat(unbroken))
    assert all(a.seconds <= b.seconds for a, b in itertools.pairwise(resumed.history))


def test_the_time_limit_covers_the_pretraining():
    found = train(DECAY, replace(TINY, time_limit=1e-3))
    assert (found.status, found.iterations) == ("time limit", 0)
    assert {record.phase for record in found.history} == {"pretraining"}


def test_only_a_low_and_level_misfit_stops_the_fit():
    falling, level = list(np.geomspace(1, 0.01, 30)), [0.01] * 30
    assert stopping.misfit_is_level(falling + level, spread=1)
    assert not stopping.misfit_is_level(falling, spread=1)
    assert not stopping.misfit_is_level(level[:3], spread=1)
    assert not stopping.misfit_is_level([0.9] * 30, spread=1)


def test_a_residual_that_no_longer_halves_ends_the_rounds():
    falling = list(np.geomspace(1, 1e-4, 20))
    assert stopping.residual_is_level(falling + [9e-5, 3e-4] * 6, tolerance=1e-5)
    assert not stopping.residual_is_level(falling, tolerance=1e-5)
    assert not stopping.residual_is_level([0.2] * 20, tolerance=1e-5)


@pytest.mark.parametrize(
    ("equation", "error", "message"),
    [
        (lambda p: p.u_x, AttributeError, "no 'u_x': use t, u"),
        (lambda p: None, TypeError, "must return its residual"),
    ],
)
def test_a_wrong_equation_is_explained(equation, error, message):
    with pytest.raises(error, match=message):
        train(replace(DECAY, equation=equation), TINY)


def test_labels_need_a_solution():
    with pytest.raises(ValueError, match="labels=5 needs a PDE with a solution"):
        train(replace(DECAY, solution=None), Settings(labels=5))


@pytest.mark.parametrize(("looks", "most"), [([1e-3] * 6, 0.1), ([4, 4, 4, 1, 1, 1], 1.0)])
def test_labels_lose_weight_once_the_physics_is_stuck(looks, most):
    method = object.__new__(Relaxed)
    method._progress = Progress(np.zeros(1), iterations=1000, looks=looks)
    method._most_trust = 1.0
    method._targets, method._data_are_explained = SimpleNamespace(objective=None), lambda: True
    assert method._weight_bounds(SimpleNamespace(full_weight=1.0)) == (0, most)
