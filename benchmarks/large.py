"""Wall time on large problems, side by side.

python benchmarks/large.py heat 20000 200000 [--solvers trsqp ipopt] [--json FILE]
"""

import argparse
import json
import resource
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from functools import partial
from operator import itemgetter
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import trsqp
from large_problems import PROBLEMS
from trsqp._linalg.elimination import Eliminator
from trsqp._linalg.factorisation import Factoriser
from trsqp._linalg.normal_equations import NormalEquations

LONG_RUN = 20  # seconds; such a run is not repeated
FUNCTIONS = ("f", "grad", "hess", "c", "jac", "c_hess")
FACTORISING = ((Factoriser, "_factorise"), (NormalEquations, "_cholesky"), (Eliminator, "__call__"))


def _scipy_style(minimize, p):
    constraint = optimize.NonlinearConstraint(p.c, 0, 0, jac=p.jac, hess=p.c_hess)
    bounds = optimize.Bounds(-p.limit, p.limit) if np.isfinite(p.limit).any() else None
    arguments = {"jac": p.grad, "hess": p.hess, "constraints": constraint, "bounds": bounds}
    return np.asarray(minimize(p.f, p.x0.copy(), **arguments).x)


def _ipopt(p):
    import ipyopt

    n, m = p.x0.size, p.c(p.x0).size
    pattern = sparse.coo_array(p.jac(np.full(n, 0.3)))

    def entries(x):
        jac = p.jac(x)
        return jac[pattern.row, pattern.col] if sparse.issparse(jac) else jac.ravel()

    def into(function):
        return lambda *arguments: np.copyto(arguments[-1], function(*arguments[:-1]))

    problem = ipyopt.Problem(
        n, -p.limit, p.limit, m, np.zeros(m), np.zeros(m),
        (pattern.row, pattern.col), (np.arange(n), np.arange(n)),
        p.f, into(p.grad), into(p.c), into(entries),
        into(lambda x, y, weight: (weight * p.hess(x) + p.c_hess(x, y)).diagonal()),
        ipopt_options={"print_level": 0, "sb": "yes"},
    )  # fmt: skip
    return problem.solve(p.x0.copy())[0]


SOLVERS = {
    "trsqp": partial(_scipy_style, trsqp.minimize),
    "trust-constr": partial(_scipy_style, partial(optimize.minimize, method="trust-constr")),
    "ipopt": _ipopt,
}


def _stationarity(p, x) -> float:
    """The least KKT residual, in which a variable near its limit counts as much as it has room."""
    g, jac, room = p.grad(x), p.jac(x), np.clip(p.limit - abs(x), 0, 1)
    if sparse.issparse(jac):
        a = jac * room
        system = sparse.block_array([[sparse.eye_array(x.size), a.T], [a, None]], format="csc")
        y = spsolve(system, np.pad(room * g, (0, jac.shape[0])))[x.size :]
    else:
        y = np.linalg.lstsq((jac * room).T, room * g)[0]
    residual = g - jac.T @ y
    residual = np.where(residual * x < 0, room * residual, residual)  # a limit only pushes inwards
    return np.abs(residual).max() / max(1, np.abs(g).max())


def measure(p: SimpleNamespace, solver: str) -> dict:
    spent = Counter()

    def timed(kind, function):
        def call(*arguments):
            entered = time.perf_counter()
            value = function(*arguments)
            spent[kind] += time.perf_counter() - entered
            return value

        return call

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for kind, places in (("functions", [(p, f) for f in FUNCTIONS]), ("factors", FACTORISING)):
            for owner, name in places:
                stack.enter_context(patch.object(owner, name, timed(kind, getattr(owner, name))))
        start = time.perf_counter()
        x = SOLVERS[solver](p)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # of the process so far
    violation, kkt = np.abs(p.c(x)).max(), _stationarity(p, x)
    row = {"seconds": seconds, "f": p.f(x), "violation": violation, "kkt": kkt, "peak_gib": peak}
    shares = {f"share_{kind}": value / seconds for kind, value in spent.items()}
    return row | shares | {"solved": bool(violation <= 1e-6 and kkt <= 1e-5)}


def fastest(p: SimpleNamespace, solvers: list[str], repeats: int) -> dict[str, dict]:
    """The solvers take turns, so that a busy spell on the machine slows them alike."""
    runs = {solver: [] for solver in solvers}
    for _ in range(repeats):
        for solver, own in runs.items():
            if not own or own[0]["seconds"] < LONG_RUN:
                own.append(measure(p, solver))
    return {solver: min(own, key=itemgetter("seconds")) for solver, own in runs.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("sizes", type=int, nargs="+", help="about this many variables")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    parser.add_argument("--json", help="write every run's row to this file")
    arguments = parser.parse_args()
    make, rows = PROBLEMS[arguments.problem], []
    for solver in arguments.solvers:
        SOLVERS[solver](make(60))  # imports and warm-up
    for n in arguments.sizes:
        for solver, row in fastest(make(n), arguments.solvers, arguments.repeats).items():
            print(f"{solver:13}{n:8}", *(f" {k} {v:.6g}" for k, v in row.items()), flush=True)
            rows.append({"problem": arguments.problem, "solver": solver, "n": n} | row)
    if arguments.json:
        with open(arguments.json, "w") as file:
            json.dump(rows, file, indent=1)


if __name__ == "__main__":
    main()
