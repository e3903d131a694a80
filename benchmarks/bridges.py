"""CasADi models through `trsqp_casadi.nlpsol`, beside the IPOPT that comes with CasADi.

    python benchmarks/bridges.py [name ...]

Both get the same SX expressions and default options. Times are those of the fastest of seven
calls, without the set-up.
"Overhead" is the whole call over the solver's own time with the functions'.
"""

import sys
import time

import casadi as ca

import trsqp_casadi
from bridges_models import MODELS

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def stated(opti):
    """The model and the inputs of a call."""
    function = ca.Function(
        "nlp", [opti.x, opti.p], [opti.f, opti.g], ["x", "p"], ["f", "g"]
    ).expand()
    inputs = {"x0": opti.x, "lbg": opti.lbg, "ubg": opti.ubg}
    return function, {name: opti.value(part, opti.initial()) for name, part in inputs.items()}


def timed(solver, inputs):
    """The objective, the CPU seconds, and for trsqp the overhead."""
    calls = []
    for _ in range(7):
        cpu, wall = time.process_time(), time.perf_counter()
        found = solver(**inputs)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        calls.append((wall, cpu, wall / solver.result.seconds if hasattr(solver, "result") else 1))
    return float(found["f"]), *min(calls)[1:]


def cell(solver, objective, seconds):
    stats = solver.stats()
    ending = "" if stats["success"] else f", {stats['return_status']}"
    return f"{objective:.7g}{ending} | {stats['iter_count']} | {1000 * seconds:.0f}"


if __name__ == "__main__":
    print("| Model | Variables | trsqp: objective | iterations | ms | overhead ", end="")
    print("| IPOPT: objective | iterations | ms |\n" + "|---" * 9 + "|")
    for model in MODELS:
        if sys.argv[1:] and model.__name__ not in sys.argv:
            continue
        nlp, inputs = stated(model())
        ours, theirs = trsqp_casadi.nlpsol("ours", nlp), ca.nlpsol("theirs", "ipopt", nlp, QUIET)
        *figures, overhead = timed(ours, inputs)
        print(f"| `{model.__name__}` | {nlp.size1_in(0)} | {cell(ours, *figures)} ", end="")
        print(f"| {overhead:.3f} | {cell(theirs, *timed(theirs, inputs)[:2])} |", flush=True)
