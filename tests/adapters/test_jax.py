import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from numpy.testing import assert_allclose

import trsqp_jax
from adapters.frameworks import counting_compilations, distance, sphere
from trsqp import Options, Status
from trsqp_jax import minimize, pointwise

TARGET = np.array([3.0, 4.0])


def circle(x, target, radius):
    return x @ x - radius


def offset(x, target, radius):
    return distance(x, target)


def nearest(target, radius=1.0, **settings):
    return minimize(offset, np.ones(2), (target, radius), constraints=circle, **settings)


def test_new_arrays_floats_points_and_bounds_compile_nothing():
    def residual(x, point, target, weight):
        return x @ point - weight

    def solve(k):
        block = pointwise(residual, np.array([[1.0, k]]))
        return minimize(
            offset, np.full(2, k), (k * TARGET, k), constraints=block, bounds=(-k, None)
        )

    with counting_compilations() as first:
        solve(1.0)
    with counting_compilations() as second:
        x = np.asarray(solve(2.0).x)
    assert (bool(first), second) == (True, [])
    assert_allclose(x, [2, 0], atol=1e-7)


def test_a_batch_under_jit_has_a_status_and_a_gradient_for_each_problem():
    def loss(target, radius):
        result = nearest(target, radius)
        return result.x[0], result

    batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))
    gradients, results = batch(TARGET, np.array([1.0, -1.0, 4.0]))
    assert results.success.tolist() == [True, False, True]
    assert results.status[1] == Status.INFEASIBLE
    assert_allclose(results.x[2], [1.2, 1.6])
    assert_allclose(gradients, np.array([[16, -12], [np.nan] * 2, [32, -24]]) / 125, atol=1e-7)
    radii = np.array([9.0, 1.0, 4.0])
    with counting_compilations() as events:
        jax.block_until_ready(batch(2 * TARGET, radii))
    assert not events


def test_forward_mode_and_second_derivatives():
    def exact(target):
        return target[0] / jnp.linalg.norm(target) + (jnp.linalg.norm(target) - 1) ** 2

    def ours(target):
        result = nearest(target)
        return result.x[0] + result.fun

    assert_allclose(
        jax.jit(jax.hessian(ours))(TARGET), jax.jit(jax.hessian(exact))(TARGET), atol=1e-7
    )


def test_a_loop_of_solves_with_keys_indices_and_closures():
    def fun(x, key, index):
        return distance(x[index], jax.random.normal(key)) + x @ x

    def step(x, inputs):
        key, index = inputs
        return minimize(lambda x: fun(x, key, index), x).x, None

    keys = jax.random.split(jax.random.key(0))
    x, _ = jax.lax.scan(step, jnp.ones(2), (keys, jnp.array([0, 1])))
    assert_allclose(x, [0, jax.random.normal(keys[1]) / 2], atol=1e-8)


def test_no_tracer_of_a_closure_is_kept():
    def solve(target):
        return minimize(lambda x: distance(x, target), np.ones(2), lockstep=False).x

    with jax.checking_leaks():
        assert_allclose(jax.jit(solve)(TARGET), TARGET)


def test_a_solve_without_traced_inputs_runs_inside_jit():
    assert_allclose(jax.jit(lambda scale: scale * nearest(TARGET).x)(5.0), TARGET)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to confine a process")
def test_large_arrays_under_jit_with_one_thread_and_a_local_64_bit_mode():
    code = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, trsqp_jax

def loss(a):
    target = jax.numpy.sin(a @ a[0])
    return trsqp_jax.minimize(lambda x: ((x - target) ** 2).sum(), np.zeros(len(a))).x.sum()

with jax.enable_x64(True):
    a = np.full((50_000, 40), 0.1)
    print(abs(jax.jit(jax.grad(loss))(a)[1:] - 0.1 * np.cos(0.4)).max() < 1e-10, end=" ")
print(jax.enable_x64.value)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert run.stdout.split() == ["True", "False"], run.stderr


def test_float64_is_never_rounded_silently():
    with jax.enable_x64(False):
        with pytest.raises(TypeError, match=r"x0\['v'\] is float64.*jax_enable_x64"):
            minimize(sphere, {"v": np.ones(2)})
        with pytest.warns(UserWarning, match="float64.*jax_enable_x64") as caught:
            result = minimize(distance, 0.0, (np.ones(1),))
    assert caught[0].filename == __file__
    assert result.success
    assert result.x.dtype == np.float32


@pytest.mark.parametrize(
    "fun",
    [lambda x: x[0] if x[0] > 0 else -x[0], lambda x: np.sin(x).sum(), lambda x: x[x > 0].sum()],
)
def test_an_untraceable_function_is_named(fun):
    with pytest.raises(TypeError, match=r"cannot trace fun.*jnp\.where"):
        minimize(fun, np.ones(2))


def test_a_problem_refuses_tracers():
    with pytest.raises(TypeError, match="use minimize"):
        jax.jit(lambda x0: trsqp_jax.Problem(sphere, x0))(TARGET)


@jax.custom_vjp
def reverse_only(x):
    return x * x


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, w: (2 * x * w,))


def forward_only(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x**0))[1]


@pytest.mark.parametrize(
    ("square", "jacobian"),
    [
        (reverse_only, "dense"),
        (reverse_only, "operator"),
        (forward_only, "dense"),
        (forward_only, "sparse"),
    ],
)
def test_functions_with_one_mode_only(square, jacobian):
    def constraints(x):
        return jnp.full(3, square(x).sum() - 1)

    result = minimize(
        lambda x: square(x - TARGET).sum(), np.ones(2), constraints=constraints, jacobian=jacobian
    )
    assert_allclose(result.x, TARGET / 5, atol=1e-7)


def test_missing_reverse_mode_names_the_cure():
    with pytest.raises(TypeError, match="jacobian='dense'"):
        minimize(sphere, np.ones(2), constraints=forward_only, jacobian="operator")


def test_missing_second_derivatives_name_the_cure():
    @jax.custom_vjp
    def outside(x):
        return distance(x, 1)

    outside.defvjp(lambda x: (outside(x), x), lambda x, w: (w * jax.pure_callback(_slope, x, x),))
    with pytest.raises(TypeError, match="hessian='sr1'"):
        minimize(outside, np.zeros(2))
    assert_allclose(minimize(outside, np.zeros(2), options=Options(hessian="sr1")).x, 1)


def _slope(x):
    return 2 * (np.asarray(x) - 1)


def equinox_model():
    return eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0)), lambda model, z: model(z)


def linen_model():
    network = linen.Dense(1)
    return network.init(jax.random.key(0), jnp.ones(1)), network.apply


def nnx_model():
    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)  # holds a key and a counter
    return nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), dropout), lambda model, z: model(z)


@pytest.mark.parametrize("make", [equinox_model, linen_model, nnx_model])
def test_the_models_of_network_libraries(make):
    model, apply = make()
    block = pointwise(lambda model, z: apply(model, z) - 2 * z - 1, np.array([[0.0], [1.0]]))
    result = minimize(lambda _: 0.0, model, constraints=block)
    assert jax.tree.structure(result.x) == jax.tree.structure(model)
    assert_allclose(apply(result.x, jnp.ones(1)), 3, atol=1e-4)
