"""Many starts, and the distinct minima among their ends."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

import trsqp


def wells(x):
    """Four minima near (±1, ±1), the best near (-1, -1)."""
    return np.sum((x**2 - 1) ** 2) + x @ [0.1, 0.2]


class Wells:
    bounds = np.full(2, -2.0), 2.0

    def objective(self, x):
        return wells(x)

    def gradient(self, x):
        return 4 * x * (x**2 - 1) + [0.1, 0.2]

    def constraints(self, x):
        return np.zeros(0)

    def jacobian(self, x):
        return np.zeros((0, 2))


def summary(minima):
    return [(minimum.fun, minimum.count) for minimum in minima]


def test_the_distinct_minima_come_best_first_with_their_counts():
    minima = trsqp.multistart(Wells(), 16)
    assert [np.round(m.x).tolist() for m in minima] == [[-1, -1], [1, -1], [-1, 1], [1, 1]]
    assert sum(m.count for m in minima) == 16 and not minima.failures
    for minimum in minima:
        assert trsqp.solve(Wells(), minimum.starts[-1]).x == pytest.approx(minimum.x, abs=1e-5)
    assert repr(minima).startswith("Distinct minima: 4. Starts: 16. Failed: 0.")
    assert trsqp.solve(Wells(), minima[0].x, warm_start=minima[0]).success
    assert not minima[0].report().warnings


def test_draws_are_seeded_and_spread_over_the_bounds():
    def drawn(**seed):
        return np.sort([x for m in trsqp.multistart(Wells(), 4, **seed) for x in m.starts], axis=0)

    assert (drawn() == drawn()).all() and (drawn() != drawn(seed=1)).all()
    assert np.floor(drawn()).T.tolist() == [[-2, -1, 0, 1]] * 2


@pytest.mark.parametrize(
    ("unit", "offset", "level"), [(1, 0, 0), (1e-7, 0, 0), (1e7, 0, 1e3), (1, 2.4e6, 0)]
)
def test_units_and_offsets_neither_merge_nor_split_minima(unit, offset, level):
    minima = trsqp.multistart(
        lambda x: level + wells((x - offset) / unit),
        offset + unit * np.array([[-1.2, -0.9], [-0.8, -1.1], [1.1, 1.2], [0.9, 0.8], [1.2, -1]]),
        jac=lambda x: Wells().gradient((x - offset) / unit) / unit,
    )
    assert [m.count for m in minima] == [2, 1, 2]


@pytest.mark.parametrize("fun", [lambda x: x @ x, optimize.rosen, np.sum])
def test_one_minimum_is_found_as_one(fun):
    assert [m.count for m in trsqp.multistart(fun, 6, bounds=[(-2, 3)] * 2)] == [6]


def test_minima_of_equal_value_stay_apart():
    circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    minima = trsqp.multistart(np.prod, 8, bounds=optimize.Bounds([-2, -2], 2), constraints=circle)
    assert sorted(np.round(m.x, 4).tolist() for m in minima) == [[-1, 1], [1, -1]]


@pytest.mark.filterwarnings("ignore:.*fork")  # JAX may be loaded, and is not used
def test_workers_change_nothing():
    expected = summary(trsqp.multistart(Wells(), 6))
    assert summary(trsqp.multistart(Wells(), 6, workers=2)) == expected
    with ThreadPoolExecutor(2) as pool:

        def to_futures(function, items):  # as the map of a Dask client does
            return [pool.submit(function, item) for item in items]

        for workers in (map, pool.map, to_futures):
            assert summary(trsqp.multistart(Wells(), 6, workers=workers)) == expected


def test_failures_are_kept_apart():
    def cost(x):
        if x[0] < 0:
            raise trsqp.EvaluationError
        return (x[0] - 1) ** 2

    minima = trsqp.multistart(cost, [[-1], [2], [3]])
    assert [m.count for m in minima] == [2]
    assert [failure.status for failure in minima.failures] == [trsqp.Status.NON_FINITE]
    none = trsqp.multistart(cost, [[-1]])
    assert not none and none.failures[0].message in repr(none)


@pytest.mark.parametrize(
    ("problem", "starts", "keywords", "advice"),
    [
        (wells, 3, {}, "give bounds"),
        (wells, 3, {"bounds": [(0, 1), (0, None)]}, r"x\[1\] has \(0.0, inf\)"),
        (type("Scalar", (Wells,), {"bounds": (0, 1)})(), 3, {}, "how many variables"),
        (Wells(), 0, {}, "at least 1"),
        (Wells(), 2.5, {}, "whole number"),
        (Wells(), [1.0, 2.0], {}, "vectors of one length"),
        (Wells(), [], {}, "at least one start"),
        (Wells(), 2, {"workers": 0}, "number of processes"),
        (Wells(), 2, {"options": {"maxiter": 3}}, "trsqp.Options"),
        (Wells(), 2, {"bounds": [(0, 1)] * 2}, "only with a function"),
        (wells, 2, {"bound": [(0, 1)] * 2}, "no argument 'bound'"),
        (SimpleNamespace(), 2, {}, "no method objective"),
    ],
)
def test_bad_input_gets_advice(problem, starts, keywords, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        trsqp.multistart(problem, starts, **keywords)
