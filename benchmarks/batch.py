"""Batches of small problems, beside a loop over SciPy's SLSQP with compiled JAX derivatives.

python benchmarks/batch.py peers [--families pendulum] [--size 1000]
python benchmarks/batch.py growth [--families pendulum] [--frameworks jax]
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
import torch
from scipy import optimize

import trsqp_jax
import trsqp_torch
from batch_families import FAMILIES

FRAMEWORKS = {"jax": (trsqp_jax, jax.numpy), "torch": (trsqp_torch, torch)}
SAMPLE = 50  # members that SLSQP solves; its time is scaled up to the batch
jax.config.update("jax_enable_x64", True)


def batched(family, framework):
    adapter, xp = FRAMEWORKS[framework]
    fun, constraints, inequalities = (
        function and partial(function, xp)
        for function in (family.fun, family.constraints, family.inequalities)
    )

    def solve(data):
        return adapter.minimize_batch(
            fun,
            xp.asarray(family.x0),
            (xp.asarray(data),),
            constraints=constraints,
            inequalities=inequalities,
            bounds=(family.lower, family.upper),
            in_dims=(None, 0),
        )

    if framework == "torch":
        return solve
    return lambda data, compiled=jax.jit(solve): jax.block_until_ready(compiled(data))  # noqa: B008


def slsqp(family):
    def with_derivative(function, sign=1):
        def signed(x, p):
            return sign * function(jax.numpy, x, p)

        pair = jax.jit(signed), jax.jit(jax.jacrev(signed))
        return [lambda x, p, compiled=compiled: np.array(compiled(x, p)) for compiled in pair]

    fun, gradient = with_derivative(family.fun)
    kinds = ("eq", family.constraints, 1), ("ineq", family.inequalities, -1)
    rows = [(kind, *with_derivative(function, sign)) for kind, function, sign in kinds if function]

    def solve(p):
        return optimize.minimize(
            fun,
            family.x0,
            (p,),
            "SLSQP",
            gradient,
            bounds=optimize.Bounds(family.lower, family.upper),
            constraints=[{"type": k, "fun": c, "jac": j, "args": (p,)} for k, c, j in rows],
            options={"ftol": 1e-12, "maxiter": 500},
        )

    return lambda data: list(map(solve, data))


def timed(solve, data):
    started = time.process_time()
    result = solve(data)
    return time.process_time() - started, result


def peers(settings):
    """Milliseconds of CPU time for each member."""
    print("| Family | n | SLSQP | Its successes | " + " | ".join(settings.frameworks), end=" | ")
    print("Iterations | Successes | To the main solver | Compilation |")
    for name in settings.families or FAMILIES:
        family = FAMILIES[name]
        other, data = (family.draw(np.random.default_rng(seed), settings.size) for seed in (0, 1))
        loop = slsqp(family)
        loop(other[:1])
        seconds, results = timed(loop, data[:SAMPLE])
        peer, compilation = 1e3 * seconds / len(results), 0.0
        cells = [
            name,
            len(family.x0),
            f"{peer:.1f}",
            f"{np.mean([r.success for r in results]):.0%}",
        ]
        for framework in settings.frameworks:
            solve = batched(family, framework)
            first, _ = timed(solve, other if framework == "jax" else other[:2])
            seconds, result = timed(solve, data)
            compilation = first - seconds if framework == "jax" else compilation
            ours = 1e3 * seconds / settings.size
            cells.append(f"{ours:.2f} ({ours / peer:.3f})")
        nit, success, host = map(np.asarray, (result.nit, result.success, result.seconds))
        cells += [f"{nit.mean():.0f}", f"{success.mean():.1%}", np.count_nonzero(host)]
        print("|", " | ".join(map(str, cells)), f"| {compilation:.0f} s |", flush=True)


def _cost(name, framework, size):
    """The time of a solve, and the peak memory in MB of a process that makes it."""
    data = FAMILIES[name].draw(np.random.default_rng(0), size)
    solve = batched(FAMILIES[name], framework)
    solve(data if framework == "jax" else data[:2])
    return timed(solve, data)[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def growth(settings):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name in settings.families or ["portfolio"]:
            for framework in settings.frameworks:
                for size in (settings.size, 10 * settings.size):
                    seconds, peak = pool.submit(_cost, name, framework, size).result()
                    print(
                        f"{name}, {framework}, {size:,}: {seconds:.2f} s, {peak:.0f} MB", flush=True
                    )


def main():
    commands = {command.__name__: command for command in (peers, growth)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("command", choices=commands)
    parser.add_argument("--families", nargs="+", choices=FAMILIES)
    parser.add_argument("--frameworks", nargs="+", choices=FRAMEWORKS, default=list(FRAMEWORKS))
    parser.add_argument("--size", type=int, default=1000)
    settings = parser.parse_args()
    commands[settings.command](settings)


if __name__ == "__main__":
    main()
