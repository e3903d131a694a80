"""What follows the header of an `.nl` file, as arrays. No Python code runs for each line."""

import re
from dataclasses import dataclass

import numpy as np

from trsqp_ampl._arrays import Array
from trsqp_ampl._header import HEADER_LINES

MOST_FIELDS = 3
SPACE, NEWLINE, FIRST_LETTER = b" \nA"
CHUNK = 1 << 18  # bytes that become Python objects at one time


class LineError(ValueError):
    """Its message begins with the number of a line."""


@dataclass(frozen=True)
class Lines:
    """Each line that is not blank has a letter or none, and then numbers.

    Attributes:
        letters: Their codes, or zero.
        starts, counts: Where each line's numbers lie. `MOST_FIELDS` can be read from any start.
        suffixes: The names in the lines that have the letter S.
        text: That of a text file, without comments.
    """

    letters: Array
    starts: Array
    counts: Array
    numbers: Array
    suffixes: list[str]
    text: bytes | None = None

    def field(self, lines: Array, place: int = 0) -> Array:
        return self.numbers[place:][self.starts[lines]]

    def require(self, holds: Array, lines: Array, complaint: str) -> None:
        if not holds.all():
            raise self.error(lines[holds.argmin()], complaint)

    def error(self, line: int, complaint: str) -> ValueError:
        """The complaint may quote the line, as {}."""
        if self.text is None:
            numbers = self.numbers[self.starts[line] :][: self.counts[line]]
            words = chr(self.letters[line]).strip("\0") + " ".join(f"{n:g}" for n in numbers)
            return ValueError(complaint.format(repr(words)))
        rows = enumerate(self.text.split(b"\n"), start=HEADER_LINES + 1)
        number, row = [(number, row) for number, row in rows if row.split()][line]
        quote = repr(" ".join(row.decode("ascii", "replace").split()))
        return LineError(f"line {number}: {complaint.format(quote)}")


def text_lines(body: bytes) -> Lines:
    """A word that is no number becomes NaN, which no segment accepts."""
    text = re.sub(rb"#.*", b"", body) if b"#" in body else body
    if text[text.rfind(b"\n") + 1 :].strip():  # its last number may have lost digits
        raise EOFError("the line break at its end")
    if b"F" in text and (found := re.search(rb"(?m)^F\d.*?(\S+)\s*$", text)):
        raise imported_function(found[1].decode("ascii", "replace"))
    numeric, suffixes = b"\n" + text, []
    if b"S" in text:
        head = re.compile(rb"(\n[ \t]*S[ \t]*\d+[ \t]+\d+)[ \t]+(\S+)")
        suffixes = [name.decode("ascii", "replace") for _, name in head.findall(numeric)]
        numeric = head.sub(rb"\1 0", numeric)
    codes = np.frombuffer(numeric, np.uint8).copy()
    is_blank = (codes == SPACE) | (codes - ord("\t") <= ord("\r") - ord("\t"))
    words = (is_blank[:-1] > is_blank[1:]).nonzero()[0] + 1
    firsts = words.searchsorted((codes == NEWLINE).nonzero()[0])
    counts = firsts[1:] - firsts[:-1]
    heads, counts = words[firsts[:-1][counts > 0]], counts[counts > 0]
    letters = codes[heads]
    has_letter = letters >= FIRST_LETTER
    letters *= has_letter
    counts -= has_letter & is_blank[heads + 1]
    codes[heads[has_letter]] = SPACE
    return Lines(letters, counts.cumsum() - counts, counts, _numbers(codes), suffixes, text)


def imported_function(name: str) -> ValueError:
    return ValueError(f"trsqp does not support imported functions: {name}")


def _numbers(codes: Array) -> Array:
    text, start, parts = codes.tobytes(), 0, []
    while start < len(text):
        end = text.find(b"\n", start + CHUNK) + 1 or len(text)
        words = text[start:end].split()
        try:
            parts.append(np.fromiter(map(float, words), float, len(words)))
        except ValueError:
            parts.append(np.fromiter(map(_number_or_nan, words), float, len(words)))
        start = end
    return np.concatenate([*parts, np.zeros(MOST_FIELDS)])


def _number_or_nan(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan
