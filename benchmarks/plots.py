"""Draw performance profiles, or time against size, from the --json files of cutest.py and large.py.

python benchmarks/plots.py profile profile.png equality.json general.json
python benchmarks/plots.py sizes sizes.png heat.json pendulum.json dense.json
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import EngFormatter

STYLES = {
    "trsqp": {"color": "#0072b2", "linewidth": 2.5, "zorder": 3},
    "trust-constr": {"color": "#d55e00"},
    "ipopt": {"color": "#009e73", "linestyle": "--"},
    "slsqp": {"color": "#cc79a7", "linestyle": "-."},
    "ipax": {"color": "#666666", "linestyle": ":"},
}


def _grouped(rows: list[dict], key: str) -> dict[str, list[dict]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return groups


def _profile(axes, rows: list[dict], cost: str) -> None:
    """Dolan and Moré (2002): the share of problems solved within a factor of the best solver."""
    solved = [row for row in rows if row["verdict"] == "solved"]
    best = {case: min(r[cost] for r in runs) for case, runs in _grouped(solved, "case").items()}
    factors, count = np.geomspace(1, 100, 400), len(_grouped(rows, "case"))
    for solver, runs in _grouped(solved, "solver").items():
        ratios = np.array([run[cost] / best[run["case"]] for run in runs])
        shares = (ratios[:, None] <= factors).sum(axis=0) / count
        axes.semilogx(factors, shares, label=solver, **STYLES[solver])
    axes.set(xlim=(1, 100), ylim=(0, 1.02))
    axes.grid(alpha=0.3)


def profile(files: list[Path]) -> plt.Figure:
    figure, grid = plt.subplots(
        len(files), 2, figsize=(9, 3.2 * len(files)), squeeze=False, layout="constrained"
    )
    for panels, file in zip(grid, files, strict=True):
        costs = {"jacobians": "Jacobian evaluations", "solver_s": "solver time"}
        for axes, (cost, name) in zip(panels, costs.items(), strict=True):
            _profile(axes, json.loads(file.read_text()), cost)
            axes.set_title(f"{file.stem}: {name}")
    figure.supxlabel("factor of the best solver's cost")
    figure.supylabel("share of the problems solved")
    grid[0, 0].legend(loc="lower right")
    return figure


def sizes(files: list[Path]) -> plt.Figure:
    problems = _grouped([row for file in files for row in json.loads(file.read_text())], "problem")
    figure, grid = plt.subplots(
        1, len(problems), figsize=(3.4 * len(problems), 3.4), squeeze=False, layout="constrained"
    )
    for axes, (problem, rows) in zip(grid[0], problems.items(), strict=True):
        for solver, runs in _grouped(rows, "solver").items():
            points = sorted((run["n"], run["seconds"]) for run in runs)
            axes.loglog(*zip(*points, strict=True), marker="o", label=solver, **STYLES[solver])
        axes.set(title=problem, xlabel="variables", xticks=sorted({row["n"] for row in rows}))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.grid(alpha=0.3)
    grid[0, 0].set_ylabel("wall time, s")
    grid[0, 0].legend()
    return figure


def main() -> None:
    kinds = {"profile": profile, "sizes": sizes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=kinds)
    parser.add_argument("picture")
    parser.add_argument("files", type=Path, nargs="+")
    arguments = parser.parse_args()
    kinds[arguments.kind](arguments.files).savefig(arguments.picture, dpi=110)


if __name__ == "__main__":
    main()
