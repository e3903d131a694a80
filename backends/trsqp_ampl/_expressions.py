"""The expressions of an `.nl` file, which come in prefix order, as CasADi's SX."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce

import casadi as ca

from trsqp_ampl._tokens import Tokens

# Python's operators on SX search through overloads, and take ten times as long as these.
unary, binary = ca.SX.unary, ca.SX.binary

UNARY = {
    13: ca.OP_FLOOR, 14: ca.OP_CEIL, 15: ca.OP_FABS, 16: ca.OP_NEG, 34: ca.OP_NOT,
    37: ca.OP_TANH, 38: ca.OP_TAN, 39: ca.OP_SQRT, 40: ca.OP_SINH, 41: ca.OP_SIN,
    43: ca.OP_LOG, 44: ca.OP_EXP, 45: ca.OP_COSH, 46: ca.OP_COS, 47: ca.OP_ATANH,
    49: ca.OP_ATAN, 50: ca.OP_ASINH, 51: ca.OP_ASIN, 52: ca.OP_ACOSH, 53: ca.OP_ACOS,
}  # fmt: skip
BINARY = {
    0: ca.OP_ADD, 1: ca.OP_SUB, 2: ca.OP_MUL, 3: ca.OP_DIV, 4: ca.OP_FMOD, 5: ca.OP_POW,
    20: ca.OP_OR, 21: ca.OP_AND, 22: ca.OP_LT, 23: ca.OP_LE, 24: ca.OP_EQ, 30: ca.OP_NE,
    48: ca.OP_ATAN2,
}  # fmt: skip
LISTS = {11: ca.OP_FMIN, 12: ca.OP_FMAX, 54: ca.OP_ADD, 70: ca.OP_AND, 71: ca.OP_OR}
IF = 35
# Each code's number of operands, and its meaning.
OPERATORS: dict[int, tuple[int, Callable[..., ca.SX]]] = {
    **{code: (1, partial(unary, operation)) for code, operation in UNARY.items()},
    **{code: (2, partial(binary, operation)) for code, operation in BINARY.items()},
    6: (2, lambda a, b: ca.fmax(a - b, 0)),  # AMPL's "less"
    28: (2, lambda a, b: a >= b),
    29: (2, lambda a, b: a > b),
    42: (1, ca.log10),
    IF: (3, ca.if_else),
}
REFUSED = {
    55: "div", 56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof",
    64: "a piecewise-linear term", 74: "alldiff",
}  # fmt: skip


@dataclass(slots=True)
class Pending:
    """An operator that waits for its operands."""

    code: int
    arity: int
    apply: Callable[..., ca.SX]
    guard: ca.SX | None  # the condition under which it is evaluated at all
    operands: list[ca.SX] = field(default_factory=list)

    def next_guard(self) -> ca.SX | None:
        if self.code != IF or not self.operands:
            return self.guard
        condition = self.operands[0] if len(self.operands) == 1 else ca.logic_not(self.operands[0])
        return condition if self.guard is None else ca.logic_and(self.guard, condition)


def read_expression(tokens: Tokens, variable: Callable[[int], ca.SX]) -> ca.SX:
    """Without recursion: a long sum may be written as thousands of nested pairs."""
    stack: list[Pending] = []
    while True:
        letter, guard = tokens.letter(), stack[-1].next_guard() if stack else None
        if letter == "o":
            stack.append(_operator(tokens, guard))
            continue
        if letter == "v":
            value = variable(tokens.integer())
            if guard is not None:  # else a branch that is not taken leaks NaN into derivatives
                value = binary(ca.OP_IF_ELSE_ZERO, guard, value)
        else:
            value = ca.SX(_constant(letter, tokens))
        while stack:
            top = stack[-1]
            top.operands.append(value)
            if len(top.operands) < top.arity:
                break
            value = stack.pop().apply(*top.operands)
        else:
            return value


def _operator(tokens: Tokens, guard: ca.SX | None) -> Pending:
    code = tokens.integer()
    if code in OPERATORS:
        return Pending(code, *OPERATORS[code], guard)
    if code not in LISTS:
        raise ValueError(f"trsqp does not support {REFUSED.get(code, f'the operator o{code}')}")
    if (count := tokens.integer()) < 1:
        raise ValueError(f"a list has {count} operands")
    return Pending(code, count, lambda *all: reduce(partial(binary, LISTS[code]), all), guard)


def _constant(letter: str, tokens: Tokens) -> float:
    if not letter:
        raise EOFError
    readers = {"n": tokens.real, "l": tokens.integer, "s": tokens.short}
    if letter not in readers:
        raise ValueError(f"{letter!r} does not begin an expression")
    return float(readers[letter]())
