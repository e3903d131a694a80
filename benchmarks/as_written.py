"""Small CUTEst problems as people write them: in their own units, and without derivatives.

python benchmarks/as_written.py units noise [--solvers trsqp slsqp] [--seed 1]

The solver sees the disguised problem, and the judge sees its answer in the original units.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import argparse
import time
import warnings
import zlib
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

import trsqp
from cutest_cases import Case, catalogue, load, names
from cutest_judge import FEASIBILITY_TOL, LENIENCY, STATIONARITY_TOL, judge

SECONDS = 10  # of processor time, for one solver on one problem
LARGEST = 6  # variables: the problems' functions are slow


class Disguise(NamedTuple):
    x_decades: float = 0  # each variable's unit is up to this many decades from 1
    f_decades: float = 0
    has_derivatives: bool = False
    noise: float = 0.0  # in the objective, relative


DISGUISES = {
    "differences": Disguise(),
    "variables": Disguise(x_decades=4, has_derivatives=True),
    "objective": Disguise(f_decades=8, has_derivatives=True),
    "units": Disguise(x_decades=4, f_decades=6),
    "noise": Disguise(noise=1e-9),
}
SOLVERS = {
    "trsqp": trsqp.minimize,
    "slsqp": partial(optimize.minimize, method="SLSQP", options={"maxiter": 1000}),
    "trust-constr": partial(optimize.minimize, method="trust-constr"),
}


def attempt(case: Case, minimize, disguise: Disguise, seed: int) -> tuple[str, int]:
    """The verdict, and the evaluations of the objective."""
    rng = np.random.default_rng([seed, zlib.crc32(case.name.encode())])
    unit = 10 ** rng.uniform(-disguise.x_decades, disguise.x_decades, case.x0.size)
    weight = 10 ** rng.uniform(-disguise.f_decades, disguise.f_decades)
    start, calls = time.process_time(), 0

    def f(z):
        nonlocal calls
        if time.process_time() - start > SECONDS:
            raise TimeoutError
        calls, value = calls + 1, case.f(unit * z)
        wobble = zlib.crc32(z.tobytes()) / 2**31 - 1  # as from an inner solver: the same each time
        return weight * (value + disguise.noise * wobble * max(1, abs(value)))

    gradient, jacobian = None, "2-point"
    if disguise.has_derivatives:
        gradient = lambda z: weight * unit * case.grad(unit * z)  # noqa: E731
        jacobian = lambda z: case.jac(unit * z) * unit  # noqa: E731
    rows = optimize.NonlinearConstraint(
        lambda z: case.c(unit * z), case.c_low, case.c_high, jacobian
    )
    bounds = optimize.Bounds(case.x_low / unit, case.x_high / unit) if case.has_bounds else None
    with warnings.catch_warnings(action="ignore"):
        try:
            result = minimize(f, case.x0 / unit, jac=gradient, bounds=bounds, constraints=rows)
        except Exception as error:
            return "out of time" if isinstance(error, TimeoutError) else "raised", calls
        found = judge(case, unit * result.x, bool(result.success))
    is_feasible = found.get("violation", np.inf) <= FEASIBILITY_TOL
    if is_feasible and found["kkt"] <= LENIENCY * STATIONARITY_TOL:
        return "solved" if result.success else "right, but not claimed", calls
    return found["verdict"], calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disguises", nargs="+", choices=DISGUISES)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    small = {row["name"] for row in catalogue() if row["dim"] <= LARGEST}
    cases = [load(name) for name in names("equality") + names("general") if name in small]
    for name in arguments.disguises:
        for solver in arguments.solvers:
            runs = {
                case.name: attempt(case, SOLVERS[solver], DISGUISES[name], arguments.seed)
                for case in cases
            }
            counts = dict(Counter(verdict for verdict, _ in runs.values()))
            median = np.median([calls for verdict, calls in runs.values() if verdict == "solved"])
            print(f"{name}, {solver}: {counts}; median evaluations {median:.0f}", flush=True)
            if solver == "trsqp":
                print("  missed:", {k: v for k, (v, _) in runs.items() if v != "solved"})


if __name__ == "__main__":
    main()
