"""What messages call a model's variables and rows."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from trsqp import Result, Status
from trsqp_ampl._arrays import Array
from trsqp_ampl._header import as_utf8

Name = Callable[[int], str]
LISTED = 10  # names in one message
NEGLIGIBLE = 1e-4  # of the largest pull in a conflict; what is left of convergence is far less


class Names(Sequence[str]):
    """Each is made when it is asked for, since a large model's are slow to make."""

    def __init__(self, name: Name, count: int) -> None:
        self._name, self._places = name, range(count)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, place: Any) -> Any:
        found = self._places[place]
        return list(map(self._name, found)) if isinstance(found, range) else self._name(found)


def from_file(path: Path, generic: str) -> Name:
    """Without the file, AMPL's generic names. They count from 1."""

    @cache
    def lines() -> list[str]:
        content = path.read_bytes() if path.is_file() else b""
        return as_utf8(content).decode(errors="replace").splitlines()

    return lambda i: lines()[i] if i < len(lines()) else f"{generic}[{i + 1}]"


def listing(places: Array, describe: Name) -> str:
    more = f" and {len(places) - LISTED} more" if len(places) > LISTED else ""
    return ", ".join(map(describe, places[:LISTED].tolist())) + more


def named_message(result: Result, problem: Any) -> str:
    (variables, rows), text = problem.names, result.message
    text = re.sub(r"\b(Constraint|Row) (\d+)", lambda m: f"{m[1]} {rows[int(m[2])]}", text)
    text = re.sub(r"\bEntry (\d+)", lambda m: f"Entry {variables[int(m[1])]}", text)
    if result.status is not Status.INFEASIBLE:
        return text
    x, values = result.x, result.constraints
    excess = values - np.clip(values, *problem.constraint_bounds)
    jacobian = problem.jacobian(x)
    sizes = abs(jacobian)
    pulls = abs(excess) * sizes.sum(axis=1)
    matters = (pulls > NEGLIGIBLE * pulls.max()) | (abs(excess) > NEGLIGIBLE * abs(excess).max())
    worst = np.flatnonzero(matters)[np.argsort(-abs(excess[matters]), kind="stable")]
    text += " In conflict: " + listing(worst, lambda i: f"{rows[i]} (off by {abs(excess[i]):.3g})")
    push = -(jacobian.T @ (excess * matters))
    limit = np.where(push > 0, problem.bounds[1], problem.bounds[0])
    is_unbalanced = abs(push) > NEGLIGIBLE * (sizes.T @ abs(excess))
    held = np.flatnonzero(is_unbalanced & np.isclose(x, limit, rtol=1e-6, atol=1e-12))
    if held.size:
        text += "; with the bounds " + listing(
            held, lambda j: f"{variables[j]} {'<=' if push[j] > 0 else '>='} {limit[j]:.6g}"
        )
    return text + "."
