"""Progress, as a live bar on a terminal and as plain lines elsewhere; and what a run found."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from trsqp_pinn._training.progress import Record

LINE_SECONDS = 5.0


@contextmanager
def progress_display(time_limit: float) -> Iterator[Callable[[Record], None]]:
    console = Console()
    if not console.is_terminal or console.is_dumb_terminal:
        yield _plain_lines()
        return
    columns = BarColumn(8), TextColumn("{task.description}")
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("compiling", total=time_limit)
        yield lambda record: bar.update(task, completed=record.seconds, description=_line(record))


def findings(metrics: Mapping[str, Any]) -> Iterator[str]:
    """A number that is not finite is None in the metrics."""
    if metrics["residuals"]:
        yield "residuals at fresh points, relative to their own terms:"
        for name, value in metrics["residuals"].items():
            yield f"  {math.nan if value is None else value:.1e}  {name}"
    elif metrics["fresh_residual"] is not None:
        yield f"the largest residual at fresh points is {metrics['fresh_residual']:.1e}"
    if metrics["error_estimate"] is not None:
        yield f"the relative error is estimated as {metrics['error_estimate']:.1e}"
    errors = {k: math.inf if v is None else v for k, v in metrics["standard_errors"].items()}
    for name, value in metrics["unknowns"].items():
        yield f"learned {name} = {value:.6g}" + (f" ± {errors[name]:.2g}" if errors else "")


def _plain_lines() -> Callable[[Record], None]:
    shown = None

    def show(record: Record) -> None:
        nonlocal shown
        if (moment := (record.phase, record.seconds // LINE_SECONDS)) != shown:
            shown = moment
            print(_line(record), flush=True)

    return show


def _line(record: Record) -> str:
    measures = {"misfit": record.misfit, "residual": record.violation, "error": record.error}
    known = [f"{name} {value:.1e}" for name, value in measures.items() if not math.isnan(value)]
    return " ".join([f"{record.seconds:3.0f}s {record.phase} {record.iterations:5d}", *known])
