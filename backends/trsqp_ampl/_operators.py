"""The operators of an `.nl` file, and a way round those that CasADi's reader lacks.

Such an operator's operands become further rows of the model, and its value a further variable.
Once CasADi has read the rows, the operator is applied to them and put in that variable's place.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce

import casadi as ca

Meaning = Callable[..., ca.SX]

UNARY = {13, 14, 15, 16, 34, *range(37, 48), *range(49, 54)}
BINARY = {*range(7), *range(20, 25), 28, 29, 30, 48}
LISTS = {11, 12, 54, 70, 71}  # the next line has the number of operands
IF = 35
REFUSED = {
    55: "div", 56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof",
    64: "a piecewise-linear term", 74: "alldiff",
}  # fmt: skip
DEEPEST = 1000  # CasADi's reader recurses, and overflows the stack at some tens of thousands


def _choice(condition: ca.SX, first: ca.SX, second: ca.SX) -> ca.SX:
    """The branch that is not taken is cut off from the variables, or its NaN reaches the slopes."""

    def guarded(guard: ca.SX, branch: ca.SX) -> ca.SX:
        x = ca.vertcat(ca.SX(0, 1), *ca.symvar(branch))
        return ca.substitute(branch, x, ca.if_else(guard, x, 0))

    return ca.if_else(condition, guarded(condition, first), guarded(condition == 0, second))


def _folded(operation: Meaning) -> Meaning:
    return lambda *operands: reduce(operation, operands)


LACKING: dict[int, Meaning] = {
    4: ca.fmod,
    6: lambda a, b: ca.fmax(a - b, 0),  # AMPL's "less"
    11: _folded(ca.fmin),
    12: _folded(ca.fmax),
    IF: _choice,
    47: ca.atanh,
    50: ca.asinh,
    52: ca.acosh,
    70: _folded(ca.logic_and),
    71: _folded(ca.logic_or),
}
ARITIES = dict.fromkeys(UNARY, 1) | dict.fromkeys(BINARY, 2) | {IF: 3}


def arity(code: int) -> int:
    if code not in ARITIES:
        raise ValueError(f"trsqp does not support {REFUSED.get(code, f'the operator o{code}')}")
    return ARITIES[code]


@dataclass(slots=True)
class _Open:
    """An operator that waits for operands."""

    missing: int
    meaning: Meaning | None  # None if CasADi reads it
    start: int  # of its lines
    rows: list[int] = field(default_factory=list)


class Detours:
    """`rows` has the text of each further row, and `steps` the making of each further variable."""

    def __init__(self, first_variable: int) -> None:
        self._first_variable = first_variable
        self.rows: list[str] = []
        self.steps: list[tuple[Meaning, list[int]]] = []

    def expression(self, lines: Iterator[str]) -> str:
        """Take one expression, which is in prefix order, and give it as CasADi can read it."""
        kept: list[str] = []
        stack: list[_Open] = []
        for line in lines:
            if line[0] == "o":
                self._open(int(line[1:]), lines, stack, kept)
                continue
            if not line[0].isalpha():
                raise ValueError(f"{line!r} stands where an operand should")
            kept.append(line)
            while stack and self._is_closed(stack[-1], kept):
                stack.pop()
            if not stack:
                return "\n".join(kept)
        raise EOFError

    def _open(self, code: int, lines: Iterator[str], stack: list[_Open], kept: list[str]) -> None:
        if len(stack) % DEEPEST == DEEPEST - 1:
            stack.append(_Open(1, lambda whole: whole, len(kept)))
        if code not in LISTS:
            count, head = arity(code), f"o{code}"
        elif not (length := next(lines, "")):
            raise EOFError
        elif length.isdigit() and int(length):
            count, head = int(length), f"o{code}\n{length}"
        else:
            raise ValueError(f"{length!r} stands where the length of a list should")
        stack.append(_Open(count, LACKING.get(code), len(kept)))
        if code not in LACKING:
            kept.append(head)

    def _is_closed(self, operator: _Open, kept: list[str]) -> bool:
        """Count the operand that has just ended."""
        operator.missing -= 1
        if operator.meaning is not None:
            operator.rows.append(len(self.rows))
            self.rows.append("\n".join(kept[operator.start :]))
            del kept[operator.start :]
            if not operator.missing:
                kept.append(f"v{self._first_variable + len(self.steps)}")
                self.steps.append((operator.meaning, operator.rows))
        return not operator.missing

    def resolved(self, expression: ca.SX, variables: ca.SX, rows: ca.SX) -> ca.SX:
        """Without the further `variables`. `rows` are the further rows, as CasADi read them."""
        values: dict[int, ca.SX] = {}

        def filled(part: ca.SX) -> ca.SX:
            used = [each for each in ca.symvar(part) if each.element_hash() in values]
            known = [values[each.element_hash()] for each in used]
            return ca.substitute(part, ca.vcat(used), ca.vcat(known)) if used else part

        for variable, (meaning, places) in zip(ca.symvar(variables), self.steps, strict=True):
            values[variable.element_hash()] = meaning(*filled(rows[places]).elements())
        return filled(expression) if self.steps else expression
