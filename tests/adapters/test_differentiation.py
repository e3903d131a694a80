"""Derivatives of a solution, against finite differences and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adapters.frameworks import (
    adapters,
    adapters_in_both_precisions,
    differences,
    distance,
    host,
    sphere,
)
from trsqp import Options

THETA = np.array([1.0, 0.3, -2.0, 0.5])


def quartic(x, p):
    return distance(x, p) + 0.1 * (x**4).sum()


def wedge(x, p):
    return x[0] - p[0] * x[1], x[3] - 5


def limited(fw, p, **settings):
    """One inequality and one bound are active, and the others are not."""
    stated = {"constraints": sphere, "inequalities": wedge, "bounds": (-p[3], 3)}
    return fw.minimize(quartic, fw.array(np.ones(4)), (p,), **stated | settings)


def assert_gradient(fw, function, at, reference=None):
    precise = type(fw)(fw.name, "float64", fw.device)
    if reference is None:
        reference = differences(lambda p: host(function(precise, precise.array(p))), at, h=1e-4)
    assert abs(np.asarray(reference)).max() > 0.01
    assert_allclose(fw.gradient(lambda p: function(fw, p), at), reference, atol=max(1e-4, fw.atol))


@adapters_in_both_precisions
def test_every_field_of_a_result_with_active_limits(fw):
    def loss(fw, p):
        r = limited(fw, p)
        duals = r.multipliers + r.inequality_multipliers[0] + r.bound_multipliers[2]
        return (r.x**3).sum() + r.fun + duals + r.gradient[1] + r.inequalities[1]

    result = limited(fw, fw.array(THETA))
    assert min(result.inequality_multipliers[0], -result.bound_multipliers[2]) > 0.1
    assert_gradient(fw, loss, THETA)


@adapters
@pytest.mark.parametrize(
    "settings", [{"jacobian": "operator"}, {"options": Options(hessian="bfgs")}], ids=str
)
def test_the_way_of_solving_does_not_matter(fw, settings):
    assert_gradient(fw, lambda fw, p: limited(fw, p, **settings).x[1], THETA)


@adapters
def test_closures_points_and_the_limits_of_inequalities(fw):
    def loss(fw, p):
        block = fw.adapter.pointwise(lambda x, row: row @ x, p[:2][None])
        inequalities = fw.adapter.between(None, block, p[3])
        return fw.minimize(
            lambda x: distance(x, -p[2]), fw.array([0, 0]), inequalities=inequalities
        ).x[0]

    def exact(p):
        return -p[2] - p[0] * (-p[2] * p[:2].sum() - p[3]) / (p[:2] @ p[:2])

    assert_gradient(fw, loss, THETA, differences(exact, THETA))


def scaled_row(x, p, row, weight):
    return row * (x - 1)


def scaled_distance(x, p, row, weight):
    return weight * distance(x, p)


@adapters
@pytest.mark.parametrize(("row", "weight"), [(1e-3, 1.0), (1e4, 1.0), (1.0, 1e5), (1e3, 1e-3)])
def test_active_limits_are_found_in_any_units(fw, row, weight):
    def loss(fw, p):
        return fw.minimize(
            scaled_distance, fw.array([0, 0]), (p, row, weight), inequalities=scaled_row
        ).x.sum()

    assert_gradient(fw, loss, [0.9, 1.1], [1, 0])


@adapters
def test_redundant_rows(fw):
    def loss(fw, a):
        a, eye = a.reshape(3, 2), fw.array(np.eye(2))
        w = fw.minimize(
            distance, fw.array(np.eye(3, 2)), (a,), constraints=lambda w, _: w.T @ w - eye
        ).x
        return w[0, 1] + w[2, 0] ** 2

    def polar(a):
        left, _, right = np.linalg.svd(a.reshape(3, 2), full_matrices=False)
        return (left @ right)[0, 1] + (left @ right)[2, 0] ** 2

    a = np.array([2.0, 0.3, -0.5, 1.0, 0.4, 0.7])
    assert_gradient(fw, loss, a, differences(polar, a))


def tracking(x, p):
    return distance(x, p[0]) + (x[1:] * x[:-1]).sum()


def coupled(x, p):
    return x[::2] * x[1::2] - p[1]


@adapters
def test_a_sparse_problem_with_many_active_bounds(fw):
    upper = np.where(np.arange(400) % 6, np.inf, 0.5)

    def loss(fw, p):
        x0, stated = fw.array(np.ones(400)), {"constraints": coupled, "bounds": (None, upper)}
        return (fw.minimize(tracking, x0, (p,), on_device=False, **stated).x ** 2).mean()

    assert_gradient(fw, loss, [2.0, 0.8])


@adapters
@pytest.mark.parametrize("field", ["x", "fun"])
def test_a_failed_solve_has_no_plausible_gradient(fw, field):
    def loss(p):
        result = limited(fw, p, options=Options(max_iterations=1))
        return getattr(result, field).sum()

    assert np.isnan(fw.gradient(loss, THETA)).all()


@adapters
def test_a_solution_that_is_not_isolated_has_only_its_invariant_derivatives(fw):
    def ring(x, p):
        return (x @ x - p[0]) ** 2 + p[0] ** 2

    def solve(p):
        return fw.minimize(ring, fw.array([1, 2]), (p,))

    assert np.isnan(fw.gradient(lambda p: solve(p).x[0], [2.0])).all()
    assert_allclose(fw.gradient(lambda p: (solve(p).x ** 2).sum(), [2.0]), 1, rtol=1e-6)
    assert_allclose(fw.gradient(lambda p: solve(p).fun, [2.0]), 4, rtol=1e-6)


@adapters
def test_a_solution_on_a_bound_where_a_root_has_no_derivative(fw):
    def fun(x, p):
        return p[0] * x[0] ** 0.5 + (x[1] - p[1] - x[0]) ** 2

    def loss(fw, p):
        result = fw.minimize(fun, fw.array([0.1, 1]), (p,), bounds=(0, None))
        return result.x.sum() + result.fun

    assert_gradient(fw, loss, [1.0, 2.0], [0, 1])


@adapters
def test_variables_in_units_far_apart(fw):
    scale = fw.array([1e-8, 1.0, 1e7, 1e-3])

    def loss(fw, p):
        result = fw.minimize(
            lambda x, p: 1e-6 * quartic(x / scale, p),
            scale,
            (p,),
            constraints=lambda x, p: sphere(x / scale),
            inequalities=lambda x, p: wedge(x / scale, p),
            bounds=(-p[3] * scale, 3 * scale),
        )
        return ((result.x / scale) ** 3).sum()

    assert_gradient(fw, loss, THETA, fw.gradient(lambda p: (limited(fw, p).x ** 3).sum(), THETA))
