"""`LeastSquares` and `fit`, against answers that are known or found another way."""

import pickle

import array_api_strict
import numpy as np
import pytest
from scipy import optimize, sparse

import trsqp
from trsqp import Fitter, LeastSquares, Status, fit

T = np.linspace(0, 4, 40)
DATA = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.02, T.size)


def decay(units=(1, 1, 1), size=1.0, **more):
    """a exp(−b t) + c, with each parameter in its own unit."""

    def residuals(x):
        a, b, c = x / units
        return size * (a * np.exp(-b * T) + c - DATA)

    def slopes(x):
        a, b, _ = x / units
        return size * np.column_stack([np.exp(-b * T), -a * T * np.exp(-b * T), 1 + 0 * T]) / units

    return LeastSquares(residuals, slopes, **more)


def linear(matrix, target, rows, limit, kind=np.asarray, **more):
    return LeastSquares(
        lambda x: matrix @ x - target,
        lambda x: kind(matrix),
        constraints=lambda x: rows @ x - limit,
        jacobian=lambda x: kind(rows),
        **more,
    )


def circle(target, radius_squared=1.0):
    return LeastSquares(
        lambda x: x - target,
        lambda x: np.eye(2),
        constraints=lambda x: [x @ x - radius_squared],
        jacobian=lambda x: 2 * x,
    )


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e8, 1e-7, 1e3)])
def test_a_plain_fit_agrees_with_minpack_in_any_units(units, size):
    expected = optimize.least_squares(decay().residuals, np.ones(3), method="lm", xtol=1e-14).x
    found = fit(decay(units, size), np.array(units, float))
    assert found.success and found.nit < 30
    np.testing.assert_allclose(found.x / units, expected, rtol=1e-6)


def test_fit_and_solve_agree_under_a_constraint():
    problem = decay(constraints=lambda x: [x[0] * x[1] - 3], jacobian=lambda x: [x[1], x[0], 0])
    exact, relaxed = trsqp.solve(problem, np.ones(3)), fit(problem, np.ones(3), tolerance=1e-8)
    assert exact.success and relaxed.success and relaxed.violation <= 1e-8
    np.testing.assert_allclose(relaxed.x, exact.x, rtol=1e-5)


def test_solve_takes_bounds_and_gauss_newton_curvature():
    bounds = ([0, 0, 0.6], np.inf)
    expected = optimize.least_squares(decay().residuals, np.ones(3), bounds=bounds, xtol=1e-14).x
    problem = decay(bounds=bounds)
    np.testing.assert_allclose(trsqp.solve(problem, np.ones(3)).x, expected, rtol=1e-4)
    slopes = problem.residual_jacobian(expected)
    np.testing.assert_allclose(problem.hessian(expected, np.zeros(0)), slopes.T @ slopes)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("weight", [None, 1e-6, 1e3])
@pytest.mark.parametrize(("m", "n"), [(60, 12), (6, 25)])
def test_nearly_dependent_constraints_leave_the_best_fit_within_the_tolerance(m, n, weight, kind):
    rng = np.random.default_rng(m)
    rows = np.vander(np.linspace(0, 0.5, m), n, increasing=True)
    matrix, target = rng.normal(size=(15, n)), rng.normal(size=15)
    problem = linear(matrix, target, rows, rows.sum(axis=1), kind)
    found = fit(problem, np.zeros(n), tolerance=1e-4, weight=weight)
    assert found.success and found.violation <= 1e-4

    def best(log_weight):
        stack = np.vstack([rows, np.exp(log_weight) * matrix])
        x = np.linalg.lstsq(stack, np.r_[rows.sum(axis=1), np.exp(log_weight) * target])[0]
        return [np.sqrt(np.mean(f(x) ** 2)) for f in (problem.constraints, problem.residuals)]

    if best(0)[1] < 1e-9:  # enough variables to meet everything
        assert found.misfit < 1e-9
    else:
        strict = optimize.brentq(lambda w: best(w)[0] - 0.4e-4, -25, 5)
        assert found.misfit <= best(strict)[1] * (1 + 1e-4)


@pytest.mark.parametrize("distance", [0.2, 1.0, 3.0, 50.0])
def test_a_curved_constraint_that_pulls_hard(distance):
    found = fit(circle(distance * np.array([0.6, 0.8])), np.array([-1.0, 0.3]))
    assert found.success
    np.testing.assert_allclose(found.x, [0.6, 0.8], atol=1e-4)


def test_inequalities_bind_only_where_they_must():
    problem = linear(np.eye(3), [2, -2, 0.5], np.eye(3), 0, constraint_bounds=(-1, [1, np.inf, 1]))
    found = fit(problem, np.zeros(3))
    assert found.success
    np.testing.assert_allclose(found.x, [1, -1, 0.5], atol=1e-5)


def test_constraints_that_cannot_hold_are_infeasible():
    contradictory = linear(np.eye(1), [5], np.ones((2, 1)), [0, 1])
    found = fit(contradictory, [3.0])
    assert found.status is Status.INFEASIBLE and found.violation == pytest.approx(0.5)
    assert fit(contradictory, [3.0], tolerance=0.6).success
    assert fit(circle(np.ones(2), -1.0), np.ones(2)).status is Status.INFEASIBLE


def test_a_wrong_jacobian_is_no_success():
    right = decay()
    wrong = LeastSquares(right.residuals, lambda x: right.residual_jacobian(x) * [1, -1, 1])
    assert fit(wrong, np.ones(3)).status is Status.STALLED


def test_heavy_damping_is_no_success():
    found = fit(decay(), np.ones(3), damping=1e15)
    assert found.success and found.misfit < 0.02


def test_steps_back_from_where_a_function_is_undefined():
    problem = LeastSquares(lambda x: np.log(x) + 5 if x[0] > 0 else [np.nan], lambda x: 1 / x)
    found = fit(problem, [1.0])
    assert found.success and found.x[0] == pytest.approx(np.exp(-5))
    assert fit(problem, [-1.0]).status is Status.NON_FINITE
    assert fit(LeastSquares(lambda x: x, lambda x: [np.nan]), [1.0]).status is Status.NON_FINITE


def test_a_stopped_fit_goes_on():
    problem = circle(np.array([3.0, 4.0]))
    first = fit(problem, np.ones(2), callback=lambda now: now.nit == 3)
    assert (first.status, first.nit) == (Status.CALLBACK, 3) and "callback" in first.message
    assert fit(problem, first.x, max_iterations=0).status is Status.ITERATION_LIMIT
    rest = fit(problem, first.x, weight=first.weight, damping=first.damping)
    np.testing.assert_allclose(rest.x, [0.6, 0.8], atol=1e-4)


def test_single_precision_in_another_library():
    torch = pytest.importorskip("torch")
    t, data = torch.tensor(T).float(), torch.tensor(DATA).float()

    def residuals(x):
        return x[0] * torch.exp(-x[1] * t) + x[2] - data

    found = fit(LeastSquares(residuals, torch.func.jacrev(residuals)), torch.ones(3))
    assert found.success and found.x.dtype == torch.float32
    np.testing.assert_allclose(found.x, fit(decay(), np.ones(3)).x, rtol=1e-3)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (decay(bounds=(1, 0)), {}, "lower ≤ upper"),
        (decay(bounds=([0, 0], None)), {}, "vectors of length 3"),
        (decay(), {"tolerance": 0}, "tolerance=0"),
        (decay(), {"max_iterations": 1.5}, "max_iterations=1.5"),
        (decay(), {"x_scale": [1, 2]}, "3 of them"),
        (LeastSquares(lambda x: x[:2], lambda x: np.eye(3, 2)), {}, "transpose it"),
    ],
)
def test_a_wrong_call_is_explained(problem, options, message):
    with pytest.raises(ValueError, match=message):
        fit(problem, np.ones(3), **options)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("m", "n"), [(40, 12), (8, 20)])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_exactly_at_every_evaluation(m, n, seed, kind):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(m, n)), 5 * rng.normal(size=m)

    def residuals(x):
        assert np.all((x >= -0.1) & (x <= 0.3))
        return matrix @ x - target

    found = fit(LeastSquares(residuals, lambda x: kind(matrix), bounds=(-0.1, 0.3)), np.ones(n))
    expected = optimize.lsq_linear(matrix, target, (-0.1, 0.3), method="bvls")
    assert found.success
    assert found.misfit == pytest.approx(np.sqrt(2 * expected.cost / m), rel=1e-9)
    assert set(found.x[expected.active_mask != 0]) <= {-0.1, 0.3}


def test_one_inequality_at_many_points():
    """The nearest polynomial to a sine that stays below 0.8."""
    values = np.polynomial.legendre.legvander(grid := np.linspace(-1, 1, 150), 9)
    target = np.sin(3 * grid)
    problem = linear(values, target, values, 0, constraint_bounds=(None, 0.8))
    found = fit(problem, np.zeros(10), tolerance=1e-7)
    expected = optimize.minimize(
        problem.objective,
        np.zeros(10),
        jac=problem.gradient,
        constraints=optimize.LinearConstraint(values, ub=0.8),
        tol=1e-14,
    )
    assert found.success
    np.testing.assert_allclose(found.x, expected.x, atol=1e-4)


def test_steps_one_at_a_time_are_those_of_fit():
    problem, fitter = circle(np.array([3.0, 4.0])), Fitter(np.ones(2))
    while not (found := fitter.step(problem)).status:
        pass
    whole = fit(problem, np.ones(2))
    assert found.success and (found.nit, found.x.tolist()) == (whole.nit, whole.x.tolist())


@pytest.mark.parametrize("least", [0.0, 0.5])
def test_a_law_at_new_points_in_each_step_removes_the_noise(least):
    legendre, rng = np.polynomial.legendre, np.random.default_rng(0)
    values = legendre.legvander(t := np.linspace(-1, 1, 15), 8)
    measured = 2 * np.exp(-t) + rng.normal(0, 0.05, t.size)
    fitter = Fitter(np.zeros(9), weight=1.0)
    for _ in range(120):
        grid = rng.uniform(-1, 1, 40)
        law = legendre.legvander(grid, 7) @ legendre.legder(np.eye(9)) + legendre.legvander(grid, 8)
        found = fitter.step_on_sample(linear(values, measured, law, 0), weight_bounds=(least, 1.0))
    if least:
        assert found.weight == least and found.violation > 1e-4
    else:
        amplitude = measured @ np.exp(-t) / (np.exp(-t) @ np.exp(-t))
        np.testing.assert_allclose(values @ found.x, amplitude * np.exp(-t), rtol=1e-3)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e8, 1e-7, 1e3)])
def test_the_covariance_is_that_of_curve_fit(units):
    _, expected = optimize.curve_fit(lambda t, a, b, c: a * np.exp(-b * t) + c, T, DATA)
    found = pickle.loads(pickle.dumps(fit(decay(units), np.array(units, float))))
    np.testing.assert_allclose(found.covariance / np.outer(units, units), expected, rtol=1e-4)
    report = found.report(["a", "b", "c"])
    assert f"± {found.standard_errors[1]:.2g}" in report and "37 degrees" in report
    assert "Warning" not in report


@pytest.mark.parametrize("tolerance", [1e-6, 1e-12])
@pytest.mark.parametrize("copies", [1, 5])
def test_the_covariance_under_a_constraint_is_that_of_the_reduced_model(copies, tolerance):
    problem = decay(
        constraints=lambda x: [x[0] + x[2] - 3.5] * copies, jacobian=lambda x: [[1, 0, 1]] * copies
    )
    _, reduced = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t) + 3.5 - a, T, DATA)
    lift = np.array([[1, 0], [0, 1], [-1, 0]])
    found = fit(problem, np.ones(3), tolerance=tolerance)
    np.testing.assert_allclose(found.covariance, lift @ reduced @ lift.T, rtol=1e-3)


def test_a_variable_at_a_bound_is_taken_as_known():
    _, reduced = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t) + 0.6, T, DATA)
    found = fit(decay(bounds=([0, 0, 0.6], None)), np.ones(3))
    np.testing.assert_allclose(found.standard_errors, [*np.sqrt(np.diag(reduced)), 0], rtol=1e-4)
    assert "0.6  at a bound" in found.report()


def test_what_the_data_do_not_determine_is_named():
    problem = LeastSquares(
        lambda x: x[0] * x[1] * T + x[2] - DATA,
        lambda x: np.column_stack([x[1] * T, x[0] * T, 1 + 0 * T, 0 * T]),
    )
    found = fit(problem, [-1.0, 2.0, 0.0, 1.0])
    intercept = np.sqrt(np.polyfit(T, DATA, 1, cov=True)[1][1, 1])
    np.testing.assert_allclose(found.standard_errors, [np.inf, np.inf, intercept, np.inf])
    assert "do not determine x[0], x[1], x[3]" in found.report()


def test_only_a_success_has_a_covariance():
    found = fit(decay(), np.ones(3), max_iterations=1)
    assert "limit" in found.report() and "±" not in found.report()
    with pytest.raises(ValueError, match="only a successful fit"):
        _ = found.standard_errors


def on_sphere(xp, target, **more):
    """The nearest point to the target in the unit ball."""
    unit = xp.eye(target.shape[0], dtype=target.dtype, device=target.device)
    return LeastSquares(
        lambda x: xp.concat([x - target, 0 * x[:9] + 0.1]),
        lambda x: xp.concat([unit, 0 * unit[:9, :]]),
        constraints=lambda x: xp.reshape(x @ x, (1,)),
        jacobian=lambda x: 2 * x[None, :],
        constraint_bounds=(None, 1.0),
        **more,
    )


def test_the_algebra_keeps_to_the_array_standard_and_to_the_device():
    xp, place = array_api_strict, array_api_strict.Device("device1")
    target = xp.asarray([3.0, -1.0, 4.0, *[0.0] * 9], device=place)
    found = fit(on_sphere(xp, target, bounds=(0, None)), 0 * target + 0.1)
    assert found.success and found.x.device == found.covariance.device == place
    assert [float(found.x[i]) for i in range(3)] == pytest.approx([0.6, 0, 0.8], abs=1e-5)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_no_vector_leaves_the_device(name):
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    from adapters.test_devices import TARGET, no_vector_on_the_host

    xp = torch if name == "torch" else jax.numpy
    with jax.enable_x64(True):
        target = xp.asarray(0.1 * TARGET)
        with no_vector_on_the_host():
            found = fit(on_sphere(xp, target), 0 * target + 0.05)
        assert found.success and type(found.x) is type(target)
        np.testing.assert_allclose(found.x, TARGET / np.linalg.norm(TARGET), atol=1e-5)


def test_single_precision_in_a_library_without_double():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(False):
        t, data = jax.numpy.asarray(T), jax.numpy.asarray(DATA)

        def residuals(x):
            return x[0] * jax.numpy.exp(-x[1] * t) + x[2] - data

        found = fit(LeastSquares(residuals, jax.jit(jax.jacfwd(residuals))), jax.numpy.ones(3))
        assert found.success and found.standard_errors.dtype == found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, fit(decay(), np.ones(3)).x, rtol=1e-3)
