"""Sort the lines of an `.nl` file into its segments, and check them.

`EOFError` says that something is missing, and `ValueError` that something is wrong.
"""

import numpy as np

from trsqp_ampl._arrays import Array, ranges
from trsqp_ampl._header import Header
from trsqp_ampl._lines import MOST_FIELDS, Lines

# For each segment's letter: the numbers in its first line, and which of them counts its table.
HEADS = {
    "C": (1, None), "O": (2, None), "V": (3, 1), "J": (2, 1), "G": (2, 1), "S": (3, 1),
    "x": (1, 0), "d": (1, 0), "k": (1, 0), "r": (0, None), "b": (0, None),
}  # fmt: skip
TERM_LETTERS = "\0ovnls"
RANGE, UPPER, LOWER, FREE, EQUAL, COMPLEMENT = range(6)  # the kinds of limit
LIMIT_FIELDS = np.array([3, 2, 2, 1, 2, 3])
NOT_A_HEAD = "{} does not begin a segment"


def marks(letters: str) -> Array:
    """A table from a letter's code to whether it is one of these."""
    table = np.zeros(256, bool)
    table[list(letters.encode())] = True
    return table


IS_TERM, HAS_EXPRESSION = marks(TERM_LETTERS), marks("COV")
HEAD_FIELDS, COUNT_PLACE = np.full((2, 256), -1)
for _letter, (_fields, _place) in HEADS.items():
    HEAD_FIELDS[ord(_letter)], COUNT_PLACE[ord(_letter)] = _fields, -1 if _place is None else _place


class Segments:
    """A segment is a first line, a table, and for some letters an expression.

    Attributes:
        heads: The first line of each.
        letters, fields: What those lines hold.
        tables, lengths: The number of lines in each table, and of all lines after each head.
    """

    def __init__(self, lines: Lines, header: Header) -> None:
        self.lines = lines
        self.heads = heads = (~IS_TERM[lines.letters]).nonzero()[0]
        self.letters = letters = lines.letters[heads]
        if lines.letters.size and IS_TERM[lines.letters[0]]:
            raise lines.error(0, NOT_A_HEAD)
        lines.require(letters != ord("L"), heads, "trsqp does not support logical constraints")
        counts = lines.counts[heads]
        lines.require(counts == HEAD_FIELDS[letters], heads, NOT_A_HEAD)
        places = np.arange(MOST_FIELDS)[:, None]
        fields = np.where(places < counts, lines.numbers[lines.starts[heads] + places], 0)
        if not header.variables:  # this table has a line for each variable but one
            fields[:, letters == ord("k")] = 0
        self.fields = whole(fields)
        lines.require((self.fields == fields).all(axis=0), heads, NOT_A_HEAD)
        place = COUNT_PLACE[letters]
        self.tables = tables = self.fields[place, np.arange(heads.size)] * (place >= 0)
        tables[letters == ord("r")], tables[letters == ord("b")] = header.rows, header.variables
        self.lengths = np.concatenate([heads[1:], [lines.letters.size]]) - heads - 1
        spare, has_expression = self.lengths - tables, HAS_EXPRESSION[letters]
        if heads.size and spare[-1] < has_expression[-1]:
            raise EOFError
        lines.require(spare >= has_expression, heads, "the segment {} lacks lines")
        lines.require(has_expression | (spare == 0), heads + tables + 1, NOT_A_HEAD)

    def named(self, letter: str) -> Array:
        return (self.letters == ord(letter)).nonzero()[0]

    def numbered(self, letter: str, size: int, first: int = 0) -> tuple[Array, Array]:
        """The segments with this letter, and their numbers counted from `first`."""
        found = self.named(letter)
        numbers, heads = self.fields[0][found] - first, self.heads[found]
        if found.size:
            self.require_indices(numbers, heads, size)
            self.lines.require(np.bincount(numbers)[numbers] == 1, heads, "{} comes twice")
        return found, numbers

    def require_indices(self, indices: Array, lines: Array, size: int | Array) -> None:
        complaint = "the index in {} is beyond what the header counts"
        self.lines.require((indices >= 0) & (indices < size), lines, complaint)

    def pairs(self, segments: Array, size: int | Array) -> tuple[Array, Array]:
        """The indices and the numbers in these segments' tables."""
        lines, rows = self.lines, ranges(self.heads[segments] + 1, self.tables[segments])
        first, values = lines.field(rows), lines.field(rows, 1)
        indices = whole(first)
        is_pair = (lines.counts[rows] == 2) & (lines.letters[rows] == 0) & (indices == first)
        lines.require(is_pair & np.isfinite(values), rows, "{} is not an index and a number")
        self.require_indices(indices, rows, size)
        return indices, values

    def vector(self, segments: Array, size: int) -> Array:
        """Zero where the tables are silent."""
        vector = np.zeros(size)
        if segments.size:
            indices, values = self.pairs(segments, size)
            vector[indices] = values
        return vector

    def limits(self, letter: str, size: int, name: str) -> tuple[Array, Array]:
        """The lower and upper limits; and the variable that each row complements, or −1."""
        lines, found = self.lines, self.named(letter)
        if size and not found.size:
            raise EOFError(name)
        rows = np.arange(1, size + 1) + self.heads[found[-1:]] if size else found[:0]
        code, first, second = (lines.field(rows, place) for place in range(MOST_FIELDS))
        kinds = np.minimum(whole(code), COMPLEMENT if letter == "r" else EQUAL)
        is_range = kinds == RANGE
        lower = np.where(is_range | (kinds == LOWER) | (kinds == EQUAL), first, -np.inf)
        upper = np.where((kinds == UPPER) | (kinds == EQUAL), first, np.inf)
        limits = np.array([lower, np.where(is_range, second, upper)])
        is_limit = (kinds == code) & (lines.counts[rows] == LIMIT_FIELDS[kinds])
        is_limit &= (lines.letters[rows] == 0) & ~np.isnan(limits).any(axis=0)
        partners = np.full(size, -1)
        if (pairs := (kinds == COMPLEMENT).nonzero()[0]).size:
            partners[pairs], ends = whole(second[pairs]) - 1, whole(first[pairs]) & 3
            is_limit[pairs] &= (partners + 1 == second)[pairs] & (second[pairs] > 0)
            is_limit[pairs] &= ends == first[pairs]
            # The bits say which of its variable's bounds, lower and upper, the row complements.
            limits[:, pairs] = np.where([ends & 2, ends & 1], limits[:, pairs], 0)
        lines.require(is_limit, rows, "{} is not a limit")
        return limits, partners


def whole(numbers: Array) -> Array:
    """As indices. What is not a count, NaN included, comes out unequal to what went in."""
    return np.fmin(np.fmax(numbers, 0), 2.0**31).astype(np.intp)
