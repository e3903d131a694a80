"""Every `.nl` file under a folder, solved by the `trsqp` command and by the `ipopt` on the PATH.

    python benchmarks/nl_models.py FOLDER [--only TEXT ...] [--seconds 20] [--imported]

Each solve is a process of its own, on default options, and is timed by its processor time. A
model's family is the folder that holds it. nl_models_judge.py gives the verdicts. It needs POSIX.
"""

import argparse
import gc
import os
import resource
import shutil
import statistics
import sys
import tempfile
import traceback
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from nl_models_judge import FEASIBLE, evaluator, judged, read_answer

SOLVERS = ("trsqp", "ipopt")
VERDICTS = ("solved", "inexact", "infeasible", "unbounded", "false success")
# The lines of a file that minimises cosh x for x ≥ 1
SMALL = "g3 1 1 0,1 0 1 0 0,0 1,0 0,0 1 0,0 0 0 1,0 0 0 0 0,0 0,0 0,0 0 0 0 0,O0 0,o45,v0,b,2 1,"


class Outcome(NamedTuple):
    seconds: float
    verdict: str = "failed"
    objective: float = float("nan")
    violation: float = float("inf")
    error: float = float("inf")

    def __str__(self):
        figures = f"{self.objective:.8g} | {self.violation:.0e} | {self.error:.0e}"
        return f"{self.verdict} | {figures} | {self.seconds:.3f}"


def imported_command(folder):
    """The command as a function, after one solve has made all of its imports."""
    from trsqp_ampl.cli import main

    (folder / "small.nl").write_text(SMALL.replace(",", "\n"))
    main([str(folder / "small.nl"), "print_level=0"])
    return main


def run(solver, model, given, function=None):
    """The processor seconds of one solve. It is killed at twice its limit."""
    words = [str(model), "-AMPL", f"max_cpu_time={given.seconds}"]
    sys.stdout.flush()
    gc.freeze()  # a collection in the child would copy all of the parent's pages
    if child := os.fork():
        usage = os.wait4(child, 0)[2]
        return usage.ru_utime + usage.ru_stime
    try:
        os.chdir(model.parent)  # away from any ipopt.opt
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        resource.setrlimit(resource.RLIMIT_CPU, (2 * given.seconds + 1,) * 2)
        resource.setrlimit(resource.RLIMIT_DATA, (given.gib << 30,) * 2)
        if function is None:
            os.execvp(solver, [solver, *words])
        function(words)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


def compare(source, folder, given, functions):
    model, outcomes = Path(shutil.copy(source, folder / "model.nl")), {}
    answer = model.with_suffix(".sol")
    try:
        evaluate = evaluator(model)
    except (RuntimeError, ValueError) as error:
        print(f"{source} is left out, since the judge cannot read it: {error}", file=sys.stderr)
        return None
    for solver in SOLVERS:
        answer.unlink(missing_ok=True)
        seconds = run(solver, model, given, functions.get(solver))
        outcomes[solver] = Outcome(
            seconds, *(judged(read_answer(answer), evaluate) if answer.exists() else ())
        )
    # A claim of infeasibility is local, but it counts for nothing beside a feasible point.
    if any(outcome.violation <= FEASIBLE for outcome in outcomes.values()):
        for solver in (solver for solver in SOLVERS if outcomes[solver].verdict == "infeasible"):
            outcomes[solver] = outcomes[solver]._replace(verdict="locally infeasible")
    return outcomes


def summarise(families):
    print(f"\nCells are {' / '.join(SOLVERS)}. Time is a geometric mean where both solve.\n")
    print(f"| Family | Models | {' | '.join(VERDICTS)} | Time over IPOPT's |")
    print("|---" * (len(VERDICTS) + 3) + "|")
    for family, models in [*families.items(), ("all", [m for f in families.values() for m in f])]:
        counts = [Counter(model[solver].verdict for model in models) for solver in SOLVERS]
        cells = (" / ".join(str(count[verdict]) for count in counts) for verdict in VERDICTS)
        ratios = [
            model["trsqp"].seconds / model["ipopt"].seconds
            for model in models
            if all(outcome.verdict == "solved" for outcome in model.values())
        ]
        ratio = f"{statistics.geometric_mean(ratios):.2f}" if ratios else ""
        print(f"| {family} | {len(models)} | {' | '.join(cells)} | {ratio} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the models' paths")
    parser.add_argument("--seconds", type=int, default=20, help="of processor time for a solve")
    parser.add_argument("--gib", type=int, default=4, help="of memory for a solve")
    parser.add_argument("--imported", action="store_true", help="leave out Python's start-up")
    given, families = parser.parse_args(), defaultdict(list)
    if missing := [solver for solver in SOLVERS if not shutil.which(solver)]:
        parser.error(f"{' and '.join(missing)} must be on the PATH")
    sources = [
        p for p in sorted(given.folder.rglob("*.nl")) if any(t in str(p) for t in given.only)
    ]
    if not sources:
        parser.error(f"no such .nl file is under {given.folder}")
    columns = (f"{solver} | objective | violation | error | s" for solver in SOLVERS)
    print(f"| Model | {' | '.join(columns)} |\n" + "|---" * 11 + "|")
    with tempfile.TemporaryDirectory() as folder:
        functions = {"trsqp": imported_command(Path(folder))} if given.imported else {}
        for source in sources:
            if outcomes := compare(source, Path(folder), given, functions):
                families[source.parent.name].append(outcomes)
                print("", source.relative_to(given.folder), *outcomes.values(), "", sep=" | ")
    summarise(families)


if __name__ == "__main__":
    main()
