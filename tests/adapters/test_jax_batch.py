"""Lockstep under JAX's transformations, and that with `lockstep=True` all stays on the devices."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import trsqp_jax
from adapters.frameworks import distance, sphere

TARGETS = np.random.default_rng(0).normal(size=(6, 2))
NEAREST = TARGETS / np.linalg.norm(TARGETS, axis=1, keepdims=True)
COLLECTIVES = ("all-reduce", "all-gather", "all-to-all", "collective-permute")


def nearest(target, lockstep=True):
    return trsqp_jax.minimize(
        distance, np.ones(2), (target,), constraints=sphere, lockstep=lockstep
    ).x


def spread(array, axis):
    mesh = jax.make_mesh((2,), ("members",), (axis,), devices=jax.devices("cpu"))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("members")))


@pytest.mark.parametrize("axis", [AxisType.Auto, AxisType.Explicit])
def test_each_device_solves_its_own_members_and_nothing_leaves_it(axis):
    def row(target):
        return jax.vmap(lambda sign: nearest(sign * target))(np.array([1.0, -1.0]))

    targets = spread(TARGETS, axis)
    program = jax.jit(jax.vmap(row)).lower(targets).compile()
    assert not [word for word in ("callback", *COLLECTIVES) if word in _operations(program)]
    with jax.transfer_guard("disallow"):
        x = program(targets)
    assert [shard.data.shape for shard in x.addressable_shards] == [(3, 2, 2)] * 2
    assert_allclose(x, np.stack([NEAREST, -NEAREST], axis=1), atol=1e-7)


def _operations(program):
    """Without the names from the source, which a compiled program's text has too."""
    return " ".join(re.findall(r"= .*?(?=metadata=|$)", program.as_text(), re.MULTILINE))


@pytest.mark.parametrize(("lockstep", "calls"), [(True, 0), (None, 1), (False, 2)])
def test_the_calls_to_the_host_in_a_solve_and_its_gradient(lockstep, calls):
    slopes = jax.jit(jax.vmap(jax.grad(lambda target: nearest(target, lockstep)[0])))
    text = slopes.lower(TARGETS).as_text()
    assert sum("custom_call" in line and "callback" in line for line in text.splitlines()) == calls


def test_what_only_the_main_solver_has_goes_there():
    seen = []

    def solve(target):
        return trsqp_jax.minimize(distance, np.ones(2), (target,), callback=seen.append)

    assert int(jax.vmap(solve)(TARGETS).nit.sum()) == len(seen) > 0


def test_so_does_a_function_that_vmap_cannot_take():
    @jax.custom_jvp
    def exp(x):
        return jax.pure_callback(np.exp, x, x)

    exp.defjvp(lambda x, change: (exp(*x), exp(*x) * change[0]))
    solve = jax.jit(lambda p: trsqp_jax.minimize(lambda x: (exp(x) - p * x).sum(), np.ones(2)).x)
    assert_allclose(solve(np.array([3.0, 2.0])), np.log([3, 2]), atol=1e-7)


def test_within_shard_map():
    targets = spread(TARGETS, AxisType.Auto)
    specs = dict.fromkeys(("in_specs", "out_specs"), PartitionSpec("members"))
    solve = partial(jax.shard_map, jax.vmap(nearest), mesh=targets.sharding.mesh, **specs)
    assert_allclose(jax.jit(solve(check_vma=False))(targets), NEAREST, atol=1e-7)
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.jit(solve())(targets)
