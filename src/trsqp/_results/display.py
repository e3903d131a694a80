"""What a running solve shows: the table of iterations, or one line of progress."""

import shutil
import sys
from typing import Self

from trsqp._options import Options
from trsqp._results.record import HEADER, Iteration, table_row

PATIENCE = 2.0  # seconds before the line appears
REDRAWN = 0.2  # seconds between its updates on a terminal
LOGGED = 10.0  # and elsewhere, where each update takes a line


class Display:
    def __init__(self, options: Options, first: Iteration) -> None:
        self._has_table, self._has_line = options.verbose, options.progress and not options.verbose
        self._due, self._width = first.seconds + PATIENCE, 0
        if self._has_table:
            print(HEADER, table_row(first), sep="\n")

    def show(self, record: Iteration) -> None:
        if self._has_table:
            print(table_row(record))
        elif self._has_line and record.seconds >= self._due and sys.stderr is not None:
            if sys.stderr.isatty():
                self._due = record.seconds + REDRAWN
                self._draw(_line(record)[: shutil.get_terminal_size().columns - 1])
            else:
                self._due = record.seconds + LOGGED
                print(_line(record), file=sys.stderr, flush=True)

    def _draw(self, text: str) -> None:
        print(f"{text:{self._width}}", end="\r", file=sys.stderr, flush=True)
        self._width = len(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._draw("")


def _line(record: Iteration) -> str:
    return (
        f"{record.seconds:.0f} s, step {record.nit}: f {record.fun:.8g}, "
        f"violation {record.constr_violation:.1e}, optimality {record.optimality:.1e}"
    )
