"""`minimize_batch`: its arguments, the main solver's part in it, and its derivatives."""

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import trsqp_torch
from adapters import generated
from adapters.frameworks import Framework, adapters, distance, host, over, sphere
from trsqp import Options, Status

TARGETS = np.array([[3.0, 4.0], [0.0, -2.0], [-5.0, 12.0]])
NEAREST = TARGETS / np.linalg.norm(TARGETS, axis=1, keepdims=True)


def cheaply(fw):
    """Lockstep takes JAX seconds to compile, and the arguments are the same without it."""
    return {"lockstep": fw.name != "jax"}


@adapters
def test_nests_shared_arguments_and_other_axes(fw):
    def fun(x, data, weight, name):
        return weight * distance(x["point"], data[name] + data["shift"]) + (x["level"] - 7) ** 2

    result = fw.adapter.minimize_batch(
        fun,
        {"point": fw.array([1, 1]), "level": fw.array([0, 1, 2])},
        ({"target": fw.array(TARGETS.T - 1), "shift": fw.array([1, 1])}, 2.0, "target"),
        constraints={"on": lambda x, *_: sphere(x["point"])},
        in_dims=({"point": None, "level": 0}, {"target": -1, "shift": None}, 0, 0),
        bounds=(None, {"level": fw.array([5, 6, 8])}),
        **cheaply(fw),
    )
    assert host(result.success).tolist() == [True] * 3
    assert_allclose(host(result.x["point"]), NEAREST, atol=1e-6)
    assert_allclose(host(result.x["level"]), [5, 6, 7], atol=1e-6)
    assert_allclose(host(result.multipliers["on"]), [8, 2, 24], atol=1e-5)
    assert result.nit.shape == result.fun.shape == (3,)


@adapters
@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"args": (np.ones((4, 2)),)}, ValueError, r"3 in x0, 4 in args\[0\]"),
        ({"in_dims": None}, ValueError, "neither x0 nor args"),
        ({"in_dims": (0, 0, 0)}, ValueError, "in_dims has 3 entries"),
        ({"in_dims": (0, 2)}, ValueError, r"args\[0\] has shape \(3, 2\), and so no axis 2"),
        ({"in_dims": (0, {"a": 0})}, ValueError, "not nested so"),
        ({"x0": np.ones((0, 2)), "args": (np.ones((0, 2)),)}, ValueError, "no (members|variables)"),
        ({"bounds": (np.zeros((4, 2)), None)}, ValueError, r"must have shape \(3, 2\)"),
        ({"lockstep": "yes"}, TypeError, "True, False or None"),
        ({"lockstep": True, "options": Options(hessian="bfgs")}, ValueError, "cannot take hessian"),
        ({"x_scale": -1.0}, ValueError, "positive"),
    ],
)
def test_bad_arguments_are_named(fw, settings, error, message):
    with pytest.raises(error, match=message):
        fw.adapter.minimize_batch(
            distance, **{"x0": np.ones((3, 2)), "args": (TARGETS,)} | settings
        )


@adapters
def test_the_main_solver_takes_what_lockstep_leaves(fw):
    def solve(radii):
        return fw.adapter.minimize_batch(
            lambda x, _: x[0],
            fw.array(np.ones((3, 2))),
            (radii,),
            inequalities=lambda x, r: x @ x - r,
        )

    result = solve(fw.array([4, -1, np.nan]))
    assert host(result.status).tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.NON_FINITE]
    assert_allclose(host(result.x[:2]), [[-2, 0], [0, 0]], atol=1e-4)
    assert (host(result.seconds) > 0).tolist() == [False, True, True]


@over(["torch"], ["float64", "float32"])
def test_gradients_equal_those_of_single_solves(fw):
    p = generated.draw(2, 6, spread=3)
    weights = fw.array(np.arange(1.0, 6.0))

    def loss(result):
        return (weights * result.x).sum() + result.fun.sum() + result.multipliers.sum()

    batch = {name: tensor.requires_grad_() for name, tensor in generated.on(fw, p).items()}
    loss(generated.solver(fw, True)(batch)).backward()
    for i in range(6):
        one = {name: torch.tensor(values[i], requires_grad=True) for name, values in p.items()}
        stated = generated.stated(one)
        loss(trsqp_torch.minimize(generated.fun, one["x0"], (one,), **stated)).backward()
        for name in ("slope", "radius", "normal", "lower", "upper"):
            size = 1 + one[name].grad.abs().max()
            assert_allclose(host(batch[name].grad[i]), one[name].grad, atol=10 * fw.atol * size)


@adapters
@pytest.mark.parametrize("lockstep", [True, False])
def test_a_failed_member_spoils_no_gradient_of_a_loss_that_leaves_it_out(fw, lockstep):
    def loss(inputs, mask):
        result = solve(inputs[0, :2], inputs[1:])
        return fw.xp.where(mask, result.x[:, 0] + result.fun + result.constraints, 0).sum()

    def solve(shared, own):
        return fw.adapter.minimize_batch(
            lambda x, own: distance(x, shared * own[:2]),
            fw.array(np.ones((4, 2))),
            (own,),
            constraints=lambda x, own: x @ x - own[2],
            lockstep=lockstep,
        )

    inputs = [[1, 1, 0], [np.nan, 1, 1], [3, 4, 1], [3, 4, -1], [3, 4, 1]]
    own = np.array([16 / 125 + 4.8, -12 / 125 + 6.4, 0.3 - 4])
    slopes = jax.jit(jax.grad(loss)) if fw.name == "jax" else None

    def gradient(mask):
        if slopes:
            return host(slopes(fw.array(inputs), np.array(mask)))
        return fw.gradient(lambda inputs: loss(inputs, torch.tensor(mask)), inputs)

    expected = [2 * own * [3, 4, 0], 0 * own, own, 0 * own, own]
    assert_allclose(gradient([False, True, False, True]), expected, atol=1e-6)
    spoilt = gradient([False, True, True, True])
    assert np.isnan(spoilt[[0, 3], :2]).all()
    assert_allclose(spoilt[[1, 2, 4]], [0 * own, own, own], atol=1e-6)


@over(["torch"])
@pytest.mark.parametrize("lockstep", [True, False])
def test_gradients_in_any_units_and_on_a_bound_without_curvature(fw, lockstep):
    units = fw.array([1e-7, 1e6, 1.0])

    def fun(x, p):
        z = x / units
        return 1e-9 * (distance(z, p) + z[2] ** 1.5 + z[0] * z[1])

    def loss(p):
        result = trsqp_torch.minimize_batch(
            fun, units[None], (p[None],), bounds=(0, None), lockstep=lockstep
        )
        assert result.x[0, 2] == 0
        return (result.x / units).sum()

    assert_allclose(fw.gradient(loss, [2, 3, -1]), [2 / 3, 2 / 3, 0], atol=1e-6)


def test_functions_that_vmap_cannot_take():
    def fun(x, target):
        return distance(x, target) if target[0] > -1 else distance(x, -target)

    x0, targets = torch.ones(3, 2).double(), torch.tensor(TARGETS)
    result = trsqp_torch.minimize_batch(fun, x0, (targets,), constraints=sphere, lockstep=True)
    assert_allclose(result.x, NEAREST * [[1], [1], [-1]], atol=1e-6)


def test_inference_mode_and_a_module_as_the_start():
    layer = torch.nn.Linear(1, 1).double()
    with torch.inference_mode():
        points = torch.tensor([[0.0], [1.0]]).double()
        result = trsqp_torch.minimize_batch(
            lambda layer, y: distance(layer(points)[:, 0], y),
            layer,
            (torch.tensor(TARGETS),),
            in_dims=(None, 0),
            lockstep=True,
        )
    assert_allclose(result.x["bias"], TARGETS[:, :1], atol=1e-7)
    assert_allclose(result.x["weight"][:, 0], np.diff(TARGETS), atol=1e-7)


def test_the_backward_pass_sees_the_functions_as_they_were():
    targets, weight = torch.tensor(TARGETS, requires_grad=True), 1.0
    result = trsqp_torch.minimize_batch(
        lambda x, target: weight * x @ x / 2 - x @ target, targets.detach(), (targets,)
    )
    weight = 5.0
    result.x.sum().backward()
    assert_allclose(targets.grad, 1)


def test_a_batch_in_pieces_is_the_same(monkeypatch):
    fw, p = Framework("torch"), generated.draw(3, 7)
    whole = generated.together(fw, p)
    monkeypatch.setattr("trsqp_torch._members.CPU_ENTRIES", 250)
    assert_allclose(generated.together(fw, p).x, whole.x, atol=1e-10)


@adapters
def test_x_scale_is_nested_like_the_start(fw):
    def first_step(**settings):
        x0 = {"a": fw.array([0]), "b": fw.array([0])}
        options = Options(max_iterations=1, **settings.pop("options", {}))
        result = fw.minimize(lambda x: (x["a"] + x["b"]).sum(), x0, options=options, **settings)
        return float(result.x["a"][0] / result.x["b"][0])

    assert first_step(x_scale={"a": 8.0}) == pytest.approx(64)
    assert first_step(options={"x_scale": [1.0, 4.0]}) == pytest.approx(1 / 16)
    with pytest.raises(ValueError, match="given twice"):
        first_step(x_scale=1.0, options={"x_scale": 1.0})
