"""NumPy, JAX and PyTorch behind one interface, so that a test is written once."""

import contextlib
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import trsqp
import trsqp_jax
import trsqp_torch


@dataclass(frozen=True)
class Framework:
    name: str
    precision: str = "float64"
    device: str = "cpu"

    def __str__(self):
        return f"{self.name}-{self.precision}-{self.device}"

    @property
    def xp(self):
        return {"numpy": np, "jax": jnp, "torch": torch}[self.name]

    @property
    def adapter(self):
        return {"numpy": BY_HAND, "jax": trsqp_jax, "torch": trsqp_torch}[self.name]

    @property
    def atol(self):
        return 1e-5 if self.precision == "float64" else 5e-3

    def array(self, values):
        values = np.array(values, self.precision)
        if self.name == "jax":
            return jax.device_put(values, None if self.device == "cpu" else jax.devices("gpu")[0])
        return torch.tensor(values, device=self.device) if self.name == "torch" else values

    def minimize(self, *args, **kwargs):
        return self.adapter.minimize(*args, **kwargs)

    def compiled(self, function):
        return jax.jit(function) if self.name == "jax" else function

    def gradient(self, function, values):
        """Of a scalar function, by the framework's reverse mode."""
        if self.name == "jax":
            return host(jax.grad(function)(self.array(values)))
        leaf = self.array(values).requires_grad_()
        function(leaf).backward()
        return host(leaf.grad)


def host(array):
    return np.asarray(array.detach().cpu() if isinstance(array, torch.Tensor) else array)


def complex_step(function, x):
    """The Jacobian, to round-off and with no autodiff."""
    return np.stack([np.imag(function(x + 1e-30j * e)) / 1e-30 for e in np.eye(len(x))], axis=-1)


def differences(function, x, h=1e-5):
    x = np.asarray(x, float)
    return np.stack(
        [(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))], -1
    )


class ByHand:
    """The arguments of an adapter as a NumPy problem, for a vector x and vector constraints."""

    def __init__(self, fun, x0, args=(), *, constraints=None, inequalities=None, bounds=None):
        groups = [constraints or (lambda x, *_: x[:0]), inequalities or (lambda x, *_: x[:0])]
        self.x0, self.bounds = x0, bounds
        self.objective = lambda x: fun(x, *args) + 0 * x[0]
        self.constraints = lambda x: np.concatenate([np.ravel(g(x, *args)) for g in groups])
        self.equalities = np.size(groups[0](x0, *args))
        is_equality = np.arange(self.constraints(x0).size) < self.equalities
        self.constraint_bounds = np.where(is_equality, 0, -np.inf), 0

    def gradient(self, x):
        return complex_step(self.objective, x)

    def jacobian(self, x):
        return complex_step(self.constraints, x)

    def hessian(self, x, multipliers):
        return differences(lambda x: self.gradient(x) + multipliers @ self.jacobian(x), x)


def _minimize(fun, x0, args=(), *, constraints=None, inequalities=None, bounds=None, **settings):
    problem = ByHand(
        fun, x0, args, constraints=constraints, inequalities=inequalities, bounds=bounds
    )
    result = trsqp.solve(problem, x0, **settings)
    y, z = np.split(result.multipliers, [problem.equalities])
    more = {"success": result.success, "multipliers": y, "inequality_multipliers": z}
    return SimpleNamespace(**vars(result) | more)


BY_HAND = SimpleNamespace(Problem=ByHand, minimize=_minimize)


def over(names, precisions=("float64",)):
    """Runs a test on the CPU, and on CUDA where it exists."""
    has_cuda = {"jax": jax.default_backend() == "gpu", "torch": torch.cuda.is_available()}
    cases = [
        Framework(name, precision, device)
        for name in names
        for precision in precisions
        for device in (["cpu", "cuda"] if has_cuda.get(name) else ["cpu"])
    ]
    return pytest.mark.parametrize("fw", cases, ids=str)


PRECISIONS = ("float64", "float32")
everywhere = over(["numpy", "jax", "torch"], PRECISIONS)
adapters = over(["jax", "torch"])
adapters_in_both_precisions = over(["jax", "torch"], PRECISIONS)


@contextlib.contextmanager
def counting_compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def distance(x, target):
    return ((x - target) ** 2).sum()


def sphere(x, *_):
    return (x * x).sum() - 1
