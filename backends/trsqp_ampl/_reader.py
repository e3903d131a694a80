"""An `.nl` file as a CasADi model.

CasADi's own reader takes a file that is cut short for a smaller model, adds several objectives
together, hides the sense, and refuses comments, suffixes and conditionals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from trsqp_ampl._expressions import read_expression
from trsqp_ampl._tokens import Header, Tokens, split

REAL_SUFFIX = 4  # a bit of a suffix's kind
# Other suffixes are hints. Without these the model would be another.
SOS_SUFFIXES = ("sos", "sosno")


@dataclass(frozen=True)
class Model:
    """Of several objectives it has the first, as AMPL's solvers do."""

    header: Header
    nlp: dict[str, ca.SX]  # to be minimised
    sense: int  # −1 if the file maximises
    start: np.ndarray
    bounds: np.ndarray  # lower and upper, 2 × variables
    limits: np.ndarray  # the same for the rows
    duals: np.ndarray  # guesses, as changes of the objective for a unit change of a limit
    bound_duals: np.ndarray


def read(path: Path) -> Model:
    """Raises `ValueError`, with the file's name and the place, unless all of it is understood."""
    reader = None
    try:
        reader = Reader(*split(path.read_bytes()))
        reader.read_segments()
        return reader.model()
    except EOFError as error:
        missing = f": {error} is missing" if error.args else ""
        raise ValueError(f"{path} is cut short{missing}. Write it again.") from None
    except ValueError as error:
        place = f", {reader.tokens.place()}" if reader else ""
        raise ValueError(f"{path}{place}: {error}") from None


class Reader:
    def __init__(self, header: Header, tokens: Tokens) -> None:
        self.header, self.tokens = header, tokens
        n, m = header.variables, header.rows
        if n == 0:
            raise ValueError("the model has no variables")
        self._x = ca.SX.sym("x", n)
        self._variables: dict[int, Any] = dict(enumerate(self._x.elements()))
        self._rows: dict[int, ca.SX] = {}
        self._objectives: dict[int, tuple[int, ca.SX]] = {}
        self._limits: dict[str, np.ndarray] = {} if m else {"r": np.empty((2, 0))}
        self._linear: dict[str, list[tuple[int, int, float]]] = {"J": [], "G": []}
        self._start, self._duals, self._bound_duals = np.zeros(n), np.zeros(m), np.zeros(n)

    def read_segments(self) -> None:
        header, tokens = self.header, self.tokens
        segments: dict[str, Callable[[], None]] = {
            "S": self._suffix,
            "V": self._defined_variable,
            "C": self._row,
            "O": self._objective,
            "d": lambda: self._guesses(self._duals),
            "x": lambda: self._guesses(self._start),
            "r": lambda: self._ranges("r", header.rows),
            "b": lambda: self._ranges("b", header.variables),
            "k": self._column_counts,
            "J": lambda: self._linear_part("J", header.rows),
            "G": lambda: self._linear_part("G", header.objectives),
            "F": self._function,
        }
        while letter := tokens.letter():
            if letter == "L":
                raise ValueError("trsqp does not support logical constraints")
            if letter not in segments:
                raise ValueError(f"{letter!r} does not begin a segment")
            segments[letter]()

    def model(self) -> Model:
        header = self.header
        parts = {
            "a constraint": len(self._rows) == header.rows,
            "an objective": len(self._objectives) == header.objectives,
            "the list of the constraints' limits": "r" in self._limits,
            "the list of bounds": "b" in self._limits,
            "a part of the Jacobian": len(self._linear["J"]) >= header.jacobian_entries,
            "a part of the gradient": len(self._linear["G"]) >= header.gradient_entries,
        }
        if missing := [name for name, is_whole in parts.items() if not is_whole]:
            raise EOFError(missing[0])
        sense, f = self._objectives.get(0, (1, ca.SX(0)))
        f = f + self._product("G", max(header.objectives, 1))[0]
        g = ca.vertcat(ca.SX(0, 1), *(self._rows[i] for i in range(header.rows)))
        nlp = {"x": self._x, "f": sense * f, "g": g + self._product("J", header.rows)}
        bounds, limits = self._limits["b"], self._limits["r"]
        return Model(
            header, nlp, sense, self._start, bounds, limits, self._duals, self._bound_duals
        )

    def _product(self, segment: str, rows: int) -> ca.SX:
        i, j, entries = np.array(self._linear[segment]).reshape(-1, 3).T
        shape = rows, self.header.variables
        matrix = sparse.csc_matrix((entries, (i.astype(int), j.astype(int))), shape=shape)
        matrix.eliminate_zeros()  # they mark the variables of the nonlinear part
        return ca.mtimes(ca.DM(matrix), self._x)

    def _index(self, size: int) -> int:
        if not 0 <= (index := self.tokens.integer()) < size:
            raise ValueError(f"the index {index} is not among the {size} that the header counts")
        return index

    def _pairs(self, count: int, size: int) -> Iterator[tuple[int, float]]:
        return ((self._index(size), self.tokens.real()) for _ in range(count))

    def _variable(self, index: int) -> ca.SX:
        if index not in self._variables:
            raise ValueError(f"the variable v{index} is not defined")
        return self._variables[index]

    def _expression(self) -> ca.SX:
        return read_expression(self.tokens, self._variable)

    def _row(self) -> None:
        index = self._index(self.header.rows)
        self._rows[index] = self._expression()

    def _objective(self) -> None:
        index, sense = self._index(self.header.objectives), -1 if self.tokens.integer() else 1
        self._objectives[index] = sense, self._expression()

    def _defined_variable(self) -> None:
        size = self.header.variables + self.header.defined
        index, count, _ = self._index(size), self.tokens.integer(), self.tokens.integer()
        terms = [factor * self._variable(j) for j, factor in self._pairs(count, size)]
        self._variables[index] = sum(terms, self._expression())

    def _guesses(self, target: np.ndarray) -> None:
        for index, value in self._pairs(self.tokens.integer(), target.size):
            target[index] = value

    def _ranges(self, segment: str, count: int) -> None:
        self._limits[segment] = np.array([self._range() for _ in range(count)]).reshape(-1, 2).T

    def _range(self) -> tuple[float, float]:
        real = self.tokens.real
        match self.tokens.letter():
            case "0":
                return real(), real()
            case "1":
                return -np.inf, real()
            case "2":
                return real(), np.inf
            case "3":
                return -np.inf, np.inf
            case "4":
                return (value := real()), value
            case "5":
                raise ValueError("trsqp does not support complementarity; state it as a product")
            case "":
                raise EOFError
        raise ValueError("a kind of limit, 0 to 4, is expected")

    def _column_counts(self) -> None:
        for _ in range(self.tokens.integer()):
            self.tokens.integer()

    def _linear_part(self, segment: str, size: int) -> None:
        row, count = self._index(size), self.tokens.integer()
        self._linear[segment] += [
            (row, *pair) for pair in self._pairs(count, self.header.variables)
        ]

    def _suffix(self) -> None:
        tokens = self.tokens
        kind, count, name = tokens.integer(), tokens.integer(), tokens.word()
        if name in SOS_SUFFIXES:
            raise ValueError("trsqp does not support special ordered sets")
        value: Any = tokens.real if kind & REAL_SUFFIX else tokens.integer
        for _ in range(count):
            if name in ("ipopt_zL_in", "ipopt_zU_in"):
                self._bound_duals[self._index(self.header.variables)] += value()
            else:
                tokens.integer(), value()

    def _function(self) -> None:
        for _ in range(3):  # its number, its kind and its number of arguments
            self.tokens.integer()
        raise ValueError(f"trsqp does not support imported functions, such as {self.tokens.word()}")
