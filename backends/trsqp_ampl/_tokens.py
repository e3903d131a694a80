"""The header of an `.nl` file, and the letters and numbers that follow it as text or in binary.

The format is that of Gay (2005), "Writing .nl Files".
"""

import codecs
import re
import struct
from dataclasses import dataclass
from typing import Any, Protocol

HEADER_LINES = 10
FEWEST_NUMBERS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on each line after the first; writers add to them
BIG_ENDIAN = 2  # in the header's field for the kind of arithmetic
COMMENT = re.compile(rb"#[^\n]*")


@dataclass(frozen=True)
class Header:
    options: list[str]  # AMPL's own, which the .sol file repeats
    variables: int
    rows: int
    objectives: int
    defined: int  # named subexpressions, numbered after the variables
    jacobian_entries: int
    gradient_entries: int
    integers: list[int]


class Tokens(Protocol):
    """Each method raises `EOFError` at the end, and `ValueError` at anything else than asked."""

    def letter(self) -> str:
        """Or "" at the end."""

    def integer(self) -> int: ...

    def short(self) -> int: ...

    def real(self) -> float: ...

    def word(self) -> str: ...

    def place(self) -> str:
        """Where the last token stands."""


def as_utf8(content: bytes) -> bytes:
    """Undo what a Windows editor or shell may have done to a text file."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def split(content: bytes) -> tuple[Header, Tokens]:
    content = as_utf8(content)
    if not re.match(rb"[gb][\d\s]", content):
        raise ValueError("it is not an .nl file" if content else "it is empty")
    *lines, body = content.split(b"\n", HEADER_LINES)
    if len(lines) < HEADER_LINES:
        raise EOFError
    first, *others = (COMMENT.sub(b"", line).decode("ascii", "replace").split() for line in lines)
    counts = []
    for number, (words, fewest) in enumerate(zip(others, FEWEST_NUMBERS, strict=True), start=2):
        if len(words) < fewest or not all(word.isdigit() for word in words):
            raise ValueError(f"line {number} must hold {fewest} or more counts")
        counts.append([*map(int, words), 0, 0, 0])
    sizes, _, _, nonlinear, arithmetic, discrete, entries, _, defined = counts
    if max(*sizes[:3], *defined) > len(body):  # each takes a byte at least, so allocate nothing
        raise EOFError
    header = Header(
        options=" ".join(first)[1:].split(),
        variables=sizes[0],
        rows=sizes[1],
        objectives=sizes[2],
        defined=sum(defined),
        jacobian_entries=entries[0],
        gradient_entries=entries[1],
        integers=_integers(sizes[0], nonlinear, discrete),
    )
    if content.startswith(b"g"):
        return header, Text(body)
    return header, Binary(body, ">" if arithmetic[2] == BIG_ENDIAN else "<")


def _integers(variables: int, nonlinear: list[int], discrete: list[int]) -> list[int]:
    """Variables are grouped by where they appear nonlinearly. Integers end each group."""
    in_rows, in_objectives, in_both = nonlinear[:3]
    binary, integer, *nonlinear_integers = discrete[:5]
    ends, counts = (
        (in_both, in_rows, in_objectives, variables),
        (*nonlinear_integers, binary + integer),
    )
    if not all(count <= end <= variables for end, count in zip(ends, counts, strict=True)):
        raise ValueError("the header's counts of variables contradict each other")
    return [i for end, count in zip(ends, counts, strict=True) for i in range(end - count, end)]


class Text:
    def __init__(self, body: bytes) -> None:
        self._body = COMMENT.sub(b"", body)
        if self._body.rpartition(b"\n")[2].strip():  # its last number may have lost digits
            raise ValueError("its last line has no end, so it seems to be cut short")
        self._words = self._body.decode("ascii", "replace").split()[::-1]
        self._count = len(self._words)

    def letter(self) -> str:
        if not self._words:
            return ""
        word = self._words.pop()
        if len(word) > 1:
            self._words.append(word[1:])
        return word[0]

    def word(self) -> str:
        if not self._words:
            raise EOFError
        return self._words.pop()

    def integer(self) -> int:
        return self._number(int, "an integer")

    short = integer

    def real(self) -> float:
        return self._number(float, "a number")

    def _number(self, kind: type, name: str) -> Any:
        word = self.word()
        try:
            return kind(word)
        except ValueError:
            raise ValueError(f"{word!r} is not {name}") from None

    def place(self) -> str:
        left, number = self._count - len(self._words), HEADER_LINES
        for line in self._body.split(b"\n"):
            left, number = left - len(line.split()), number + 1
            if left <= 0:
                break
        return f"line {number}"


class Binary:
    def __init__(self, body: bytes, order: str) -> None:
        self._body, self._order, self._offset = body, order, 0

    def letter(self) -> str:
        return chr(self._take("B")) if self._offset < len(self._body) else ""

    def integer(self) -> int:
        return self._take("i")

    def short(self) -> int:
        return self._take("h")

    def real(self) -> float:
        return self._take("d")

    def word(self) -> str:
        return self._take(f"{self.integer()}s").decode("ascii", "replace")

    def _take(self, code: str) -> Any:
        try:
            (value,) = struct.unpack_from(self._order + code, self._body, self._offset)
        except struct.error:
            raise EOFError from None
        self._offset += struct.calcsize(self._order + code)
        return value

    def place(self) -> str:
        return f"byte {self._offset} after the header"
