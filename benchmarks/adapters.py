"""Solves through the adapters, beside other solvers that are fed the same autodiff functions.

python benchmarks/adapters.py peers [--problems valley] [--sizes 10] [--frameworks jax]
python benchmarks/adapters.py trajectory [--sizes 100000]
python benchmarks/adapters.py pointwise
python benchmarks/adapters.py memory
"""

import argparse
import functools
import itertools
import resource
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import torch

import trsqp
import trsqp_jax
import trsqp_torch
from adapters_peers import PEERS
from adapters_problems import PROBLEMS

FRAMEWORKS = {"jax": (trsqp_jax, jax.numpy), "torch": (trsqp_torch, torch)}
COMPARED = ("valley", "spins", "classifier")
LONG_RUN = 10.0  # seconds; such a run is not repeated


def best_time(run, budget=1.0):
    """The least time after a first run, which compiles; and the result."""
    started, result = time.perf_counter(), run()
    first = time.perf_counter() - started
    times = [first] if first > LONG_RUN else []
    while not times or (sum(times) < budget and len(times) < 50):
        started = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - started)
    return min(times), result


def peers(settings):
    print("| Problem | n | Framework | trsqp | " + " | ".join(PEERS) + " |\n" + "|---" * 7 + "|")
    for name in settings.problems:
        for n in settings.sizes or (10, 1000, 10_000):
            for framework in settings.frameworks:
                adapter, xp = FRAMEWORKS[framework]
                arguments = PROBLEMS[name](xp, n)
                ours, result = best_time(functools.partial(adapter.minimize, **arguments))
                cells = [f"{1e3 * ours:,.1f}" + ("" if result.success else " (failed)")]
                for prepare in PEERS.values():
                    with warnings.catch_warnings(action="ignore"):
                        seconds, (fun, success) = best_time(prepare(adapter, arguments))
                    is_same = abs(fun - result.fun) <= 1e-5 * max(1, abs(fun))
                    note = ", unsolved" if not success else "" if is_same else ", other minimum"
                    cells.append(f"{1e3 * seconds:,.1f} ({ours / seconds:.2f}{note})")
                print(f"| {name} | {n:,} | {framework} | {' | '.join(cells)} |", flush=True)


def trajectory(settings):
    for n in settings.sizes or (100_000,):
        for framework in settings.frameworks:
            adapter, xp = FRAMEWORKS[framework]
            solve = functools.partial(adapter.minimize, **PROBLEMS["pendulum"](xp, n))
            started = time.perf_counter()
            solve()
            first = time.perf_counter() - started
            later, result = best_time(solve, budget=3.0)
            print(
                f"{framework}, n = {n:,}: {result.status.name} in {result.nit} iterations; "
                f"first solve {first:.2f} s, later ones {later:.2f} s"
            )


def pointwise(settings):
    """The Jacobian of a 7,851-parameter network's values, point by point and as one function."""
    rng, widths = np.random.default_rng(0), (2, 50, 50, 50, 50, 1)
    for framework in settings.frameworks:
        adapter, xp = FRAMEWORKS[framework]
        shapes = itertools.pairwise(widths)
        layers = [
            (xp.asarray(rng.normal(size=s) / s[0] ** 0.5), xp.asarray(np.zeros(s[1])))
            for s in shapes
        ]

        def network(layers, z, xp=xp):
            for weight, bias in layers:
                z = xp.tanh(z @ weight + bias)
            return z

        for count in settings.sizes or (10, 100, 1000):
            points, times = xp.asarray(rng.normal(size=(count, 2))), []
            for block in (adapter.pointwise(network, points), functools.partial(network, z=points)):
                problem = adapter.Problem(
                    lambda _: 0.0, layers, constraints=block, jacobian="dense"
                )
                times.append(1e3 * best_time(functools.partial(problem.jacobian, problem.x0))[0])
            print(
                f"{framework}, {count} points: pointwise {times[0]:.1f} ms, plain {times[1]:.1f} ms"
            )


def memory(settings):
    """Resident memory (on Linux) along a valley so long that 5,000 iterations do not end it."""

    def fun(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    for framework in settings.frameworks:
        (adapter, xp), sizes = FRAMEWORKS[framework], {}

        def note(state, sizes=sizes):
            if state.nit in (100, 1000, 5000):
                pages = int(Path("/proc/self/statm").read_text().split()[1])
                sizes[state.nit] = pages * resource.getpagesize() / 2**20

        x0, options = xp.asarray(np.resize([-1.2, 1.0], 6000)), trsqp.Options(max_iterations=5000)
        adapter.minimize(
            fun, x0, constraints=lambda x: x[0] * x[1] - 1, options=options, callback=note
        )
        print(f"{framework}: " + ", ".join(f"{mb:.1f} MB after {nit}" for nit, mb in sizes.items()))


def main():
    commands = {command.__name__: command for command in (peers, trajectory, pointwise, memory)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("command", choices=commands)
    parser.add_argument("--problems", nargs="+", choices=COMPARED, default=COMPARED)
    parser.add_argument("--sizes", nargs="+", type=int)
    parser.add_argument("--frameworks", nargs="+", choices=FRAMEWORKS, default=list(FRAMEWORKS))
    settings = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    commands[settings.command](settings)


if __name__ == "__main__":
    main()
