from dataclasses import replace

import jax
import numpy as np
import pytest

from trsqp_pinn import PDE, Dirichlet, Settings, train
from trsqp_pinn._network import own
from trsqp_pinn._training import relaxed

torch = pytest.importorskip("torch")

X = np.linspace(0, 1, 20)
ROPE = PDE(
    domain={"x": (0, 1)},
    equation=lambda p: p.u_xx - p.u,
    conditions=[Dirichlet("x", lambda p: p.xp.exp(p.x))],
)
SHORT = Settings(points=(40, 2, 0), max_iterations=30)


def module(inputs=1, outputs=1):
    torch.manual_seed(0)
    layers = torch.nn.Linear(inputs, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs)
    return torch.nn.Sequential(*layers)


def equinox_model():
    equinox = pytest.importorskip("equinox")
    return equinox.nn.MLP(1, "scalar", 8, 1, jax.numpy.tanh, key=jax.random.key(0))


def nnx_model():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    return nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 1, rngs=rngs))


def test_a_module_is_trained_in_place_and_keeps_its_precision(tmp_path):
    network = module()
    network[2].bias.requires_grad_(False)
    frozen = network[2].bias.clone()
    found = train(ROPE, SHORT, network=network)
    values = network(torch.tensor(X[:, None], dtype=torch.float32)).detach()[:, 0]
    np.testing.assert_allclose(values, np.exp(X), atol=1e-3)
    np.testing.assert_allclose(found.model.evaluate(lambda p: p.u_x, x=X), np.exp(X), atol=1e-2)
    assert found.status == "success" and found.model.network is network
    assert torch.equal(network[2].bias, frozen)
    with pytest.raises(TypeError, match=r"save `model\.network`"):
        found.model.save(tmp_path / "model")


@pytest.mark.parametrize("make", [equinox_model, nnx_model])
def test_a_jax_model_comes_back_trained(make):
    model = train(ROPE, SHORT, network=make()).model
    np.testing.assert_allclose(model(x=X), np.exp(X), atol=1e-3)
    assert float(model.network(jax.numpy.ones(1)).sum()) == pytest.approx(np.e, abs=1e-3)


def test_on_a_device_no_jacobian_of_a_step_reaches_the_host(monkeypatch):
    settings = replace(SHORT, points=(320, 2, 0), max_iterations=6)
    expected = train(ROPE, settings, network=module().double()).model(x=X)
    run, to_host = relaxed.Relaxed.run, torch.Tensor.cpu

    def guard(tensor):
        assert not (tensor.ndim > 1 and tensor.shape[-1] == 25), "a Jacobian reached the host"
        return to_host(tensor)

    def guarded_run(self):
        with monkeypatch.context() as patch:
            patch.setattr(torch.Tensor, "cpu", guard)
            return run(self)

    monkeypatch.setattr(relaxed.Relaxed, "run", guarded_run)
    with pytest.raises(AssertionError, match="reached the host"):
        train(ROPE, settings, network=module().double())
    monkeypatch.setattr(own, "ON_DEVICE", True)
    found = train(ROPE, settings, network=module().double())
    np.testing.assert_allclose(found.model(x=X), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("network", "error", "message"),
    [
        (module(inputs=2), ValueError, "does not take a point of 1 coordinate"),
        (module(outputs=3), ValueError, r"3 output\(s\) for 1 field"),
        ({"weights": np.ones(3)}, TypeError, "network is a dict"),
    ],
)
def test_a_network_of_the_wrong_kind_is_refused(network, error, message):
    with pytest.raises(error, match=message):
        train(ROPE, SHORT, network=network)
