"""Progress: a live bar on a terminal, and plain lines elsewhere."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
