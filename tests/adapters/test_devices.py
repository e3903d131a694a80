"""The accelerator's path, on CPU arrays unless there is CUDA; and data on several devices."""

import contextlib
import math

import jax
import numpy as np
import pytest
import torch
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import trsqp
import trsqp_jax
from adapters.frameworks import adapters, distance, host, over, sphere

N = 320  # beyond the sizes for which the solver keeps n × n matrices
TARGET = np.linspace(-1, 2, N)


@contextlib.contextmanager
def no_vector_on_the_host():
    def guarded(convert):
        def guard(array, *args, **kwargs):
            if isinstance(array, jax.Array | torch.Tensor) and math.prod(array.shape) >= N:
                raise AssertionError("a full vector reached the host")
            return convert(array, *args, **kwargs)

        return guard

    exits = {
        np: ("asarray", "array", "from_dlpack"),
        torch.Tensor: ("numpy", "cpu", "tolist", "__array__"),
        type(jax.numpy.zeros(1)): ("tolist", "__array__"),
    }
    with pytest.MonkeyPatch.context() as patch:
        for owner, names in exits.items():
            for name in names:
                patch.setattr(owner, name, guarded(getattr(owner, name)))
        yield


def nearest(fw, **settings):
    x0, target = fw.array(np.full(N, 0.05)), fw.array(TARGET)
    with no_vector_on_the_host():
        return fw.minimize(distance, x0, (target,), constraints=sphere, **settings)


@adapters
def test_the_guard_notices_the_host_path(fw):
    with pytest.raises(AssertionError, match="reached the host"):
        nearest(fw, on_device=False)


@adapters
@pytest.mark.parametrize("jacobian", ["dense", "operator"])
def test_vectors_stay_on_the_device(fw, jacobian):
    result = nearest(fw, on_device=True, jacobian=jacobian)
    assert result.success
    assert result.x.device == fw.array(0).device
    assert_allclose(host(result.x), TARGET / np.linalg.norm(TARGET), atol=1e-6)


@over(["torch"], ["float64", "float32"])  # eager JAX would compile for a minute
@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_so_do_those_of_bounds_and_of_quasi_newton_models(fw, hessian):
    result = nearest(fw, on_device=True, bounds=(0, None), options=trsqp.Options(hessian=hessian))
    positive = np.maximum(TARGET, 0)
    assert_allclose(host(result.x), positive / np.linalg.norm(positive), atol=fw.atol)


@over(["torch"])
def test_so_do_those_of_the_backward_pass(fw):
    target = fw.array(TARGET).requires_grad_()
    with no_vector_on_the_host():
        fw.minimize(distance, target, (target,), constraints=sphere, on_device=True).x[0].backward()
    expected = np.eye(N)[0] - TARGET[0] * TARGET / (TARGET @ TARGET)
    assert_allclose(host(target.grad), expected / np.linalg.norm(TARGET), atol=1e-8)


def misfit(x, a, b):
    return ((a @ x - b) ** 2).mean()


def fit(place, x0, **settings):
    a, b = np.random.default_rng(0).normal(size=(16, 4)), np.arange(16.0)
    block = trsqp_jax.pointwise(lambda x, row, *_: row @ x - 1, place(a[:2]))
    return trsqp_jax.minimize(misfit, x0, (place(a), place(b)), constraints=block, **settings).x


@pytest.fixture(scope="module")
def unsharded():
    return fit(np.asarray, np.zeros(4))


def sharding(axis):
    mesh = jax.make_mesh((2,), ("data",), (axis,), devices=jax.devices("cpu"))
    return NamedSharding(mesh, PartitionSpec("data"))


@pytest.mark.parametrize(
    ("axis", "on_device"),
    [(AxisType.Auto, True), (AxisType.Auto, False), (AxisType.Explicit, False)],
)
def test_sharded_data_and_variables(axis, on_device, unsharded):
    def place(array):
        return jax.device_put(array, sharding(axis))

    x = fit(place, place(np.zeros(4)), on_device=on_device)
    assert x.sharding == sharding(axis)
    assert_allclose(x, unsharded, atol=1e-7)


def test_sharded_data_within_set_mesh(unsharded):
    with jax.set_mesh(sharding(AxisType.Explicit).mesh):
        x = fit(lambda array: jax.device_put(array, PartitionSpec("data")), np.zeros(4))
    assert_allclose(x, unsharded, atol=1e-7)


def test_sharded_data_under_transformations():
    def total(target):
        return trsqp_jax.minimize(distance, np.zeros(4), (target,), lockstep=False).x.sum()

    slope = jax.jit(jax.grad(total))
    assert_allclose(slope(jax.device_put(np.ones(4), sharding(AxisType.Auto))), 1)
    with pytest.raises(TypeError, match=r"AxisType\.Auto"):
        slope(jax.device_put(np.ones(4), sharding(AxisType.Explicit)))


def test_the_result_lies_on_the_device_of_x0():
    second = jax.devices("cpu")[1]
    assert trsqp_jax.minimize(distance, jax.device_put(np.ones(2), second), 0.0).x.device == second
