import copy
import math
import warnings
import weakref

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from adapters.frameworks import distance, sphere
from trsqp import Options
from trsqp_torch import Problem, minimize, pointwise, write_back

TARGET = torch.tensor([3.0, 4.0], dtype=torch.float64)
ONES = torch.ones(2, dtype=torch.float64)


def test_a_module_is_unchanged_until_the_result_is_written_back():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 1))
    model[0].bias.requires_grad_(False)
    before, z = copy.deepcopy(model.state_dict()), torch.tensor([[-1.0], [0.0], [2.0]])
    result = minimize(lambda _: 0.0, model, constraints=lambda net: net(z) - z * z)
    assert result.success
    assert "0.bias" not in result.x
    assert not any(value.requires_grad for value in result.x.values())
    assert all(torch.equal(before[name], value) for name, value in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())
    write_back(model, result.x)
    assert_allclose(model(z).detach(), z * z, atol=1e-3)


def test_modules_in_a_nest_with_tied_weights_bounds_and_closures():
    first, second = nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False)
    second.weight = first.weight
    nn.init.ones_(first.weight)
    x0 = {"net": nn.Sequential(first, second), "scale": torch.tensor(0.0)}
    block = pointwise(lambda x, z: x0["net"](z) - x["scale"], torch.ones(1, 1))
    bounds = (None, {"net": {"0.weight": 2}})
    result = minimize(lambda x: distance(x["scale"], 9), x0, constraints=block, bounds=bounds)
    write_back(x0, result.x)
    assert_allclose([second.weight.item(), x0["scale"].item()], [2, 4], atol=1e-3)


def test_write_back_refuses_another_structure():
    with pytest.raises(ValueError, match=r"x0\['bias'\]"):
        write_back(nn.Linear(1, 1), {"weight": torch.ones(1, 1)})


def quietly(x):
    with torch.no_grad():
        return x.sin()


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda x: x[0].item(), r"\.item\(\)"),
        (lambda x: math.sin(x[0]), "math"),
        (lambda x: x.detach().sum(), r"\.detach\(\)"),
        (lambda x: x.data.sum(), r"\.data"),
        (lambda x: torch.tensor([x[0], x[1] ** 2]).sum(), r"torch\.tensor"),
        (lambda x: np.sin(x).sum(), "NumPy"),
        (lambda x: quietly(x).sum(), "no_grad"),
    ],
)
@pytest.mark.parametrize("rest", [lambda x: 0, sphere], ids=["whole", "part"])
def test_leaving_the_graph_is_named(term, cause, rest):
    with warnings.catch_warnings(action="ignore"), pytest.raises(TypeError, match=cause):
        minimize(sphere, 0 * ONES, constraints=lambda x: rest(x) + term(x))


def test_logging_is_no_fault_and_functions_stay_within_the_bounds():
    seen = []

    def fun(x):
        seen.append(x.detach().numpy().copy())
        return (x * x.log()).sum() + x.abs().sum()

    result = minimize(fun, torch.tensor([-1.0, 5.0]), bounds=(0.1, 0.7))
    assert_allclose(result.x, math.exp(-2), atol=1e-3)
    assert 0.1 <= float(np.min(seen)) <= float(np.max(seen)) <= 0.7


def branching(x, t):
    return x[0] * t - 1 if t > 0 else x[1] * t**2 - 8


def with_inner_autograd(x, t):
    t.requires_grad_()
    (slope,) = torch.autograd.grad(x[0] * t + x[1] * t * t, t, create_graph=True)
    return slope - 1 - 4 * t


@pytest.mark.parametrize("residual", [branching, with_inner_autograd])
def test_residuals_that_vmap_cannot_take_run_in_a_loop(residual):
    points = torch.tensor([1.0, -2.0], dtype=torch.float64)
    result = minimize(sphere, ONES, constraints=pointwise(residual, points))
    assert_allclose(result.x.detach(), [1, 2])
    assert not points.requires_grad


class NumPySquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(x.detach().numpy() ** 2)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, w):
        return torch.from_numpy(2 * ctx.saved_tensors[0].detach().numpy() * w.numpy())


@pytest.mark.parametrize(
    "copies", [2, 6]
)  # batched reverse mode, and forward mode, were they there
def test_a_custom_function_with_first_derivatives_only(copies):
    def constraints(x, target):
        return (NumPySquare.apply(x) - target**2).repeat(copies)

    result = minimize(sphere, ONES, (TARGET,), constraints=constraints)
    assert_allclose(result.x, TARGET)
    assert result.nhev == 0
    with pytest.raises(TypeError, match="jacobian='dense'"):
        minimize(sphere, ONES, (TARGET,), constraints=constraints, jacobian="operator")
    with pytest.raises(TypeError, match="gradient of a solution needs second derivatives"):
        minimize(sphere, ONES, (TARGET.clone().requires_grad_(),), constraints=constraints)


def test_a_custom_function_with_second_derivatives_keeps_them():
    class Square(NumPySquare):
        @staticmethod
        def backward(ctx, w):
            return 2 * ctx.saved_tensors[0] * w

    assert minimize(lambda x: Square.apply(x - TARGET).sum(), ONES).nhev > 0


def test_missing_second_derivatives_name_the_cure():
    def fun(x):
        return ((60 * nn.functional.hardsigmoid((x - TARGET) / 10) - 30) ** 2).sum()

    with pytest.raises(TypeError, match="hessian='sr1'"):
        minimize(fun, ONES)
    with pytest.raises(TypeError, match="jacobian='dense'"):
        minimize(sphere, ONES, constraints=fun, jacobian="sparse", options=Options(hessian="sr1"))
    assert_allclose(minimize(fun, ONES, options=Options(hessian="sr1")).x, TARGET, atol=1e-6)


def test_a_closure_over_the_tensors_of_x0_is_refused():
    model = nn.Linear(1, 1)
    with pytest.raises(ValueError, match="pass the module itself"):
        minimize(lambda _: model(torch.ones(1)) ** 2, list(model.parameters()))


@pytest.mark.parametrize("size", [4, 200])  # a dense Hessian, and an operator
def test_no_graph_outlives_its_iteration(size):
    graphs, accepted = [], []

    def fun(x):
        bend = x[1:] - x[:-1] ** 2
        graphs.append(weakref.ref(marker := lambda gradient: None))
        bend.grad_fn.register_prehook(marker)  # lives exactly as long as this graph
        return 100 * bend @ bend + distance(x, 1)

    def check(state):
        alive = sum(graph() is not None for graph in graphs)
        accepted.append(state.record.accepted)
        assert alive <= (0 if accepted[-1] else 2)  # a rejected step's point is still current
        assert not state.x.requires_grad

    x0 = torch.full((size,), -1.2, dtype=torch.float64, requires_grad=True)
    result = minimize(fun, x0, callback=check, options=Options(max_iterations=25))
    assert any(accepted)
    assert not any(graph() for graph in graphs)
    assert not result.x.requires_grad


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("settings", [{}, {"on_device": True, "jacobian": "operator"}])
def test_a_solve_works_with_autograd_switched_off(mode, settings):
    target = TARGET.clone().requires_grad_()
    with mode():
        result = minimize(distance, ONES.clone(), (target,), constraints=sphere, **settings)
    assert not result.x.requires_grad
    assert_allclose(result.x, TARGET / 5)


def test_gradients_reach_a_module_in_args_and_are_first_order_only():
    layer = nn.Linear(2, 2).double()

    def solve():
        return minimize(lambda x, layer: distance(x, layer(TARGET)), ONES, (layer,)).x.sum()

    solve().backward()
    assert_allclose(layer.weight.grad, [[3, 4], [3, 4]])
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(solve(), layer.weight, create_graph=True)


@pytest.mark.parametrize("size", [2, 150])
def test_one_backward_pass_over_a_loop_that_rebinds_a_closure(size):
    pull, total = torch.ones(size, dtype=torch.float64, requires_grad=True), 0
    for stiffness in (1.0, 4.0):
        total += minimize(lambda x: stiffness * x @ x / 2 - pull @ x, 0 * pull).x.sum()  # noqa: B023
    total.backward()
    assert_allclose(pull.grad, 1 + 1 / 4)


def test_unflatten_copies_a_host_vector():
    problem = Problem(sphere, ONES)
    problem.unflatten(problem.x0).zero_()
    assert_allclose(problem.x0, 1)
