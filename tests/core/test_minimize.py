"""Scripts written for trust-constr."""

import warnings
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import BFGS, SR1, Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import trsqp
from trsqp import Status

TARGET = np.array([1.0, 2.0, 2.0])
ANSWER = TARGET / 3


def f(x, target=TARGET):
    return np.sum((x - target) ** 2)


def gradient(x, target=TARGET):
    return 2 * (x - target)


def sphere(**more):
    return NonlinearConstraint(lambda x: x @ x, 1, 1, **more)


def through_scipy(*arguments, **keywords):
    return optimize.minimize(*arguments, method=trsqp.scipy_method, **keywords)


@pytest.fixture(params=[trsqp.minimize, through_scipy])
def minimize(request):
    return request.param


OBJECTIVES = {
    "differences": {},
    "3-point": {"jac": "3-point"},
    "complex step": {"jac": "cs"},
    "gradient": {"jac": gradient},
    "both at once": {"fun": lambda x: (f(x), gradient(x)), "jac": True},
    "args": {"fun": lambda x, t: f(x, t), "jac": lambda x, t: gradient(x, t), "args": (TARGET,)},
    "bare arg": {"fun": lambda x, t: f(x, t), "args": TARGET},
    "array value": {"fun": lambda x: np.array([f(x)])},
    "hess": {"jac": gradient, "hess": lambda x: 2 * np.eye(3)},
    "sparse hess": {"jac": gradient, "hess": lambda x: 2 * sparse.eye(3)},
    "operator hess": {"jac": gradient, "hess": lambda x: aslinearoperator(2 * np.eye(3))},
    "hessp": {"jac": gradient, "hessp": lambda x, v, t: 2 * v, "args": (TARGET,)},
    "differenced hess": {"jac": gradient, "hess": "2-point"},
    "SR1": {"hess": SR1()},
    "BFGS": {"hess": BFGS()},
}
CONSTRAINTS = {
    "dict": {"type": "eq", "fun": lambda x: x @ x - 1},
    "dict with jac": {
        "type": "eq",
        "fun": lambda x, r: x @ x - r,
        "jac": lambda x, r: 2 * x,
        "args": (1,),
    },
    "ineq dict": ({"type": "ineq", "fun": lambda x: 1 - x @ x},),
    "list jac": sphere(jac=lambda x: [list(2 * x)]),
    "hess": sphere(jac=lambda x: 2 * x, hess=lambda x, v: 2 * v[0] * np.eye(3)),
    "differenced hess": sphere(jac=lambda x: 2 * x, hess="3-point"),
    "sparse matrix": sphere(jac=lambda x: sparse.coo_matrix(2 * x)),
    "pattern": sphere(finite_diff_jac_sparsity=[[1, 1, 1]]),
    "mixed blocks": [sphere(), LinearConstraint(sparse.csc_array([[0, 1, -1]]), 0, 0)],
    "mixed rows": NonlinearConstraint(
        lambda x: [x @ x, x[0], x[1]], [1, 0, -np.inf], [1, 1, np.inf]
    ),
}


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_form_of_objective_and_constraint(objective, constraint):
    arguments = {"fun": f, "constraints": CONSTRAINTS[constraint]} | OBJECTIVES[objective]
    result = trsqp.minimize(x0=[1, 0, 0], **arguments)
    assert result.success
    assert_allclose(result.x, ANSWER, atol=1e-6)
    assert (result.nhev > 0) == ("hess" in objective)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_as_a_method_of_scipy(objective):
    result = through_scipy(
        x0=(1, 0, 0), constraints=sphere(), tol=1e-7, **{"fun": f} | OBJECTIVES[objective]
    )
    assert_allclose(result.x, ANSWER, atol=1e-6)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds([-np.inf, 3, -np.inf], [0, np.inf, np.inf], keep_feasible=True),
        [(None, 0), (3, None), (None, None)],
        np.array([[-9, 0], [3, 9], [-9, 9]]),
    ],
)
def test_every_form_of_bounds(minimize, bounds):
    result = minimize(f, [0, 0, 0], bounds=bounds)
    assert_allclose(result.x, [0, 3, 2], atol=1e-6)
    assert_allclose(result.v[-1], [2, -2, 0], atol=1e-6)


@pytest.mark.parametrize("bounds", [None, Bounds(-5, 5)])
def test_the_result_has_trust_constrs_fields(minimize, bounds):
    constraints = [sphere(jac=lambda x: 2 * x[None]), LinearConstraint([[0, 1, -1]], 0, 0)]
    arguments = {"jac": gradient, "constraints": constraints, "bounds": bounds}
    ours = minimize(f, [1, 0, 0], **arguments)
    with warnings.catch_warnings(action="ignore"):
        theirs = optimize.minimize(f, [1, 0, 0], method="trust-constr", **arguments)
    assert isinstance(ours, optimize.OptimizeResult)
    assert set(theirs) <= set(ours)
    assert (ours.status, ours.method) == (theirs.status, theirs.method)
    for name in ("x", "fun", "grad", "lagrangian_grad"):
        assert_allclose(ours[name], theirs[name], atol=1e-3)
    for name in ("v", "constr", "jac", "constr_nhev"):
        for mine, other in zip(ours[name], theirs[name], strict=True):
            assert abs(mine - other if np.ndim(mine) else np.array(mine - other)).max() < 1e-3
    assert len(repr(ours)) < 3000


def test_trust_constrs_options(minimize, capsys):
    options = {
        "gtol": 1e-9,
        "xtol": 1e-12,
        "barrier_tol": 1e-9,
        "maxiter": 1e3,
        "verbose": 1,
        "disp": True,
        "sparse_jacobian": True,
        "finite_diff_rel_step": 1e-5,
        "initial_constr_penalty": 2,
        "initial_tr_radius": 0.125,
        "initial_barrier_parameter": 1,
        "initial_barrier_tolerance": 1,
        "factorization_method": "AugmentedSystem",
        "workers": map,
    }
    result = minimize(f, [1, 0, 0], constraints=sphere(), options=options)
    assert result.success
    assert result.constr_violation <= 1e-9
    assert result.history[0].radius == 0.125
    assert sparse.issparse(result.jac[0])
    assert capsys.readouterr().out == result.message + "\n"
    assert minimize(f, [1, 0, 0], constraints=sphere(), options={"maxiter": 1}).status == 0


def test_callback_forms(minimize):
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.fun)

    def classic(x, state):
        assert_allclose(x, state.x)
        return state.nit == 2

    def raising(x):
        assert x.shape == (3,)
        raise StopIteration

    def run(callback):
        return minimize(f, [1, 0, 0], constraints=sphere(), callback=callback)

    result = run(modern)
    assert (len(seen), seen[-1]) == (result.nit, result.fun)
    assert (run(classic).status, run(classic).nit) == (Status.CALLBACK, 2)
    assert (run(raising).status, run(raising).nit, run(raising).success) == (3, 1, False)


def test_a_scalar_start_and_real_call_counts(minimize):
    calls = []
    result = minimize(lambda x: calls.append(x) or (x - 3) ** 2, 0)
    assert_allclose(result.x, [3])
    assert result.nfev == len(calls)


def test_jac_true_gets_the_gradient_from_the_same_call():
    points = []
    result = trsqp.minimize(
        lambda x: points.append(tuple(x)) or (f(x), gradient(x)),
        [1, 0, 0],
        jac=True,
        constraints=sphere(),
    )
    assert len(points) == result.nfev
    assert sum(a == b for a, b in pairwise(points)) <= 1  # the last call is at the answer


@pytest.mark.parametrize(
    ("make", "adapter"), [(jnp.zeros, "trsqp_jax"), (torch.zeros, "trsqp_torch")]
)
def test_framework_arrays_need_derivatives_or_the_adapter(make, adapter):
    x0 = make(3)
    with pytest.raises(TypeError, match=f"{adapter}.minimize"):
        trsqp.minimize(lambda x: x @ x, x0)

    def jac(x):
        assert type(x) is type(x0)
        return 2 * (x - 1)

    assert_allclose(trsqp.minimize(lambda x: ((x - 1) ** 2).sum(), x0, jac=jac).x, 1, atol=1e-4)


@pytest.mark.parametrize("calls", range(6))
def test_stop_iteration_from_a_function_is_an_exception_like_any_other(calls):
    budget = iter(range(calls))
    with pytest.raises(StopIteration):
        trsqp.minimize(f, [1, 0, 0], constraints={"type": "eq", "fun": lambda x: next(budget)})


def test_a_start_of_objects_as_from_a_mixed_table(minimize):
    x0 = np.array([1, 0.0, np.float32(0)], dtype=object)
    assert_allclose(minimize(f, x0, constraints=sphere()).x, ANSWER, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (lambda x, a, b, c: x @ x - (a + b + c) / 5, TARGET),  # unpacked, as SciPy does
        (lambda x, *parts: x @ x - len(parts) / 3, TARGET),
        (lambda x, a, b=0, c=0: x @ x - (a + b + c) / 5, TARGET),
        (lambda x, radii: x @ x - radii[0], np.array([1.0])),
        (lambda x, whole: x @ x - whole.sum() / 5, TARGET),
        (lambda x, radius: x @ x - radius, 1.0),
    ],
)
def test_an_array_as_the_args_of_a_constraint(function, args):
    row = {"type": "eq", "fun": function, "args": args}
    assert_allclose(trsqp.minimize(f, [1, 0, 0], constraints=row).x, ANSWER, atol=1e-6)


def test_further_keys_of_a_constraint_are_passed_over_unless_they_look_misspelt():
    row = {"type": "EQ", "fun": lambda x: x @ x - 1, "name": "sphere", 7: None}
    assert trsqp.minimize(f, [1, 0, 0], constraints=row).success
    with pytest.warns(UserWarning, match="'arg', which is not read; did you mean 'args'"):
        trsqp.minimize(f, [1, 0, 0], constraints=row | {"arg": ()})
    with pytest.warns(UserWarning, match="did you mean 'jac'"):
        trsqp.minimize(f, [1, 0, 0], constraints=row | {"jacobian": gradient})


def test_finite_diff_rel_step_is_relative_to_x_and_zero_is_the_default():
    x0 = np.array([2e-5, -300.0, 7.0])

    def first_steps(relative):
        batches = []

        def record(function, points):
            batches.append(list(points))
            return [function(point) for point in batches[-1]]

        options = {"finite_diff_rel_step": relative, "workers": record, "maxiter": 0}
        trsqp.minimize(f, x0, options=options)
        return abs(np.diag(batches[0] - x0))

    assert_allclose(first_steps([1e-3, 1e-4, 0]), [2e-8, 3e-2, first_steps(None)[2]], rtol=1e-6)


def test_x_scale_is_the_unit_of_each_variable(minimize):
    unit = 2.0 ** np.array([-30, 0, 30])
    row = NonlinearConstraint(lambda x: np.sum((x / unit) ** 2), 1, 1)
    scaled = minimize(lambda x: f(x / unit), unit / 2, constraints=row, options={"x_scale": unit})
    plain = minimize(f, [0.5] * 3, constraints=sphere(), options={"x_scale": 1})
    assert scaled.success and scaled.history[2].fun == plain.history[2].fun
    assert_allclose(scaled.x / unit, ANSWER, atol=1e-6)
    for wrong in ([1, 2], 0, "auto"):
        with pytest.raises(ValueError, match="x_scale"):
            minimize(f, [1, 0, 0], options={"x_scale": wrong})
