"""DeepXDE's own recipe, Adam and then L-BFGS, beside `train`, for the same processor time.

    pip install deepxde
    python benchmarks/pinn_deepxde.py [--seconds 60] [--seeds 1] [--only burgers-shock]

DeepXDE runs on PyTorch in double precision. Its networks, points, learning rates and weights follow
its examples for these problems. Adam gets a third of the time and L-BFGS the rest.
"""

import argparse
import math
import os
import sys
import time
from contextlib import redirect_stdout
from statistics import median

import numpy as np

from trsqp_pinn import Settings, train
from trsqp_pinn._network.errors import error_gauge
from trsqp_pinn._runs.catalogue import BUILT_IN
from trsqp_pinn._training import monitor, trainer

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde
import torch

ADAM_SHARE = 1 / 3


def zero_on(geometry):
    return dde.icbc.DirichletBC(geometry, lambda z: 0, lambda z, on_boundary: on_boundary)


def laplacian(u, z):
    return dde.grad.hessian(u, z, i=0, j=0) + dde.grad.hessian(u, z, i=1, j=1)


def burgers():
    def equation(z, u):
        u_x, u_t = (dde.grad.jacobian(u, z, j=j) for j in (0, 1))
        return u_t + u * u_x - 0.01 / math.pi * dde.grad.hessian(u, z)

    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    start = dde.icbc.IC(domain, lambda z: -np.sin(np.pi * z[:, :1]), lambda z, at_start: at_start)
    return dde.data.TimePDE(domain, equation, [zero_on(domain), start], 2540, 80, 160), [20] * 3


def l_shape():
    domain = dde.geometry.Polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
    data = dde.data.PDE(domain, lambda z, u: laplacian(u, z) + 1, zero_on(domain), 1200, 120)
    return data, [50] * 4


def kovasznay():
    def equation(z, fields):
        def d(field, axis):
            return dde.grad.jacobian(fields, z, i=field, j=axis)

        def momentum(k):
            shear = sum(dde.grad.hessian(fields, z, component=k, i=j, j=j) for j in (0, 1))
            return fields[:, :1] * d(k, 0) + fields[:, 1:2] * d(k, 1) + d(2, k) - shear / 40

        return [momentum(0), momentum(1), d(0, 0) + d(1, 1)]

    def given(k):
        return dde.icbc.DirichletBC(
            domain, lambda z: exact(z[:, :1], z[:, 1:])[k], lambda z, on: on, component=k
        )

    exact, domain = BUILT_IN["kovasznay"]().solution, dde.geometry.Rectangle([-0.5, -0.5], [1, 1.5])
    return dde.data.PDE(domain, equation, [given(k) for k in range(3)], 2601, 400), [50] * 4


PROBLEMS = {"burgers-shock": burgers, "poisson-l-shape": l_shape, "kovasznay": kovasznay}


class Until(dde.callbacks.Callback):
    def __init__(self, deadline):
        super().__init__()
        self.deadline = deadline

    def on_epoch_end(self):
        self.model.stop_training = time.process_time() > self.deadline


def theirs(name, pde, seed, seconds):
    started = time.process_time()
    dde.config.set_random_seed(seed)
    data, hidden = PROBLEMS[name]()
    model = dde.Model(data, dde.nn.FNN([2, *hidden, len(pde.fields)], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3)
    model.train(iterations=10**9, callbacks=[Until(started + ADAM_SHARE * seconds)])
    dde.optimizers.LBFGS_options.update(iter_per_step=50, fun_per_step=63)  # to watch the clock
    model.compile("L-BFGS")
    model.train(callbacks=[Until(started + seconds)])
    return lambda **axes: tuple(model.predict(np.column_stack([*axes.values()])).T)


def ours(name, pde, seed, seconds):
    """Stops by the processor's clock, as the other does, so that a busy machine favours neither."""
    monitor.time = trainer.time = argparse.Namespace(perf_counter=time.process_time)
    return train(pde, Settings(seed=seed, time_limit=seconds)).model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    options = parser.parse_args()
    dde.config.set_default_float("float64")
    torch.set_num_threads(1)
    print("| Problem | trsqp | DeepXDE |\n|---|---|---|")
    for name in options.only:
        pde, cells = BUILT_IN[name](), []
        gauge = error_gauge(pde)
        for method in (ours, theirs):
            errors, started = [], time.process_time()
            with redirect_stdout(sys.stderr):
                for seed in range(options.seeds):
                    errors.append(gauge(method(name, pde, seed, options.seconds)))
            seconds = (time.process_time() - started) / options.seeds
            cells.append(f"{median(errors):.1e} in {seconds:.0f} s")
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
