"""An `.nl` file as a CasADi model. CasADi reads it, once it has been screened."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from trsqp_ampl._binary import as_text
from trsqp_ampl._header import Header, split
from trsqp_ampl._screening import Screening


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
    screening = None
    try:
        header, body = split(path.read_bytes())
        text = as_text(body, header) if header.byte_order else body.decode("ascii", "replace")
        screening = Screening(header, text)
        screened = screening.text()
    except EOFError as error:
        missing = f": {error} is missing" if error.args else ""
        raise ValueError(f"{path} is cut short{missing}. Write it again.") from None
    except ValueError as error:
        place = f", line {screening.line}" if screening and not header.byte_order else ""
        raise ValueError(f"{path}{place}: {error}") from None
    builder = ca.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.nl")
        copy.write_text(screened, encoding="ascii")
        try:
            builder.import_nl(str(copy))
        except RuntimeError as error:
            reason = str(error).splitlines()[-1]
            raise ValueError(f"{path}: CasADi cannot read it: {reason}") from None
    return _model(header, screening, builder)


def _model(header: Header, screening: Screening, builder: ca.NlpBuilder) -> Model:
    n, m = header.variables, header.rows
    # The reader makes an MX node of every scalar, and SX evaluates those far faster.
    outputs = [builder.f if header.objectives else ca.MX(0), ca.vertcat(ca.MX(0, 1), *builder.g)]
    function = ca.Function("nl", [ca.vcat(builder.x)], outputs)
    x = ca.SX.sym("x", function.size1_in(0))
    both = ca.vcat(function.call([x], True, False))
    both = screening.detours.resolved(both[: 1 + m], x[n + header.defined :, :], both[1 + m :, :])
    return Model(
        header=header,
        nlp={"x": x[:n], "f": both[0], "g": both[1:, :]},
        sense=screening.sense,
        start=np.array(builder.x_init[:n]),
        bounds=np.array([builder.x_lb[:n], builder.x_ub[:n]]),
        limits=np.array([builder.g_lb[:m], builder.g_ub[:m]]),
        duals=np.array(builder.lambda_init[:m]),
        bound_duals=screening.bound_duals,
    )
