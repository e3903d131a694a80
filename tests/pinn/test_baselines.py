import jax.numpy as jnp
import numpy as np
import pytest
from array_api_compat import array_namespace

from trsqp_pinn import baselines


class Circle:
    """The point of the unit circle that is nearest to (3, 4): (0.6, 0.8), with multiplier 4."""

    def objective(self, x):
        return (x[0] - 3) ** 2 + (x[1] - 4) ** 2

    def gradient(self, x):
        return 2 * array_namespace(x).stack([x[0] - 3, x[1] - 4])

    def constraints(self, x):
        return (x @ x - 1)[None]

    def jacobian(self, x):
        return 2 * x[None, :]


START = np.array([2.0, -1.0])


def test_feasibility_and_data_fit_each_ignore_the_other_half():
    only_constraints, only_objective = Circle(), Circle()
    only_constraints.objective = only_objective.constraints = None
    assert baselines.feasibility(only_constraints, START).x == pytest.approx(START / 5**0.5)
    assert baselines.data_fit(only_objective, START).x == pytest.approx([3, 4])


def test_soft_constraints_are_violated_as_the_weight_says():
    # At radius 2, 2 (r − 5) + 4 μ r (r² − 1) vanishes for μ = 1/4.
    found = baselines.soft(Circle(), START, weight=0.25)
    assert found.x == pytest.approx([1.2, 1.6])
    assert (found.fun, found.constr_violation) == pytest.approx((9, 3))


def test_the_penalty_method_ends_at_the_violation_of_its_last_weight():
    found = baselines.penalty(Circle(), START)
    assert found.stage == 100
    assert found.constr_violation == pytest.approx(4 / (2 * 1.1**99), rel=1e-3)


def test_the_augmented_lagrangian_finds_the_multiplier():
    found = baselines.augmented_lagrangian(Circle(), START)
    assert found.x == pytest.approx([0.6, 0.8], abs=1e-7)
    assert found.multipliers == pytest.approx([4], abs=1e-3)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"constraint_bounds": (-np.inf, 3.0)}, [1.2, 1.6]),
        ({"constraint_bounds": (0.0, np.inf)}, [3, 4]),
        ({"bounds": (np.array([0.8, -np.inf]), np.inf)}, [0.8, 0.6]),
    ],
)
def test_bounds_and_inequalities(limits, expected):
    problem = Circle()
    vars(problem).update(limits)
    assert baselines.augmented_lagrangian(problem, START).x == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_arrays_keep_their_library(library):
    x0 = (jnp if library == "jax" else pytest.importorskip("torch")).asarray(START)
    found = baselines.soft(Circle(), x0, weight=0.25).x
    assert type(found) is type(x0)
    assert np.asarray(found) == pytest.approx([1.2, 1.6])


def test_a_stopped_method_goes_on_from_its_iterate():
    first = baselines.augmented_lagrangian(Circle(), START, callback=lambda at: at.stage == 3)
    assert (first.stopped, first.stage) == (True, 3)
    stages = []
    rest = baselines.augmented_lagrangian(
        Circle(), first, callback=lambda at: stages.append(at.stage)
    )
    assert (rest.stopped, stages[0], rest.nit) == (False, 3, first.nit + len(stages))
    assert rest.x == pytest.approx([0.6, 0.8], abs=1e-7)
