"""Read the point and the duals in any solver's `.sol` file."""

import re
import struct
from pathlib import Path

import numpy as np

from trsqp_ampl._arrays import Array
from trsqp_ampl._header import Header, as_utf8

HAS_TOLERANCE = 3  # as AMPL's second option. A number then follows the counts.


def read_sol(path: Path, header: Header) -> tuple[Array, Array | None]:
    """The values, and the constraints' duals if the file has them."""
    content = path.read_bytes()
    try:
        duals, x = _binary(content) if content[4:10] == b"binary" else _text(as_utf8(content))
    except (ValueError, IndexError, struct.error):
        raise ValueError(f"{path} is not a .sol file, or is cut short") from None
    if x.size != header.variables or duals.size not in (0, header.rows):
        raise ValueError(
            f"{path} has {x.size} values and {duals.size} duals, but the model has "
            f"{header.variables} variables and {header.rows} constraints"
        )
    if not np.isfinite(x).all():
        raise ValueError(f"{path} has a value that is not finite")
    return x, duals if duals.size and np.isfinite(duals).all() else None


def _text(content: bytes) -> tuple[Array, Array]:
    """A message, AMPL's options, four counts, the duals and the values, a number to a line."""
    _, rest = re.split(rb"(?m)^Options[ \t\r]*\n", content, maxsplit=1)
    words = rest[: rest.rfind(b"\n") + 1].split()  # a line with no end may have lost digits
    count = int(words[0])
    # The tolerance is counted as two options.
    has_tolerance = count >= 2 and int(words[2]) == HAS_TOLERANCE
    start = 1 + count - 2 * has_tolerance
    _, m, _, n = map(int, words[start : start + 4])
    numbers = np.array(words[start + 4 + has_tolerance :][: m + n], float)
    if min(m, n) < 0 or numbers.size < m + n:
        raise ValueError
    return numbers[:m], numbers[m:]


def _binary(content: bytes) -> tuple[Array, Array]:
    """The same parts, as records that stand between two copies of their length."""
    order, records, at = "<" if content[0] else ">", [], 0
    while at < len(content):
        (length,) = struct.unpack_from(f"{order}I", content, at)
        records.append(struct.unpack_from(f"{order}{length}sI", content, at + 4)[0])
        at += length + 8
    _, *parts = records[records.index(b"") + 1 :][:3]  # an empty record ends the message
    duals, x = (np.frombuffer(part, f"{order}f8").astype(float) for part in parts)
    return duals, x
