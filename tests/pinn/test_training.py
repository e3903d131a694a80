import itertools
from dataclasses import replace

import numpy as np
import pytest

from trsqp_pinn import PDE, Initial, Settings, equations, train
from trsqp_pinn._network.errors import error_gauge
from trsqp_pinn._training import monitor, stopping

T = np.linspace(0, 1, 20)
DECAY = PDE(
    domain={"t": (0, 1)},
    equation=lambda p: p.u_t + p.u,
    conditions=[Initial(1.0)],
    observations={"t": T, "u": np.exp(-T)},
    solution=lambda t: np.exp(-t),
)
TINY = Settings(
    depth=1,
    width=6,
    points=(2, 0, 1),
    pretrain_points=3,
    pretrain_iterations=5,
    warm_up=5,
    stage_iterations=20,
    max_iterations=40,
)


def flat(training):
    return np.concatenate([layer.ravel() for layer in training.model.layers])


@pytest.fixture(scope="module")
def unbroken():
    return train(DECAY, TINY)


@pytest.mark.parametrize(
    "pde", [equations.burgers(0.2), equations.poisson()], ids=["burgers", "poisson"]
)
def test_examples_without_labels(pde):
    found = train(pde, Settings(depth=2, width=10, points=(250, 30, 30), max_iterations=150))
    assert error_gauge(pde)(found.model) < 3e-3


def test_an_unknown_coefficient_is_learned():
    found = train(
        equations.inverse_heat(0.3), Settings(labels=200, depth=2, width=12, max_iterations=600)
    )
    assert found.model.unknowns["k"] == pytest.approx(0.3, rel=0.02)


def test_a_system_ends_when_fresh_points_meet_the_tolerance():
    rotation = PDE(
        domain={"t": (0, 2)},
        fields=["u", "v"],
        equation=lambda p: (p.u_t - p.v, p.v_t + p.u),
        conditions=[Initial((0.0, 1.0))],
    )
    found = train(rotation, Settings(depth=1, width=8, points=(30, 0, 1), tolerance=1e-4))
    assert found.status == "success"
    np.testing.assert_allclose(found.model(t=2 * T), [np.sin(2 * T), np.cos(2 * T)], atol=2e-4)


@pytest.mark.parametrize("method", ["penalty", "augmented-lagrangian", "soft", "data"])
def test_each_baseline_fits(method):
    found = train(DECAY, replace(TINY, method=method, max_iterations=150))
    assert (found.status, found.iterations) == ("iteration limit", 150)
    assert found.history[-1].error < 5e-3
    phases = {record.phase for record in found.history}
    assert phases == ({"training"} if method == "data" else {"pretraining", "warm-up", "training"})


def test_torch_takes_the_same_steps(unbroken):
    pytest.importorskip("torch")
    found = train(DECAY, replace(TINY, backend="torch"))
    np.testing.assert_allclose(found.model(t=T), unbroken.model(t=T), atol=1e-3)
    assert found.history[-1].error < 5e-3


def test_the_solution_steers_nothing(unbroken):
    misled = train(replace(DECAY, solution=lambda t: 5 + t), TINY)
    assert misled.history[-1].error > 0.5
    np.testing.assert_array_equal(flat(misled), flat(unbroken))


def test_a_resumed_training_equals_an_unbroken_one(unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr(monitor, "REPORT_SECONDS", 0)
    monkeypatch.setattr(monitor, "CHECKPOINT_SECONDS", 0)

    def interrupt(record):
        if (record.phase, record.iterations) == ("training", 17):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(DECAY, TINY, checkpoint=tmp_path, callback=interrupt)
    with pytest.raises(ValueError, match="another width"):
        train(DECAY, replace(TINY, width=7), checkpoint=tmp_path)
    seen = []
    resumed = train(DECAY, TINY, checkpoint=tmp_path, callback=seen.append)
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
