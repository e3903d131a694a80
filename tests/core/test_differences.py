import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse

from core.problems import generators
from trsqp import minimize
from trsqp._differences.jacobian import Differences, Request
from trsqp._linalg.colouring import greedy_colours

EPS = np.finfo(float).eps


@pytest.mark.parametrize("patterned", [False, True])
@pytest.mark.parametrize(
    ("scheme", "tolerance"), [("2-point", 1e-5), ("3-point", 1e-8), ("cs", 1e-13)]
)
@given(generators)
def test_accuracy_on_and_off_the_bounds(scheme, tolerance, patterned, rng):
    a, x = rng.normal(size=(5, 6)) * (rng.random((5, 6)) < 0.4), rng.normal(size=6)
    side = rng.integers(0, 3, 6)
    lower, upper = np.where(side == 0, x, -np.inf), np.where(side == 1, x, np.inf)

    def function(z):
        assert np.all((lower <= z.real) & (z.real <= upper))
        return a @ np.sin(z)

    pattern = sparse.csc_array(a != 0) if patterned else None
    differences = Differences(scheme, lower, upper, pattern=pattern)
    with np.errstate(all="ignore"):
        request = Request(False, np.maximum(abs(x), 1), np.zeros(5), np.zeros(5))
        found = differences.jacobian(function, x, function(x), request, EPS).jacobian
    assert sparse.issparse(found) == patterned
    assert abs(found - a * np.cos(x)).max() <= tolerance


@given(generators)
def test_columns_of_one_colour_share_no_row(rng):
    pattern = rng.random((12, 20)) < 0.15
    colours = greedy_colours(sparse.csc_array(pattern))
    for row in pattern:
        assert len(set(colours[row])) == row.sum()


def test_a_band_needs_as_many_colours_as_it_is_wide():
    band = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(500, 500), format="csc")
    assert greedy_colours(band).max() == 2


def test_a_start_on_the_edge_of_an_unstated_domain():
    result = minimize(lambda x: (1 - x[0]) ** 2.5 + (x[0] + 1) ** 2, [1.0])
    assert result.success
    assert 2.5 * (1 - result.x[0]) ** 1.5 == pytest.approx(2 * (result.x[0] + 1))


def test_values_in_float32_get_steps_that_they_can_resolve():
    result = minimize(lambda x: np.float32(np.sum((x - 3) ** 2)), [1.0, 2.0])
    assert_allclose(result.x, 3, atol=1e-3)


def test_worker_processes_give_the_same_point():
    """In a process of its own, since this one has JAX's threads and so must not fork."""
    call = "trsqp.minimize(rosen, [0, 0], options={'workers': w}).x.tolist()"
    code = f"import trsqp; from scipy.optimize import rosen; [print({call}) for w in (1, 2)]"
    serial, parallel = subprocess.check_output([sys.executable, "-c", code]).splitlines()
    assert serial == parallel


def test_variables_that_are_all_tiny_get_steps_to_match():
    result = minimize(lambda x: np.sum(np.exp(1e5 * x) - 2e5 * x), [3e-6, 1e-5])
    assert result.success
    assert_allclose(result.x, 1e-5 * np.log(2), rtol=1e-4)
