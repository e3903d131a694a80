"""The values of options, which may come as text from a command line or a file."""

import math
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

TRUE, FALSE = ("yes", "true", "on", "1", "1.0"), ("no", "false", "off", "0", "0.0")


def read_flag(name: str, value: Any) -> bool:
    """A truth value, or a word for one such as "no"."""
    if (word := str(value).lower()) not in TRUE + FALSE:
        raise ValueError(f"{name}={value!r} must be yes or no")
    return word in TRUE


def read_word(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if (word := str(value).lower()) not in choices:
        raise ValueError(f"{name}={value!r} must be {' or '.join(map(repr, choices))}")
    return word


def read_number(
    name: str, value: Any, wanted: str = "a number", holds: Callable[[float], bool] | None = None
) -> float:
    try:
        # IPOPT takes Fortran's 1d-8 too.
        number = float(value.lower().replace("d", "e") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number) or not (holds is None or holds(number)):
        raise ValueError(f"{name}={value!r} must be {wanted}")
    return number


def read_positive(name: str, value: Any) -> float:
    return read_number(name, value, "a positive number", lambda number: number > 0)


def read_count(name: str, value: Any) -> int:
    """It may be written as 1e4."""
    wanted = "a whole number, 0 or more"
    return int(read_number(name, value, wanted, lambda number: number >= 0 and number.is_integer()))


def read_file(path: Path) -> dict[str, str]:
    """IPOPT's options file has names and values between blanks. A name's first value counts."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    reader = shlex.shlex(text, posix=True)
    reader.whitespace_split, reader.quotes, reader.escape = True, '"', ""
    try:
        words = list(reader)
    except ValueError:
        raise ValueError(f"the options file {path} has a quote that is not closed") from None
    if len(words) % 2:
        raise ValueError(f"the options file {path} must hold pairs of a name and a value")
    return dict(reversed(list(zip(words[::2], words[1::2], strict=True))))
