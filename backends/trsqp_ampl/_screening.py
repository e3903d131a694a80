"""Check an `.nl` file's segments, and pass on those that CasADi's reader gets right."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from trsqp_ampl._header import HEADER_LINES, Header
from trsqp_ampl._operators import Detours

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
INFINITY = re.compile(r"inf(?:inity)?", re.IGNORECASE)
PAIR = re.compile(rf"\d+ {NUMBER}")
LIMIT = re.compile(rf"0 {NUMBER} {NUMBER}|[124] {NUMBER}|3")
COUNT = re.compile(r"\d+")
TERM = re.compile(rf"[ov]?\d+|n{NUMBER}|[ls]-?\d+")
HEADS = {
    letter: re.compile(" ".join([r"(\d+)"] * count) + r" \S+" * (letter == "S"))
    for letters, count in (("rb", 0), ("Cdxk", 1), ("OJGS", 2), ("V", 3))
    for letter in letters
}
# Other suffixes are hints. Without these the model would be another.
SOS_SUFFIXES = ("sos", "sosno")
BOUND_DUALS = ("ipopt_zL_in", "ipopt_zU_in")


class Screening:
    """Raises `EOFError` if something is missing, and `ValueError` if something is wrong.

    Attributes:
        line: The number of the last line read.
        sense: −1 if the first objective is maximised, and else 1.
        bound_duals: The guesses in IPOPT's suffixes.
    """

    def __init__(self, header: Header, body: str) -> None:
        self._header, self._lines = header, self._cleaned(body)
        self.line, self.sense, self.bound_duals = HEADER_LINES, 1, np.zeros(header.variables)
        self.detours = Detours(header.variables + header.defined)
        self._kept: list[str] = []
        self._limits: dict[str, list[str]] = {} if header.rows else {"r": []}
        self._seen: dict[str, set[int]] = {letter: set() for letter in "VCOJG"}
        self._entries: Counter[str] = Counter()

    def text(self) -> str:
        """The whole file for CasADi. Defined variables count as variables, to hold their places."""
        for line in self._lines:
            self._segment(line)
        self._require_all()
        header, rows = self._header, self.detours.rows
        variables = header.defined + len(self.detours.steps)
        sizes = f"{header.variables + variables} {header.rows + len(rows)} 1 0 0"
        return "\n".join(
            [
                *("g", sizes, *["0 0 0 0 0"] * (HEADER_LINES - 2), *self._kept),
                *(f"C{i}\n{row}" for i, row in enumerate(rows, start=header.rows)),
                *("r", *self._limits["r"], *["3"] * len(rows)),
                *("b", *self._limits["b"], *["3"] * variables, ""),
            ]
        )

    def _cleaned(self, body: str) -> Iterator[str]:
        *lines, unended = re.sub(r"#.*", "", body).split("\n")
        for self.line, line in enumerate(lines, start=HEADER_LINES + 1):
            if words := line.split():
                yield " ".join(words)
        if unended.strip():  # its last number may have lost digits
            raise EOFError("the line break at its end")

    def _segment(self, line: str) -> None:
        header, letter = self._header, line[0]
        if letter == "F":
            raise ValueError(f"trsqp does not support imported functions: {line.split()[-1]}")
        if letter == "L":
            raise ValueError("trsqp does not support logical constraints")
        if letter not in HEADS or not (head := HEADS[letter].fullmatch(line[1:].lstrip())):
            raise ValueError(f"{line!r} does not begin a segment")
        fields: list[Any] = [letter, *map(int, head.groups())]
        match fields:
            case "V", index, count, _:
                self._kept += [line, *self._linear_terms(count), self._expression()]
                self._note("V", index - header.variables, header.defined)
            case "C", index:
                self._note("C", index, header.rows)
                self._kept += [line, self._expression()]
            case "O", index, is_maximised:
                self._note("O", index, header.objectives)
                expression = self._expression()
                if index == 0:  # CasADi would add the others to it
                    self.sense = -1 if is_maximised else 1
                    self._kept += [line, expression]
            case "J" | "G", index, count:
                self._linear_part(line, index, count)
            case "x" | "d", count:
                size = header.variables if letter == "x" else header.rows
                self._kept += [line, *self._pairs(count, size)]
            case ("r" | "b",):
                count = header.rows if letter == "r" else header.variables
                self._limits[letter] = list(self._table(count, LIMIT, "a limit"))
            case "k", count:
                list(self._table(count, COUNT, "a count"))
            case "S", _, count:
                self._suffix(line.split()[-1], count)

    def _linear_part(self, line: str, index: int, count: int) -> None:
        header, letter = self._header, line[0]
        if index not in self._seen["C" if letter == "J" else "O"]:  # CasADi would overwrite it
            raise ValueError(f"{line!r} does not follow the nonlinear part that it belongs to")
        self._note(letter, index, header.rows if letter == "J" else header.objectives)
        pairs = self._pairs(count, header.variables)
        self._entries[letter] += count
        if letter == "J" or index == 0:
            self._kept += [line, *pairs]

    def _suffix(self, name: str, count: int) -> None:
        if name in SOS_SUFFIXES:
            raise ValueError("trsqp does not support special ordered sets")
        if name not in BOUND_DUALS:
            list(self._table(count, PAIR, "an index and a number"))
            return
        for index, value in map(str.split, self._pairs(count, self._header.variables)):
            self.bound_duals[int(index)] += float(value)

    def _table(self, count: int, form: re.Pattern[str], name: str) -> Iterator[str]:
        for line in islice(self._lines, count):
            if not form.fullmatch(line):
                if form is LIMIT and line[0] == "5":
                    raise ValueError("trsqp does not support complementarity; state a product")
                if not (form is LIMIT and form.fullmatch(line := INFINITY.sub("1e308", line))):
                    raise ValueError(f"{line!r} is not {name}")
            count -= 1
            yield line
        if count:
            raise EOFError

    def _pairs(self, count: int, size: int) -> list[str]:
        pairs = []
        for line in self._table(count, PAIR, "an index and a number"):
            _require_index(int(line.partition(" ")[0]), size)
            pairs.append(line)
        return pairs

    def _linear_terms(self, count: int) -> Iterator[str]:
        for line in self._table(count, PAIR, "an index and a number"):
            self._require_variable(int(line.partition(" ")[0]))
            yield line

    def _expression(self) -> str:
        return self.detours.expression(map(self._term, self._lines))

    def _term(self, line: str) -> str:
        if not TERM.fullmatch(line):
            raise ValueError(f"{line!r} is not an operator, a variable or a finite number")
        if line[0] == "v":
            self._require_variable(int(line[1:]))
        return line

    def _require_variable(self, index: int) -> None:
        if (defined := index - self._header.variables) >= 0 and defined not in self._seen["V"]:
            raise ValueError(f"the variable v{index} is not defined")

    def _note(self, letter: str, index: int, size: int) -> None:
        _require_index(index, size)
        if index in self._seen[letter]:
            raise ValueError(f"the segment {letter}{index} comes twice")
        self._seen[letter].add(index)

    def _require_all(self) -> None:
        """CasADi takes a file that ends early for a smaller model."""
        header = self._header
        parts = {
            "a constraint": len(self._seen["C"]) == header.rows,
            "an objective": len(self._seen["O"]) == header.objectives,
            "the list of the constraints' limits": "r" in self._limits,
            "the list of bounds": "b" in self._limits,
            "a part of the Jacobian": self._entries["J"] >= header.jacobian_entries,
            "a part of the gradient": self._entries["G"] >= header.gradient_entries,
        }
        for name, is_whole in parts.items():
            if not is_whole:
                raise EOFError(name)


def _require_index(index: int, size: int) -> None:
    if not 0 <= index < size:
        raise ValueError(f"the index {index} is not among the {size} that the header counts")
