"""An experiment from end to end: its runs, then its table and its figure."""

import csv
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes

from trsqp_pinn._files import replacing
from trsqp_pinn._paper.experiments import Changes, Experiment
from trsqp_pinn._paper.workers import Outcome
from trsqp_pinn._runs.catalogue import Job
from trsqp_pinn._runs.figures import panels

ERRORS = ("relative_error", "absolute_error")
COLUMNS = (*ERRORS, "seconds", "iterations", "status", "failure")
LINES = ("-", "--", ":", "-.")


class Cell(NamedTuple):
    problem: str
    name: str  # of what varies
    value: Any
    method: str
    seed: int


@dataclass(frozen=True)
class Study:
    experiment: Experiment
    seeds: Sequence[int]
    settings: Changes

    @classmethod
    def narrowed(
        cls,
        experiment: Experiment,
        seeds: Sequence[int],
        settings: Changes,
        *,
        problems: Sequence[str] = (),
        methods: Sequence[str] = (),
        values: Sequence[str] = (),
    ) -> "Study":
        """With only these problems, and with these methods and values for the paper's."""
        axes = [axis for axis in experiment.axes if not problems or axis.problem in problems]
        if not axes:
            raise ValueError(f"this experiment is not run on {', '.join(problems)}")
        if values:
            axes = [a._replace(values=[_like(a.name, a.values, v) for v in values]) for a in axes]
        changed = replace(experiment, axes=axes, methods=methods or experiment.methods)
        return cls(changed, seeds, {**experiment.settings, **settings})

    def jobs(self) -> dict[Cell, Job]:
        return {
            Cell(axis.problem, axis.name, value, method, seed): axis.job(
                value, {**self.settings, "constraints": "exact", "method": method, "seed": seed}
            )
            for axis in self.experiment.axes
            for value, method, seed in product(axis.values, self.experiment.methods, self.seeds)
        }

    def write(self, outcomes: dict[Cell, Outcome], out: Path) -> str:
        """Writes runs.csv, table.md and figure.png, and returns the table."""
        with replacing(out / "runs.csv") as scratch, scratch.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow([*Cell._fields, *COLUMNS])
            writer.writerows([*cell, *map(found.get, COLUMNS)] for cell, found in outcomes.items())

        def median(error: str, *where: Any) -> float:
            found = [outcomes[Cell._make([*where, seed])].get(error) for seed in self.seeds]
            return statistics.median([e for e in found if e is not None] or [math.nan])

        table = self._table(median)
        with replacing(out / "table.md") as scratch:
            scratch.write_text(table, encoding="utf-8")
        with replacing(out / "figure.png") as scratch:
            self._draw(outcomes, median, scratch)
        return table

    def _table(self, median: Callable[..., float]) -> str:
        def entry(*where: Any) -> str:
            relative, absolute = (median(error, *where) for error in ERRORS)
            return "failed" if math.isnan(relative) else f"{relative:.1e} ({absolute:.1e})"

        methods = self.experiment.methods
        rows = [["Problem", "Setting", *methods], ["---"] * (2 + len(methods))]
        for problem, name, values, _ in self.experiment.axes:
            for value in values:
                entries = [entry(problem, name, value, method) for method in methods]
                rows.append([problem, f"{name} {value}", *entries])
        caption = f"Relative L2 error (mean absolute error), median of {len(self.seeds)} seed(s)."
        return "\n".join([caption, "", *(f"| {' | '.join(row)} |" for row in rows), ""])

    def _draw(
        self, outcomes: dict[Cell, Outcome], median: Callable[..., float], path: Path
    ) -> None:
        experiment = self.experiment
        errors = ERRORS[:1] if experiment.against_time else ERRORS
        figure, grid = panels(len(errors), len(experiment.axes))
        for (row, error), (column, axis) in product(enumerate(errors), enumerate(experiment.axes)):
            panel: Axes = grid[row, column]
            problem, name, values, _ = axis
            panel.set(title=problem, xlabel=name, ylabel=error.replace("_", " "), yscale="log")
            if name == "weight":
                panel.set_xscale("log")
            for colour, method in enumerate(experiment.methods):
                if experiment.against_time:
                    panel.set(xlabel="seconds")
                    for value, line in zip(values, LINES, strict=False):
                        outcome = outcomes[Cell(problem, name, value, method, self.seeds[0])]
                        history = outcome.get("history", {"seconds": [], "error": []})
                        style, label = f"C{colour}{line}", f"{method}, {value}"
                        panel.plot(history["seconds"], history["error"], style, label=label)
                else:
                    found = [median(error, problem, name, value, method) for value in values]
                    line = "" if isinstance(values[0], str) else "-"
                    panel.plot(values, found, "os^vD"[colour % 5] + line, label=method)
        handles, labels = grid[0, 0].get_legend_handles_labels()
        columns = min(len(experiment.methods), 2 * len(experiment.axes))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, fontsize="small")
        figure.savefig(path)


def _like(name: str, examples: Sequence[Any], text: str) -> Any:
    """A typed value of the same kind as the examples."""
    if isinstance(examples[0], str):
        if text not in examples:
            raise ValueError(f"{name} {text!r} is not known; use one of {examples}")
        return text
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{name} {text!r} must be a number") from None
    return int(number) if number.is_integer() else number
