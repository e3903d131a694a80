"""What people do in PyTorch every day gives the right answer, or an error that names the cure."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.utils.checkpoint import checkpoint

from adapters.frameworks import distance, sphere
from trsqp import Options
from trsqp_torch import Problem, minimize, pointwise, write_back

TARGET = torch.tensor([3.0, 4.0], dtype=torch.float64)
ONES = torch.ones(2, dtype=torch.float64)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("switch", [torch.enable_grad, torch.no_grad])
@pytest.mark.parametrize("is_inside", [True, False])
def test_inference_mode_and_its_tensors(switch, is_inside):
    with torch.inference_mode():
        x0, given, closed, points = ONES * 1, TARGET * 1, ONES * 1, torch.eye(2).double()[:1]
        layer = nn.Linear(2, 2, bias=False).double()
        nn.init.eye_(layer.weight)
    block = pointwise(lambda x, row, _: row @ x - 1, points)
    with torch.inference_mode(is_inside), switch():
        result = minimize(
            lambda x, given: x @ (closed * layer(x)) - 2 * given @ x, x0, given, constraints=block
        )
    assert result.success
    assert_allclose(result.x.detach(), [1, 4])


def test_a_module_made_in_inference_mode_as_x0():
    with torch.inference_mode():
        net = nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1)).double().eval()
        net[1].weight.requires_grad_(False)
    result = minimize(lambda net: distance(net(TARGET[None]), 1), net)
    assert result.success
    assert result.fun < 1e-12


@pytest.mark.parametrize(("kind", "hessian"), [(nn.Embedding, "exact"), (nn.EmbeddingBag, "sr1")])
def test_sparse_gradients(kind, hessian):
    table, row = kind(3, 2, sparse=True).double(), torch.tensor([[1]])
    result = minimize(
        lambda net: distance(net(row), TARGET), table, options=Options(hessian=hessian)
    )
    assert_allclose(result.x["weight"][1], TARGET)
    assert table.sparse


def test_a_layer_that_is_used_twice():
    layer = nn.Linear(2, 2).double()
    net, before = nn.Sequential(layer, nn.Tanh(), layer), list(layer.parameters())
    result = minimize(lambda _: 0.0, net, constraints=lambda net: net(ONES) - TARGET)
    assert all(a is b for a, b in zip(layer.parameters(), before, strict=True))
    write_back(net, result.x)
    assert_allclose(net(ONES).detach(), TARGET, atol=1e-6)


def test_weights_tied_across_modules_are_one_variable():
    first, second = nn.Linear(1, 1, bias=False).double(), nn.Linear(1, 1, bias=False).double()
    second.weight = first.weight

    def fun(x):
        return distance(x[0](ONES[:1]), 1) + distance(x[1](ONES[:1]), 2) + distance(x[2], 6)

    x0 = [first, second, first.weight]
    x = minimize(fun, x0).x
    assert_allclose([x[0]["weight"], x[1]["weight"], x[2]], 3)
    assert len(Problem(fun, x0).x0) == 1
    assert second.weight is first.weight


def test_a_function_that_raises_leaves_the_module_as_it_was():
    layer = nn.Linear(1, 1)
    weight = layer.weight
    with pytest.raises(ZeroDivisionError):
        minimize(lambda _: 1 / 0, layer)
    assert layer.weight is weight


def test_a_checkpoint_changes_no_derivative():
    net = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1)).double()

    def derivatives(run):
        def loss(net, z):
            return distance(run(net, z), 3) + sum(distance(p, 0.5) for p in net.parameters())

        z, problem = TARGET.clone().requires_grad_(), Problem(loss, net, TARGET)
        x = problem.x0 + 0.3
        minimize(loss, net, z).x["2.bias"].sum().backward()
        return np.r_[problem.gradient(x), problem.hessian(x, x[:0]).ravel(), z.grad]

    plain = derivatives(lambda net, z: net(z))
    assert_allclose(derivatives(lambda net, z: checkpoint(net, z, use_reentrant=False)), plain)


def test_a_reentrant_checkpoint_is_refused():
    with pytest.raises(TypeError, match="use_reentrant=False"):
        minimize(lambda x: checkpoint(sphere, x, use_reentrant=True), ONES)


@pytest.mark.parametrize(
    ("make", "run"),
    [
        (lambda: nn.Sequential(nn.Linear(2, 1), nn.Dropout(0.1)), lambda net, z: net(z[:1])),
        (lambda: nn.GRU(2, 2, num_layers=2, dropout=0.5), lambda net, z: net(z)[0]),
        (lambda: nn.MultiheadAttention(2, 1, dropout=0.5), lambda net, z: net(z, z, z)[0]),
        (lambda: nn.Sequential(nn.Linear(2, 8), nn.RReLU()), lambda net, z: net(z)),
    ],
)
def test_randomness_is_refused_wherever_it_hides(make, run):
    net, z = make(), torch.randn(3, 2)
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(ValueError, match=r"fun is random.*eval\(\)"):
        Problem(lambda net: distance(run(net, z), 1), net)
    problem = Problem(lambda net: distance(run(net, z), 1), net.eval())
    assert abs(problem.gradient(problem.x0 + 1)).max() > 0
    assert all(torch.equal(before[name], value) for name, value in net.state_dict().items())


def test_so_is_that_of_another_generator_but_not_a_draw_that_does_not_matter():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="constraints is random"):
        minimize(sphere, ONES, constraints=lambda x: x[0] - rng.normal())
    assert minimize(lambda x: distance(x, TARGET) + 0 * torch.rand(()), ONES).success
