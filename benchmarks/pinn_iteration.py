"""The cost of one iteration on the paper's transport problem (7,851 weights, 12 constraints),
split into the problem's functions and the solver's own work, beside SciPy's trust-constr.

    python benchmarks/pinn_iteration.py [--no-scipy]
"""

import argparse
import time
from functools import partial

import numpy as np
from scipy import optimize

import trsqp
from trsqp_pinn import Settings
from trsqp_pinn._backend import blas_threads, use_backend
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._statement.sampling import collocation, labels, scrambled
from trsqp_pinn.equations import transport

WARM_UP, MEASURED, MEASURED_SCIPY = 200, 400, 10


class Timed:
    """A problem that adds up the time spent in its functions."""

    def __init__(self, problem):
        self.seconds = 0.0
        for name in ("objective", "gradient", "constraints", "jacobian"):
            setattr(self, name, partial(self._call, getattr(problem, name)))

    def _call(self, function, x):
        started = time.perf_counter()
        value = np.asarray(function(x))  # waits for JAX
        self.seconds += time.perf_counter() - started
        return value


def report(name, problem, solve, skipped):
    marks = []
    solve(lambda *_: marks.append((time.perf_counter(), problem.seconds)))
    total, functions = 1e3 * np.subtract(marks[-1], marks[skipped]) / (len(marks) - 1 - skipped)
    own = total - functions
    print(f"| {name} | {total:.1f} | {functions:.1f} | {own:.1f} | {own / total:.0%} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-scipy", action="store_true", help="leave out trust-constr")
    arguments = parser.parse_args()
    pde, settings, rng = transport(), Settings.paper(), np.random.default_rng(0)
    with use_backend("jax") as backend:
        data = labels(pde, settings.labels, settings.noise, rng)
        formulation = Formulation(pde, settings, backend, data, rng)
        problem = Timed(formulation.problem(collocation(pde, settings.points, scrambled(rng))))
        x0 = formulation.x0

        def ours(hessian, callback):
            options = trsqp.Options(
                hessian=hessian, memory=settings.memory, max_iterations=WARM_UP + MEASURED
            )
            with blas_threads(1):  # as `train` does
                trsqp.solve(problem, x0, options=options, callback=callback)

        def trust_constr(callback):
            optimize.minimize(
                problem.objective,
                x0,
                jac=problem.gradient,
                hess=optimize.SR1(),
                constraints=optimize.NonlinearConstraint(
                    problem.constraints, 0, 0, jac=problem.jacobian, hess=optimize.SR1()
                ),
                method="trust-constr",
                callback=callback,
                options={"maxiter": MEASURED_SCIPY + 3},
            )

        print("| Solver | Iteration (ms) | Functions (ms) | Solver (ms) | Solver's share |")
        print("|---|---|---|---|---|")
        for hessian in ("bfgs", "sr1", "identity"):
            report(f"trsqp, {hessian}", problem, partial(ours, hessian), WARM_UP)
        if not arguments.no_scipy:
            report("trust-constr, SR1", problem, trust_constr, 2)


if __name__ == "__main__":
    main()
