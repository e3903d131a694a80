"""trsqp beside IPOPT and POUNCE on large sparse problems. It needs Linux, to measure memory.

python benchmarks/engineering.py [--only rocket case300_ieee] [--factor 4] [--no-hessians]
"""

import argparse
import ctypes
import json
import multiprocessing
import resource
import time
from functools import partial
from types import SimpleNamespace

import casadi as ca
import numpy as np
from scipy import optimize, sparse

import trsqp
from engineering_problems import NAMES, build

MANY_MINIMA = ("electrons",)
REPEATED = 1.0  # seconds: a shorter run is the best of three


class Stated:
    """A model's functions as NumPy and SciPy see them, with a clock of the time spent in them."""

    def __init__(self, name: str, factor: float, is_exact: bool) -> None:
        model, self.is_exact, self.inside = build(name, factor), is_exact, 0.0
        symbols, *sides = zip(*model.variables, strict=True)
        rows, *limits = zip(*model.rows, strict=True) if model.rows else ([], [[]], [[]])
        vectors = (np.concatenate(parts).astype(float) for parts in (*sides, *limits))
        self.x0, self.low, self.high, self.c_low, self.c_high = vectors
        x, f, c = ca.vertcat(*symbols), model.objective, ca.SX(ca.vertcat(*rows))
        y, self.nlp = ca.SX.sym("y", c.numel()), {"x": x, "f": f, "g": c}
        self.f, self.c = self._timed([x], ca.densify(f)), self._timed([x], ca.densify(c))
        self.gradient = self._timed([x], ca.densify(ca.gradient(f, x)))
        self.jacobian = self._timed([x], ca.jacobian(c, x))
        if is_exact:
            self.hessian = self._timed([x], ca.hessian(f, x)[0])
            self.c_hessian = self._timed([x, y], ca.hessian(ca.dot(y, c), x)[0])

    def _timed(self, inputs, output):
        """A function that gives the nonzeros, with their `pattern`."""
        buffer, run = ca.Function("function", inputs, [output]).buffer()

        def call(*arguments):
            entered, values = time.perf_counter(), np.zeros(output.nnz())
            arguments = [np.array(argument, float) for argument in arguments]
            for k, argument in enumerate(arguments):
                buffer.set_arg(k, memoryview(argument))
            buffer.set_res(0, memoryview(values))
            run()
            self.inside += time.perf_counter() - entered
            return values

        starts, rows = (np.array(a, np.int32) for a in output.sparsity().get_ccs())
        call.pattern = sparse.csc_array((np.ones(rows.size), rows, starts), shape=output.shape)
        return call

    def matrix(self, function, *arguments):
        values, entered, pattern = function(*arguments), time.perf_counter(), function.pattern
        matrix = sparse.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
        self.inside += time.perf_counter() - entered
        return matrix

    def violation(self, x) -> float:
        values = np.concatenate([x, self.c(x)])
        limits = np.r_[self.low, self.c_low], np.r_[self.high, self.c_high]
        return float(abs(values - np.clip(values, *limits)).max())


def _options(p: Stated, seconds: float) -> dict:
    approximation = "exact" if p.is_exact else "limited-memory"
    return {"print_level": 0, "max_wall_time": seconds, "hessian_approximation": approximation}


def with_trsqp(p: Stated, seconds: float):
    second = [partial(p.matrix, h) for h in (p.hessian, p.c_hessian)] if p.is_exact else [None] * 2
    rows = optimize.NonlinearConstraint(
        p.c, p.c_low, p.c_high, partial(p.matrix, p.jacobian), second[1]
    )

    def run():
        result = trsqp.minimize(
            lambda x: p.f(x)[0],
            p.x0,
            jac=p.gradient,
            hess=second[0],
            bounds=optimize.Bounds(p.low, p.high),
            constraints=[rows] if p.c_low.size else [],
            options={"maxiter": 3000, "max_seconds": seconds},
        )
        return result.x, result.success, result.nit

    return run


def with_ipopt(p: Stated, seconds: float, **extra):
    options = _options(p, seconds) | {"sb": "yes"} | extra
    solver = ca.nlpsol(
        "s", "ipopt", p.nlp, {"print_time": False, "record_time": True, "ipopt": options}
    )

    def run():
        found, stats = (
            solver(x0=p.x0, lbx=p.low, ubx=p.high, lbg=p.c_low, ubg=p.c_high),
            solver.stats(),
        )
        p.inside += sum(value for key, value in stats.items() if key.startswith("t_wall_nlp"))
        return found["x"].full().ravel(), stats["success"], stats["iter_count"]

    return run


def with_pounce(p: Stated, seconds: float):
    import pounce

    entries = p.jacobian.pattern.tocoo()
    calls = SimpleNamespace(
        objective=lambda x: p.f(x)[0],
        gradient=p.gradient,
        constraints=p.c,
        jacobian=p.jacobian,
        jacobianstructure=lambda: (entries.row, entries.col),
    )
    if p.is_exact:
        x, y, weight = p.nlp["x"], ca.SX.sym("y", p.c_low.size), ca.SX.sym("weight")
        lagrangian = weight * p.nlp["f"] + ca.dot(y, p.nlp["g"])
        whole = p._timed([x, y, weight], ca.tril(ca.hessian(lagrangian, x)[0]))
        lower = whole.pattern.tocoo()
        calls.hessianstructure = lambda: (lower.row, lower.col)
        calls.hessian = lambda x, y, weight: whole(x, y, [weight])

    def run():
        problem = pounce.Problem(p.x0.size, p.c_low.size, calls, p.low, p.high, p.c_low, p.c_high)
        for name, value in _options(p, seconds).items():
            problem.add_option(name, value)
        x, info = problem.solve(p.x0.copy())
        return np.asarray(x), info["status"] in (0, 1), info["iter_count"]

    return run


SOLVERS = {"trsqp": with_trsqp, "ipopt": with_ipopt, "pounce": with_pounce}


def measure(p: Stated, run) -> dict:
    """In a process of its own, whose growth is then the solver's memory."""

    def work(sender) -> None:
        before, times = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, []
        while len(times) < 3 and sum(times) < REPEATED:
            p.inside, start = 0.0, time.perf_counter()
            x, claimed, iterations = run()
            times.append(time.perf_counter() - start - p.inside)
            if len(times) == 1:
                grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        row = {"claimed": bool(claimed), "iterations": int(iterations), "seconds": min(times)}
        sender.send(row | {"mib": grown / 1024, "f": p.f(x)[0], "violation": p.violation(x)})

    ctypes.CDLL(None).malloc_trim(0)  # or the solver grows unseen into what this process has freed
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    context.Process(target=work, args=(sender,)).start()
    sender.close()
    return receiver.recv()


def verdict(name: str, row: dict, best: float) -> str:
    """A lower objective counts only if it was not bought: thousands of violations add up."""
    excess = (row["f"] - best) / abs(best)
    least, most = (-np.inf, 1e-2) if name in MANY_MINIMA else (-1e-4, 1e-4)
    is_bought = excess < least and row["violation"] > 1e-9
    is_right = row["violation"] <= 1e-6 and excess <= most and not is_bought
    return "failed" if not row["claimed"] else "solved" if is_right else "off"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=NAMES, help="problems, or PGLib networks")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--factor", type=float, default=1.0, help="on each problem's size")
    parser.add_argument("--no-hessians", action="store_true")
    parser.add_argument("--seconds", type=float, default=60.0, help="for one solve")
    parser.add_argument("--json", help="write every run's row to this file")
    arguments, rows = parser.parse_args(), []
    for solver in arguments.solvers:
        SOLVERS[solver](Stated("chain", 0.02, True), 9.0)()  # imports and warm-up
    for name in arguments.only:
        p = Stated(name, arguments.factor, not arguments.no_hessians)
        strict = {"bound_relax_factor": 0, "tol": 1e-10, "hessian_approximation": "exact"}
        best = p.f(with_ipopt(p, 60.0, max_iter=500, **strict)()[0])[0]
        for solver in arguments.solvers:
            row = measure(p, SOLVERS[solver](p, arguments.seconds))
            rows.append(
                row | {"problem": name, "solver": solver, "verdict": verdict(name, row, best)}
            )
            print(
                f"{name:16} {p.x0.size:6} x {p.c_low.size:6} {solver:7}{rows[-1]['verdict']:7}",
                f"{row['iterations']:4} it {row['seconds']:7.3f} s {row['mib']:5.0f} MiB",
                f"excess {(row['f'] - best) / abs(best):.0e} violation {row['violation']:.0e}",
                flush=True,
            )
    if arguments.json:
        with open(arguments.json, "w") as file:
            json.dump(rows, file, indent=1)


if __name__ == "__main__":
    main()
