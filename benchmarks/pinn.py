"""Whole `trsqp-pinn train` commands on their defaults: error, wall time and peak memory.

    python benchmarks/pinn.py headline   # three seeds of five runs, about 10 minutes
    python benchmarks/pinn.py authors    # each run that Cheng and Na stored, about 15 minutes
    python benchmarks/pinn.py examples   # Burgers, Poisson and the inverse problem

Finished runs stay in --out and are not repeated.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

# Each run, with the relative L2 error to beat.
HEADLINE = {
    "transport --beta 30": 2e-2,
    "reaction --alpha 30": 5e-3,
    "reaction-diffusion --alpha 20 --tau 2": 5e-3,
    "transport --beta 30 --labels 0": 5e-5,
    "transport --beta 50 --labels 0": 1e-4,
}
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
EXAMPLES = dict.fromkeys(["burgers", "poisson", "inverse-heat"])
SUITES = {"headline": (HEADLINE, 3), "authors": (AUTHORS, 1), "examples": (EXAMPLES, 1)}


def measure(arguments, out):
    """The error, the seconds and the peak megabytes of one command."""
    directory = out / "_".join(word.removeprefix("--") for word in arguments)
    stored = directory / "cost.json"
    if not stored.exists():
        command = [sys.executable, "-m", "trsqp_pinn.cli", "train", *arguments]
        started = time.perf_counter()
        process = subprocess.Popen([*command, "--out", directory, "--overwrite"], stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(arguments)} failed")
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        stored.write_text(json.dumps([time.perf_counter() - started, megabytes]))
    metrics = json.loads((directory / "metrics.json").read_text())
    return metrics["relative_error"], *json.loads(stored.read_text())


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--out", type=Path, default=Path("build/pinn"))
    options = parser.parse_args()
    runs, seeds = SUITES[options.suite]
    print("| Run | Error | Each seed | To beat | Longest (s) | Peak (MB) |")
    print("|---|---|---|---|---|---|")
    for line, bar in runs.items():
        found = [measure([*line.split(), "--seed", str(s)], options.out) for s in range(seeds)]
        errors, seconds, megabytes = zip(*found, strict=True)
        cells = [
            f"`{line}`",
            f"{median(errors):.1e}",
            ", ".join(f"{error:.1e}" for error in errors),
            f"{bar:.1e}" if bar else "",
            f"{max(seconds):.0f}",
            f"{max(megabytes):.0f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
