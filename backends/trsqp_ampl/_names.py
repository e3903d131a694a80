"""What messages call a model's variables and rows."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from trsqp_ampl._arrays import Array
from trsqp_ampl._header import as_utf8

Name = Callable[[int], str]
LISTED = 10  # names in one message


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
