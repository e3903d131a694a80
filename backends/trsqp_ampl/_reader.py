"""Read an `.nl` file. The format is that of Gay (2005), "Writing .nl Files"."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trsqp_ampl._arrays import Array
from trsqp_ampl._binary import binary_lines
from trsqp_ampl._header import Header, split
from trsqp_ampl._lines import LineError, text_lines
from trsqp_ampl._segments import Segments
from trsqp_ampl._trees import Trees, read_trees

# Other suffixes are hints. Without these the model would be another.
SOS_SUFFIXES = {"sos", "sosno"}
VARIABLE_SUFFIXES = ("ipopt_zL_in", "ipopt_zU_in", "scaling_factor")
OWNERS = 4  # a suffix's kind, modulo this, is 0 if it belongs to the variables


@dataclass(frozen=True)
class Model:
    """Of several objectives it has the first, as AMPL's solvers do."""

    header: Header
    trees: Trees
    sense: int  # −1 if the file maximises
    start: Array
    bounds: Array  # lower and upper, 2 × variables
    limits: Array  # the same for the rows
    partners: Array  # the variable that each row complements, or −1
    duals: Array  # guesses, as changes of the objective for a unit change of a limit
    bound_duals: Array
    scaling_factors: Array  # of the variables; zero where none is given


def read(path: Path) -> Model:
    """Raises `ValueError`, with the file's name and the place, unless all of it is understood."""
    try:
        header, body = split(path.read_bytes())
        lines = binary_lines(body, header.byte_order) if header.byte_order else text_lines(body)
        return _model(header, Segments(lines, header))
    except EOFError as error:
        missing = f": {error} is missing" if error.args else ""
        raise ValueError(f"{path} is cut short{missing}. Write it again.") from None
    except ValueError as error:
        raise ValueError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None


def _model(header: Header, segments: Segments) -> Model:
    n, m = header.variables, header.rows
    suffixes = _suffixes(segments, n)
    trees = read_trees(segments, header)
    limits, partners = segments.limits("r", m, "the list of the constraints' limits")
    if partners.max(initial=-1) >= n:
        raise ValueError(f"a row complements variable {partners.max() + 1} of only {n}")
    if (paired := partners[partners >= 0]).size and (uses := np.bincount(paired)).max() > 1:
        raise ValueError(f"several rows complement variable {uses.argmax() + 1}")
    number, is_maximised, _ = segments.fields[:, segments.named("O")]
    return Model(
        header=header,
        trees=trees,
        sense=-1 if is_maximised[number == 0].any() else 1,
        start=segments.vector(segments.named("x"), n),
        bounds=segments.limits("b", n, "the list of bounds")[0],
        limits=limits,
        partners=partners,
        duals=segments.vector(segments.named("d"), m),
        bound_duals=suffixes["ipopt_zL_in"] + suffixes["ipopt_zU_in"],
        scaling_factors=suffixes["scaling_factor"],
    )


def _suffixes(segments: Segments, n: int) -> dict[str, Array]:
    found, names = segments.named("S"), segments.lines.suffixes
    if SOS_SUFFIXES.intersection(names):
        raise ValueError("trsqp does not support special ordered sets")
    if len(names) != found.size:
        raise ValueError("a suffix has no name")
    values = dict.fromkeys(VARIABLE_SUFFIXES, np.zeros(n))
    for i, name in enumerate(names):
        if name in values and segments.fields[0, found[i]] % OWNERS == 0:
            values[name] = segments.vector(found[i : i + 1], n)
    return values
