"""The lockstep solver, held against the main solver and against known answers."""

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from adapters.frameworks import Framework, adapters, distance, host, over, sphere
from adapters.generated import alone, draw, problem, together
from trsqp import Options, Status, verify
from trsqp_torch import Problem, minimize_batch

SIZE = 40  # more than JAX has lanes
MAIN = Framework("jax")
few = settings(max_examples=3, phases=[Phase.generate])  # each has many members
seeds = st.integers(0, 2**32 - 1)


@over(["torch"], ["float64", "float32"])
@few
@given(seed=seeds)
def test_convex_problems_have_the_main_solvers_answer(fw, seed):
    p = draw(seed, SIZE)
    result = together(fw, p)
    assert result.success.all()
    assert result.x.dtype == fw.array(0).dtype
    for i in range(0, SIZE, 4):
        main = alone(MAIN, p, i)
        assert_allclose(host(result.x[i]), main.x, atol=fw.atol)
        assert_allclose(host(result.multipliers[i]), main.multipliers, atol=20 * fw.atol)
        assert_allclose(
            host(result.bound_multipliers[i]), main.bound_multipliers, atol=50 * fw.atol
        )


@adapters
@few
@given(seed=seeds)
def test_the_main_solver_cannot_improve_on_a_success(fw, seed):
    p = draw(seed, SIZE, is_convex=False, spread=10)
    result = together(fw, p)
    assert host(result.success).mean() >= 0.85
    x, width = host(result.x), 1e-2 * p["units"]
    box = {"lower": np.maximum(p["lower"], x - width), "upper": np.minimum(p["upper"], x + width)}
    near = p | box | {"x0": x + width / 2}
    for i in np.flatnonzero(host(result.success))[::4]:
        main = alone(MAIN, near, i)
        assert main.success
        assert_allclose(host(result.fun[i]) / p["worth"][i], main.fun / p["worth"][i], atol=1e-5)


@adapters
@pytest.mark.parametrize(("is_convex", "spread"), [(True, 0), (False, 25)])
def test_every_success_passes_verify(fw, is_convex, spread):
    p = draw(2, SIZE, is_convex=is_convex, spread=spread)
    result = together(fw, p)
    assert host(result.success).mean() >= 0.85
    for i in np.flatnonzero(host(result.success)):
        check = verify(problem(MAIN, p, i), host(result.x[i]), start=p["x0"][i])
        assert check.ok, (i, check)


@adapters
@few
@given(seed=seeds)
def test_units_change_neither_the_answer_nor_the_status(fw, seed):
    plain, p = together(fw, draw(seed, SIZE)), draw(seed, SIZE, spread=25)
    result = together(fw, p)
    assert result.success.all()
    assert_allclose(host(result.x) / p["units"], host(plain.x), atol=1e-5)


@adapters
def test_a_variable_that_ends_at_a_bound_is_on_it(fw):
    p = draw(0, SIZE)
    result = together(fw, p)
    x, force = host(result.x), host(result.bound_multipliers)
    assert min((force > 1e-2).sum(), (force < -1e-2).sum()) > 5
    assert_array_equal(x[force > 1e-2], p["upper"][force > 1e-2])
    assert_array_equal(x[force < -1e-2], p["lower"][force < -1e-2])


@adapters
def test_a_faulty_member_has_its_own_status_and_changes_no_other(fw):
    p = draw(1, SIZE)
    sound = together(fw, p)
    p["slope"][0, 0] = p["x0"][1, 0] = p["upper"][2, 0] = np.nan
    p["lower"][3, 0], p["upper"][3, 0], p["radius"][4] = 1.0, 0.0, -1.0
    result = together(fw, p)
    assert host(result.status[:5]).tolist() == [
        *[Status.NON_FINITE] * 3,
        Status.INFEASIBLE,
        Status.STALLED,
    ]
    assert_allclose(host(result.x[5:]), host(sound.x[5:]), atol=1e-12)
    assert_array_equal(host(result.nit[5:]), host(sound.nit[5:]))


def solve(fun, x0, **settings):
    return minimize_batch(fun, torch.tensor([x0], dtype=torch.float64), lockstep=True, **settings)


def test_a_slow_member_costs_the_others_no_evaluations():
    sizes = []

    class Counted(torch.autograd.Function):
        forward = staticmethod(lambda x: x.clone())
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, cotangent: cotangent)

        @staticmethod
        def vmap(info, dims, x):
            sizes.append(info.batch_size)
            return x, dims[0]

    def valley(x):
        x = Counted.apply(x)
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    x0 = torch.tensor([[-12.0, 10.0]] + 99 * [[1.01, 1.02]]).double()
    result = minimize_batch(valley, x0, lockstep=True)
    assert result.success.all()
    assert result.nit[0] > 5 * result.nit[1:].max()
    assert sum(sizes) <= (result.nfev + result.njev).sum()


@pytest.mark.parametrize(
    ("fun", "x0", "settings", "x"),
    [
        (lambda x: 1e-12 * distance(x, 3), [0.0], {}, [3]),
        (lambda x: 1e9 + distance(x, 3), [0.0], {}, [3]),
        (lambda x: (1e9 * x[0] - 2) ** 2 + (x[1] / 1e9 - 2) ** 2, [1e-9, 1e9], {}, [2e-9, 2e9]),
        (lambda x: 1e8 * x[0] + (x[1] - 2) ** 2, [1.0, 0.0], {"bounds": (0, None)}, [0, 2]),
        (lambda x: (1e8 * x[0] - 0.7) ** 2, [5e-9], {"bounds": (0, 1e-8)}, [7e-9]),
        (lambda x: distance(x, 0), [0.0], {"constraints": lambda x: 1e-10 * (x - 1)}, [1]),
        (lambda x: (x[0] ** 2 - 4) ** 2, [0.0], {"bounds": (0, None)}, [2]),
        (lambda x: (x * x.log()).sum(), [0.0], {"bounds": (0, None)}, [1 / np.e]),
        (lambda x: 0 * x[0], [1.0], {"constraints": lambda x: x**3 - 8}, [2]),
    ],
    ids=[
        "a tiny slope",
        "a large constant",
        "variables far apart",
        "a steep entry",
        "a narrow box",
        "a tiny row",
        "a maximum at the start",
        "a start outside the domain",
        "no objective",
    ],
)
def test_problems_as_people_write_them(fun, x0, settings, x):
    result = solve(fun, x0, **settings)
    assert result.success
    assert_allclose(result.x[0], x, rtol=1e-4)
    x0 = torch.tensor(x0, dtype=torch.float64)
    assert verify(Problem(fun, x0, **settings), result.x[0], start=x0).ok


def test_a_start_inside_the_bounds_stays_where_it_is():
    result = solve(torch.sum, [1e-4, 0.9999], bounds=(0, 1), options=Options(max_iterations=0))
    assert result.x[0].tolist() == [1e-4, 0.9999]


def test_a_variable_far_below_the_scaled_errors_is_solved_in_later_rounds():
    def fun(x):
        return (x[0] - 1) ** 2 + 1e-14 * (x[1] - 3) ** 2

    result = solve(fun, [0.0, 1.0], bounds=(-5, 5), options=Options(x_scale=1.0))
    assert result.success
    assert_allclose(result.x[0], [1, 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "settings"),
    [
        (lambda x: x.sum(), {}),
        (lambda x: x.prod(), {}),
        (lambda x: (x**3).sum(), {}),
        (lambda x: x[0] ** 2 - x[1] ** 2, {"constraints": lambda x: x[2]}),
        (lambda x: x[0], {"inequalities": lambda x: x @ x + 1}),
    ],
)
def test_what_has_no_minimum_is_no_success(fun, settings):
    assert not solve(fun, [0.0] * 3, options=Options(max_iterations=60), **settings).success


def test_a_circle_in_its_own_box():
    rng = np.random.default_rng(0)
    slopes, x0 = torch.tensor(rng.normal(size=(20, 2))), torch.tensor(rng.uniform(-1, 1, (20, 2)))
    result = minimize_batch(torch.dot, x0, (slopes,), constraints=sphere, bounds=(-1, 1))
    assert_allclose(result.x, -slopes / slopes.norm(dim=1, keepdim=True), atol=1e-5)


def test_the_limit_on_iterations_and_given_tolerances():
    def valley(x):
        return (x**4).sum()

    limited = solve(valley, [1.0], options=Options(max_iterations=2))
    assert (limited.status, limited.nit) == (Status.ITERATION_LIMIT, 2)
    loose, tight = (
        solve(lambda x: valley(x - 3) + 1, [1.0], options=Options(optimality_tol=t))
        for t in (1e-2, 1e-12)
    )
    assert (loose.success & tight.success).all()
    assert tight.optimality <= 1e-12 < 1e-9 < loose.optimality <= 1e-2
