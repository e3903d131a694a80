"""Scripts written for SLSQP, and trsqp inside SciPy's global solvers."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, rosen

import trsqp

slsqp = partial(trsqp.minimize, method="SLSQP")
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def cost(x):
    return np.sum((x - [3, -2, 1, 5, 4]) ** 2)


MIXED = [
    {"type": "ineq", "fun": lambda x: [2 - x[0], 9 - x[1]]},
    NonlinearConstraint(lambda x: [x[3] ** 2, x[1], x[4]], [1, -1, -np.inf], [4, np.inf, 7]),
    {"type": "eq", "fun": lambda x: x[2] ** 3 - 8},
    LinearConstraint([0, 0, 1, 0, 1], 3, 3),
]


def test_the_result_is_slsqps():
    arguments = {"constraints": MIXED, "bounds": [(-9, 9)] * 5, "options": {"ftol": 1e-12}}
    theirs = optimize.minimize(cost, np.full(5, 1.5), method="SLSQP", **arguments)
    for method in ("SLSQP", None):  # ftol shows what a script without a method is written for
        ours = trsqp.minimize(cost, np.full(5, 1.5), (), method, **arguments)
        assert set(theirs) <= set(ours) and ours.status == 0 and ours.success
        for name in {"x", "fun", "jac", "multipliers"} & set(theirs):  # the last from SciPy 1.16
            assert_allclose(ours[name], theirs[name], atol=1e-5, strict=True)
        assert 0 < ours.njev < ours.nfev and pickle.loads(pickle.dumps(ours)).nit == ours.nit
    plain = trsqp.minimize(cost, np.full(5, 1.5), constraints=MIXED)
    assert plain.status is trsqp.Status.SUCCESS and len(plain.jac) == len(MIXED)
    assert_allclose(plain.multipliers, ours.multipliers, atol=1e-5)


def test_failures_have_slsqps_exit_modes():
    far = {"type": "ineq", "fun": lambda x: x[0] - 2}
    assert slsqp(rosen, [0, 0], constraints=[DISC, far]).status == 4
    assert slsqp(rosen, [0, 0], options={"maxiter": 2}).status == 9
    assert slsqp(np.sum, [0, 0], bounds=[]).status == 8
    assert set(trsqp._scipy.result.EXIT_MODES) >= set(trsqp.Status)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("ftol", [None, 1e-6, 1e-16, 0])
def test_a_tight_ftol_neither_fails_nor_lets_a_small_objective_pass(ftol, unit):
    result = slsqp(lambda x: unit * rosen(x), [0, 0], constraints=DISC, tol=ftol)
    assert result.success
    assert_allclose(result.x, [0.7864151542, 0.6176983125], atol=1e-5)


def test_a_loose_ftol_ends_sooner_and_an_active_limit_is_met_closely():
    loose, usual = (slsqp(rosen, [0, 0], constraints=DISC, tol=tol) for tol in (1e-2, None))
    assert loose.success and loose.nit < usual.nit
    assert abs(1 - usual.x @ usual.x) < 1e-9


def test_naming_trust_constr_asks_for_its_default_gtol():
    def f(x):
        return 1e3 * rosen(x)

    exact = {"jac": lambda x: 1e3 * optimize.rosen_der(x), "constraints": DISC}
    plain, named = (trsqp.minimize(f, [0, 0], (), m, **exact) for m in (None, "trust-constr"))
    assert named.success and named.optimality < 1e-8 and named.nit >= plain.nit
    assert [record.nit for record in named.history] == list(range(named.nit + 1))


def test_eps_is_the_step_only_where_the_objective_stands_still():
    def terraces(x):
        return math.floor(x[0] / 1e3)

    start = {"x0": [1500.0], "options": {"eps": 1e3, "maxiter": 0, "x_scale": 1}}
    assert slsqp(terraces, **start).jac == pytest.approx(1e-3)
    assert_allclose(slsqp(rosen, [0, 0], options={"eps": 0.1}).x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "has_message", "has_table"),
    [
        ({"iprint": 2}, 0, 0),
        ({"disp": True}, 1, 0),
        ({"disp": True, "iprint": 0}, 0, 0),
        ({"disp": 1, "iprint": 2}, 1, 1),
    ],
)
def test_iprint_needs_disp(options, has_message, has_table, capsys):
    slsqp(rosen, [0, 0], options=options)
    printed = capsys.readouterr().out
    assert (printed.count("passed"), printed.count("radius")) == (has_message, has_table)


def test_a_callback_gets_x_alone_and_stops_only_by_raising():
    seen = []
    result = slsqp(rosen, [0, 0], constraints=DISC, callback=lambda x, s=seen: s.append(x) or True)
    assert result.success and len(seen) == result.nit and (seen[-1] == result.x).all()

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    assert slsqp(rosen, [0, 0], callback=stop).status == 99


def test_another_solvers_option_is_only_a_warning():
    with pytest.warns(OptimizeWarning, match="unknown option 'gtol'") as caught:
        assert slsqp(rosen, [0, 0], options={"gtol": 1e-30}).success
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "options", [{"ftol": -1}, {"ftol": "1e-9"}, {"eps": [1, 1, 1]}, {"eps": "a"}]
)
def test_a_wrong_value_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        slsqp(rosen, [0, 0], options=options)


def wells(x):
    """Of its four minima, that near (−1, −1) is the lowest. `CUT` moves it."""
    return np.sum((x**2 - 1) ** 2 + 0.3 * x)


BOX, CUT, LOWEST = [(-2, 2)] * 2, LinearConstraint([1, 1], -1.9, np.inf), [-0.95, -0.95]


def test_in_basinhopping():
    local = {"method": trsqp.scipy_method, "bounds": BOX, "constraints": CUT}
    found = optimize.basinhopping(wells, [1, 1], 15, stepsize=2, minimizer_kwargs=local, seed=0)
    assert found.success and found.minimization_failures == 0
    assert_allclose(found.x, LOWEST, atol=1e-6)


@pytest.mark.parametrize("sampling", ["simplicial", "sobol"])
def test_in_shgo(sampling):
    local = {"method": trsqp.scipy_method}
    found = optimize.shgo(
        wells, BOX, constraints=CUT, iters=3, minimizer_kwargs=local, sampling_method=sampling
    )
    assert found.success
    assert_allclose(found.x, LOWEST, atol=1e-6)


@pytest.mark.skipif(
    "polish : {bool, callable}" not in (optimize.differential_evolution.__doc__ or ""),
    reason="this SciPy takes no function as polish",
)
@pytest.mark.parametrize("limit", [CUT, Bounds(-0.95, 5)])
def test_in_the_polish_of_differential_evolution(limit):
    polish = partial(optimize.minimize, method=trsqp.scipy_method)
    found = optimize.differential_evolution(wells, BOX, constraints=limit, polish=polish, seed=0)
    assert found.success  # which it denies for any violation at all
    assert_allclose(found.x, LOWEST, atol=1e-6)


def test_an_array_of_one_argument_is_unpacked():
    row = {"type": "eq", "fun": lambda x, area: x[0] - math.sqrt(area), "args": np.array([9.0])}
    assert slsqp(np.sum, [1], constraints=row).x == pytest.approx([3])


def test_loose_forms_that_slsqp_takes():
    row = {"type": "eq", "fun": lambda x, a, b: x[1] - a - b, "args": range(3, 5)}
    bounds = np.array([[np.nan, 2], [0, np.nan]])
    result = slsqp(
        lambda x: -x[0], [0, 0], bounds=bounds, constraints=row, options={"maxiter": 99.5}
    )
    assert result.x == pytest.approx([2, 7])
