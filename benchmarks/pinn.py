"""Whole `trsqp-pinn train` commands: error, processor time and peak memory.

    python benchmarks/pinn.py labels     # the paper's problems, with many labels, few and none
    python benchmarks/pinn.py standard   # the field's problems, without labels
    python benchmarks/pinn.py authors    # the paper's method on each run that Cheng and Na stored

Other options, such as --max-iterations 200, go to each command. Finished runs stay in --out and are
not repeated.
"""

import argparse
import json
import math
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from trsqp_pinn._runs.catalogue import PAPER_POINTS

LABELS = [
    *(f"{name} --labels {count}" for count in (1000, 100) for name in PAPER_POINTS),
    "transport --labels 0",
    "inverse-heat --labels 100",
]
STANDARD = [
    "burgers-shock",
    "allen-cahn",
    "helmholtz",
    "wave",
    "kovasznay",
    "poisson-disc",
    "poisson-l-shape",
]
# With the relative L2 error that they stored.
AUTHORS = {
    "transport --beta 1": 2.1e-3,
    "transport --beta 10": 6.1e-3,
    "transport --beta 20": 4.6e-2,
    "transport --beta 30": 3.2e-2,
    "transport --beta 40": 5.3e-2,
    "transport --beta 50": 0.17,
    "transport --beta -50": 0.34,
    "reaction --alpha 10": 2.0e-2,
    "reaction --alpha 20": 2.5e-2,
    "reaction --alpha 30": 2.5e-2,
    "reaction --alpha 40": 2.3e-2,
    "reaction --alpha 50": 6.0e-2,
    "reaction --alpha -50": 0.38,
    "reaction-diffusion --alpha 20 --tau 2": 6.6e-3,
    "reaction-diffusion --alpha 30": 2.7e-2,
    "reaction-diffusion --alpha 40": 6.3e-2,
    "reaction-diffusion --alpha 50": 2.0e-2,
    "reaction-diffusion --alpha -50": 0.18,
    "reaction-diffusion --alpha 20 --tau 10": 1.2e-2,
}
SUITES = {
    "labels": dict.fromkeys(LABELS),
    "standard": dict.fromkeys(STANDARD),
    "authors": {f"{line} --constraints exact": error for line, error in AUTHORS.items()},
}


def measure(arguments, out):
    """The metrics of one command, with its processor seconds and peak megabytes."""
    directory = out / "_".join(word.removeprefix("--") for word in arguments)
    stored = directory / "usage.json"
    if not stored.exists():
        command = [sys.executable, "-m", "trsqp_pinn.cli", "train", *arguments]
        process = subprocess.Popen([*command, "--out", directory, "--overwrite"], stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(arguments)} failed")
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        stored.write_text(json.dumps({"cpu": usage.ru_utime + usage.ru_stime, "peak": megabytes}))
    return json.loads((directory / "metrics.json").read_text()) | json.loads(stored.read_text())


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("build/pinn"))
    options, more = parser.parse_known_args()
    print("| Run | Median | Each seed | Estimated | Successes | CPU (s) | Peak (MB) | Notes |")
    print("|---|---|---|---|---|---|---|---|")
    for line, authors in SUITES[options.suite].items():
        if options.only and line.split()[0] not in options.only:
            continue
        commands = [[*line.split(), *more, "--seed", str(seed)] for seed in range(options.seeds)]
        runs = [measure(command, options.out) for command in commands]
        learned = [f"{k} = {value:.4f}" for run in runs for k, value in run["unknowns"].items()]
        cells = [
            f"`{line}`",
            f"{median(run['relative_error'] for run in runs):.1e}",
            ", ".join(f"{run['relative_error']:.1e}" for run in runs),
            ", ".join(f"{run['error_estimate'] or math.nan:.1e}" for run in runs),
            str(sum(run["status"] == "success" for run in runs)),
            f"{max(run['cpu'] for run in runs):.0f}",
            f"{max(run['peak'] for run in runs):.0f}",
            f"the authors: {authors:.1e}" if authors else ", ".join(learned),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
