"""The expressions of an `.nl` file, as one list of tokens in prefix order."""

from dataclasses import dataclass

import numpy as np

from trsqp_ampl._arrays import Array, Terms, ranges
from trsqp_ampl._header import Header
from trsqp_ampl._operators import (
    ARITIES,
    DEFINITION,
    NUMBER,
    OUTPUT,
    REFERENCE,
    SQUARE,
    VARIABLE,
    refusal,
)
from trsqp_ampl._segments import HAS_EXPRESSION, NOT_A_HEAD, Segments, whole


@dataclass(frozen=True)
class Trees:
    """Each begins with a root that has one operand: an `OUTPUT`, or a variable's `DEFINITION`.

    Attributes:
        codes, arities: Of each token.
        numbers: The value of a `NUMBER`.
        indices: Of a `VARIABLE` or an `OUTPUT`; of the definition's token, for a `REFERENCE`.
        linear: The linear parts, which add variables to roots. A defined variable goes by its
            token plus the number of variables.
        outputs: Their number. The objective is the first, and the rows follow.
    """

    codes: Array
    arities: Array
    numbers: Array
    indices: Array
    linear: Terms
    variables: int
    outputs: int


def read_trees(segments: Segments, header: Header) -> Trees:
    """The objectives after the first are left out."""
    n, (rows, row_numbers) = header.variables, segments.numbered("C", header.rows)
    objectives, objective_numbers = segments.numbered("O", header.objectives)
    definitions, defined = segments.numbered("V", header.defined, first=n)
    is_kept = HAS_EXPRESSION[segments.letters]
    is_kept[objectives[objective_numbers > 0]] = False
    kept = is_kept.nonzero()[0]
    lines, codes, arities, numbers = _tokens(segments, kept)
    roots = np.zeros(is_kept.size, np.intp)
    roots[kept] = (codes == OUTPUT).nonzero()[0]
    _require_whole(segments, lines, codes, arities)
    if rows.size < header.rows or objectives.size < header.objectives:
        raise EOFError("a constraint" if rows.size < header.rows else "an objective")

    indices = whole(numbers)
    indices[roots[rows]] = row_numbers + 1  # the first objective has its 0 already
    output_roots = np.zeros(1 + header.rows, np.intp)
    output_roots[indices[roots[rows]]] = roots[rows]
    output_roots[:1][: objectives.size] = roots[objectives[objective_numbers == 0]]
    linear = _linear_parts(segments, header, output_roots)
    codes[roots[definitions]] = DEFINITION
    if definitions.size:
        owners = roots[definitions].repeat(segments.tables[definitions])
        linear = linear.joined(Terms(owners, *segments.pairs(definitions, n + header.defined)))

    references = ((codes == VARIABLE) & (indices >= n)).nonzero()[0]
    definers = np.full(header.defined + 1, codes.size)
    definers[defined] = roots[definitions]
    codes[references] = REFERENCE
    indices[references] = definers[np.minimum(indices[references] - n, header.defined)]
    own_roots = roots[kept][roots[kept].searchsorted(references) - 1]
    complaint = "the variable {} is not defined"
    segments.lines.require(indices[references] < own_roots, lines[references], complaint)
    if (is_defined := linear.source >= n).any():
        sources, targets = definers[linear.source[is_defined] - n], linear.target[is_defined]
        complaint = "the linear part of {} has a variable that is not defined"
        segments.lines.require(sources < targets, lines[targets], complaint)
        linear.source[is_defined] = n + sources
    return Trees(codes, arities, numbers, indices, linear, n, 1 + header.rows)


def _tokens(segments: Segments, kept: Array) -> tuple[Array, Array, Array, Array]:
    """Their lines, codes, arities and numbers. The segments' heads become roots."""
    source, heads, tables = segments.lines, segments.heads[kept], segments.tables[kept]
    sizes = segments.lengths[kept] - tables + 1
    lines, roots = ranges(heads + tables, sizes), sizes.cumsum() - sizes
    lines[roots] = heads
    letters, numbers = source.letters[lines], source.field(lines)
    counts, is_operator = whole(numbers), letters == ord("o")
    codes = np.where(is_operator, np.minimum(counts, SQUARE - 1), NUMBER)
    codes[letters == ord("v")], codes[roots] = VARIABLE, OUTPUT
    is_number = (codes == NUMBER) & (letters > 0)
    is_term = (source.counts[lines] == 1) & np.where(
        is_number, numbers == numbers, counts == numbers
    )
    is_term[roots] = True
    source.require(is_term, lines, "{} is not an operator, a variable or a number")
    arities = ARITIES[codes]
    if arities.min(initial=0) < 0:
        raise source.error(lines[arities.argmin()], refusal(numbers[arities.argmin()]))
    lists = (is_operator & (arities == 0)).nonzero()[0]
    if lists.size and lines[lists[-1]] == source.letters.size - 1:
        raise EOFError
    after = np.minimum(lists + 1, lines.size - 1)
    is_length = (letters[after] == 0) & (counts[after] > 0)
    source.require(is_length, lines[lists] + 1, "{} stands where the length of a list should")
    arities[lists], is_token = counts[after], letters > 0
    is_token[after] = True
    source.require(is_token, lines, "{} stands where an operand should")
    is_token[after] = False
    return lines[is_token], codes[is_token], arities[is_token], numbers[is_token]


def _require_whole(segments: Segments, lines: Array, codes: Array, arities: Array) -> None:
    is_root, source = codes == OUTPUT, segments.lines
    change = arities - ~is_root
    awaited = change.cumsum() - change  # operands, before each token
    if not (is_due := is_root == (awaited == 0)).all():
        place = is_due.argmin()
        complaint = "an operand is missing before {}" if is_root[place] else NOT_A_HEAD
        raise source.error(lines[place], complaint)
    if change.sum():
        if lines[-1] >= segments.heads[-1]:
            raise EOFError
        raise source.error(lines[-1], "an operand is missing after {}")


def _linear_parts(segments: Segments, header: Header, roots: Array) -> Terms:
    rows, row_numbers = segments.numbered("J", header.rows)
    objectives, objective_numbers = segments.numbered("G", header.objectives)
    if segments.tables[rows].sum() < header.jacobian_entries:
        raise EOFError("a part of the Jacobian")
    if segments.tables[objectives].sum() < header.gradient_entries:
        raise EOFError("a part of the gradient")
    first = objective_numbers == 0
    parts = np.concatenate([objectives[first], rows])
    owners = roots[np.concatenate([objective_numbers[first], row_numbers + 1])]
    return Terms(owners.repeat(segments.tables[parts]), *segments.pairs(parts, header.variables))
