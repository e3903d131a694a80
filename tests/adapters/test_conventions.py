"""Ways of writing a function that users take for granted."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trsqp
from adapters.frameworks import adapters, adapters_in_both_precisions, distance, host, over

INF = np.inf


def below(x, h):
    return x - h


def to_two(x, *_):
    return distance(x, 2.0)


@adapters_in_both_precisions
@pytest.mark.parametrize(
    "settings", [{}, {"jacobian": "sparse"}, {"jacobian": "operator"}], ids=str
)
def test_a_row_with_a_limit_of_infinity_inside_holds(fw, settings):
    h = fw.array([0.5, INF, 3])
    result = fw.minimize(to_two, fw.array([0, 0, 0]), (h,), inequalities=below, **settings)
    assert result.success
    assert_allclose(host(result.x), [0.5, 2, 2], atol=fw.atol)
    assert_allclose(host(result.inequalities), [0, -INF, -1], atol=fw.atol)
    assert_allclose(host(result.inequality_multipliers), [3, 0, 0], atol=10 * fw.atol)


@adapters
@pytest.mark.parametrize("on_device", [False, True])
def test_infinite_rows_in_other_forms(fw, on_device):
    between, pointwise = fw.adapter.between, fw.adapter.pointwise
    rows = [
        between(1e6, lambda x: INF - x[0], None),
        between(None, lambda x: x[1] - INF, None),
        pointwise(lambda x, radius: x @ x - radius**2, fw.array([INF, 1e6])),
    ]
    result = fw.minimize(
        lambda x: distance(x, 2e6), fw.array([1e5, 0]), inequalities=rows, on_device=on_device
    )
    assert result.success
    assert_allclose(host(result.x), [1e6 / 2**0.5] * 2, rtol=1e-6)


@adapters
@pytest.mark.parametrize(("group", "h"), [("inequalities", -INF), ("constraints", INF)])
def test_a_row_that_is_infinite_beyond_its_limit_fails(fw, group, h):
    result = fw.minimize(to_two, fw.array([0]), (h,), **{group: below})
    assert result.status == trsqp.Status.NON_FINITE


@adapters
def test_a_logarithm_of_zero_is_no_limit_of_infinity(fw):
    result = fw.minimize(to_two, fw.array([0]), inequalities=fw.xp.log, bounds=(0, None))
    assert result.success
    assert_allclose(host(result.x), [1], atol=fw.atol)


@adapters
@pytest.mark.parametrize("lockstep", [True, False])
def test_a_batch_padded_with_infinite_limits(fw, lockstep):
    limits = np.tile([[0.5, INF], [INF, INF], [INF, 1.0]], (12 if lockstep else 1, 1))
    x0 = fw.array(np.zeros_like(limits))

    def solve(h):
        return fw.adapter.minimize_batch(to_two, x0, (h,), inequalities=below, lockstep=lockstep)

    result = solve(fw.array(limits))
    assert host(result.success).all()
    assert_allclose(host(result.x), np.minimum(limits, 2), atol=fw.atol)
    assert_allclose(host(result.inequalities), np.minimum(limits, 2) - limits, atol=fw.atol)

    def loss(h):
        result = solve(h)
        return result.x.sum() + result.fun.sum()

    expected = np.where(np.isinf(limits), 0, 1 + 2 * (limits - 2))
    assert_allclose(fw.gradient(loss, limits), expected, atol=1e-4)


@adapters
def test_the_derivative_of_a_solution_beside_an_infinite_row(fw):
    def loss(h):
        return fw.minimize(to_two, fw.array([0, 0]), (h,), inequalities=below).x.sum()

    assert_allclose(fw.gradient(loss, [0.5, INF]), [1, 0], atol=1e-6)


def filling(buffer, function):
    """The function, returning the same tensor from every call."""

    def fill(*arguments):
        values = function(*arguments).reshape(-1)
        buffer[: len(values)] = values
        return buffer if len(values) == len(buffer) else buffer[: len(values)]

    return fill


@over(["torch"])
@pytest.mark.parametrize("jacobian", ["dense", "sparse", "operator"])
def test_functions_may_return_one_tensor_each_time(fw, jacobian):
    buffer = fw.array([0, 0])
    for target in (2.0, 3.0):
        result = fw.minimize(
            filling(buffer, distance),
            fw.array([0.1, 0.2, 0.3, 0.4]),
            (target,),
            constraints=filling(buffer, lambda x, _: x[:2] ** 3 - 1),
            inequalities=filling(buffer, lambda x, _: x[2:] @ x[2:] - 2),
            jacobian=jacobian,
        )
        assert result.success
        assert_allclose(host(result.x), np.ones(4), atol=fw.atol)
        assert not (result.x.requires_grad or buffer.requires_grad)


@over(["torch"])
def test_each_point_and_each_member_keeps_its_own_values(fw):
    points, buffer = fw.array([0.5, 1.0, 1.5]), fw.array([0])
    rows = fw.adapter.pointwise(filling(buffer, lambda x, point: x - point), points)
    assert_allclose(host(fw.minimize(to_two, fw.array([0]), inequalities=rows).x), 0.5, atol=1e-5)
    result = fw.adapter.minimize_batch(
        to_two, fw.array([[0]] * 3), (points,), inequalities=filling(buffer, below), lockstep=True
    )
    assert_allclose(host(result.x)[:, 0], host(points), atol=1e-5)


@over(["torch"])
def test_a_preconditioner_may_return_one_tensor_each_time(fw):
    problem = fw.adapter.Problem(
        to_two,
        fw.array([0, 0]),
        constraints=lambda x: x - 1,
        preconditioner=filling(fw.array([0, 0]), lambda x, w: w),
    )
    precondition = problem.jacobian(problem.x0).preconditioner
    assert_allclose([precondition(w) for w in np.eye(2)], np.eye(2))


@over(["jax"])
def test_a_callback_may_return_one_array_each_time(fw):
    buffer = np.zeros(2)

    @jax.custom_jvp
    def cube(x):
        return jax.pure_callback(lambda x: np.power(x, 3, out=buffer), jax.typeof(x), x)

    cube.defjvp(lambda x, dx: (cube(*x), 3 * x[0] ** 2 * dx[0]))
    result = fw.minimize(
        to_two, fw.array([0.5] * 4), constraints=lambda x: [cube(x[:2]) - 1, cube(x[2:]) - 27]
    )
    assert result.success
    assert_allclose(host(result.x), [1, 1, 3, 3], atol=fw.atol)
