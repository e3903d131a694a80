"""A binary `.nl` file as text, so that one check serves both forms."""

import struct
from collections.abc import Iterator
from typing import Any

from trsqp_ampl._header import Header
from trsqp_ampl._operators import LISTS, arity

# The fields after each letter, as `struct` writes them; "w" is a word after its length.
FIELDS = {
    "F": "iiiw", "S": "iiw", "V": "iii", "C": "i", "L": "i", "O": "ii", "d": "i", "x": "i",
    "r": "", "b": "", "k": "i", "J": "ii", "G": "ii",
    "o": "i", "v": "i", "n": "d", "l": "i", "s": "h",
    "0": "dd", "1": "d", "2": "d", "3": "", "4": "d", "5": "ii",
}  # fmt: skip
REAL_SUFFIX = 4  # a bit of a suffix's kind


def as_text(body: bytes, header: Header) -> str:
    return "".join(f"{line}\n" for line in _lines(_Fields(body, header.byte_order or "=")))


def _lines(fields: "_Fields") -> Iterator[str]:
    while not fields.is_spent():
        letter = fields.take("c").decode("latin-1")
        if letter not in FIELDS:
            raise ValueError(f"byte {fields.offset} after the header begins nothing that is known")
        head = [fields.take(code) for code in FIELDS[letter]]
        yield letter + " " * letter.isdigit() + " ".join(map(str, head))
        if letter == "F":  # it is refused by name, and its calls have fields of their own
            return
        count, codes = _table(letter, head)
        for _ in range(count):
            yield " ".join([str(fields.take(code)) for code in codes])


def _table(letter: str, head: list[Any]) -> tuple[int, str]:
    """How many lines without a letter follow, and their fields."""
    if letter == "o":
        if head[0] in LISTS:
            return 1, "i"
        arity(head[0])  # what follows an unsupported operator cannot be read
    if letter == "k":
        return head[0], "i"
    if letter in "dx":
        return head[0], "id"
    if letter == "S":
        return head[1], "id" if head[0] & REAL_SUFFIX else "ii"
    return (head[1], "id") if letter in "VJG" else (0, "")


class _Fields:
    def __init__(self, body: bytes, order: str) -> None:
        self._body, self._order, self.offset = body, order, 0

    def is_spent(self) -> bool:
        return self.offset == len(self._body)

    def take(self, code: str) -> Any:
        if code == "w":
            return self.take(f"{self.take('i')}s").decode("ascii", "replace")
        try:
            (value,) = struct.unpack_from(self._order + code, self._body, self.offset)
        except struct.error:
            raise EOFError from None
        self.offset += struct.calcsize(self._order + code)
        return value
