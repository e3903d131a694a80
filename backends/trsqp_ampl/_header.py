"""The ten lines that open an `.nl` file."""

import codecs
import re
from dataclasses import dataclass

HEADER_LINES = 10
FEWEST_NUMBERS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on each line after the first; writers add to them
BIG_ENDIAN = 2  # in the field for the kind of arithmetic


@dataclass(frozen=True)
class Header:
    options: list[str]  # AMPL's own, which the .sol file repeats
    byte_order: str | None  # as `struct` writes it; None for a text file
    variables: int
    rows: int
    objectives: int
    defined: int  # named subexpressions, numbered after the variables
    jacobian_entries: int
    gradient_entries: int
    integers: list[int]


def as_utf8(content: bytes) -> bytes:
    """Undo what a Windows editor or shell may have done to a text file."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def split(content: bytes) -> tuple[Header, bytes]:
    """The header and the rest. Raises `EOFError` if the file is too short for its header."""
    content = as_utf8(content).lstrip()
    if not re.match(rb"[gb][\d\s]", content):
        raise ValueError("it is not an .nl file" if content else "it is empty")
    *lines, body = content.split(b"\n", HEADER_LINES)
    if len(lines) < HEADER_LINES:
        raise EOFError
    first, *others = (line.partition(b"#")[0].decode("ascii", "replace").split() for line in lines)
    counts = []
    for number, (words, fewest) in enumerate(zip(others, FEWEST_NUMBERS, strict=True), start=2):
        if len(words) < fewest or not all(word.isdigit() for word in words):
            raise ValueError(f"line {number} must hold {fewest} or more counts")
        counts.append([*map(int, words), 0, 0, 0])
    sizes, _, _, nonlinear, arithmetic, discrete, entries, _, defined = counts
    if max(*sizes[:3], *defined) > len(body):  # each takes a byte at least, so allocate nothing
        raise EOFError
    order = ">" if arithmetic[2] == BIG_ENDIAN else "<"
    header = Header(
        options=" ".join(first)[1:].split(),
        byte_order=order if content.startswith(b"b") else None,
        variables=sizes[0],
        rows=sizes[1],
        objectives=sizes[2],
        defined=sum(defined),
        jacobian_entries=entries[0],
        gradient_entries=entries[1],
        integers=_integers(sizes[0], nonlinear, discrete),
    )
    return header, body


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
