"""Judge a `.sol` file with none of trsqp's code. POUNCE reads text models, and CasADi binary ones.

The violation of a row or bound is relative to the largest of 1, its value and its terms. The
first-order error uses the file's own duals: each variable and row must have a small relative
imbalance or multiplier, or else be that near to the limit which explains it.
"""

import struct
from typing import NamedTuple

import numpy as np
from scipy import sparse

FEASIBLE, STATIONARY = 1e-6, 1e-3
WRONG = 100  # tolerances, from which a success is false and not merely inexact
NO_LIMIT = 1e19
CLAIMS = {0: "success", 2: "infeasible", 3: "unbounded"}  # by the hundreds of AMPL's code


class Answer(NamedTuple):
    code: int
    x: np.ndarray
    duals: np.ndarray


class Point(NamedTuple):
    """Of the objective to be minimised. The variables come before the rows in the last three."""

    objective: float
    gradient: np.ndarray
    jacobian: sparse.sparray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def read_answer(path):
    content = path.read_bytes()
    if content[4:10] == b"binary":
        records = list(_records(content))
        duals, x, outcome = records[records.index(b"") + 2 :][:3]
        return Answer(struct.unpack("=2i", outcome)[1], np.frombuffer(x), np.frombuffer(duals))
    numbers, outcome = content.split(b"\nOptions\n")[1].split(b"objno")
    numbers = np.array(numbers.split(), float)
    _, m, _, n = numbers[int(numbers[0]) + 1 :][:4].astype(int)
    duals, x = np.split(numbers[numbers.size - m - n :], [m])
    return Answer(int(outcome.split()[1]), x, duals)


def _records(content):
    """Fortran's unformatted records: each has its length before and after it."""
    while content:
        (length,) = struct.unpack_from("=i", content)
        yield content[4 : 4 + length]
        content = content[8 + length :]


def evaluator(path):
    """A function from x to a `Point`."""
    return (_by_casadi if path.read_bytes().startswith(b"b") else _by_pounce)(path)


def _by_pounce(path):
    import pounce

    model = pounce.parse_nl_text(path.read_text())
    pattern = tuple(np.asarray(part, int) for part in model.jacobian_structure())
    return lambda x: Point(
        model.objective(x),
        np.asarray(model.gradient(x)),
        sparse.csr_array((model.jacobian(x), pattern), (model.m, model.n)),
        np.r_[x, model.constraints(x)],
        np.r_[model.x_l, model.g_l],
        np.r_[model.x_u, model.g_u],
    )


def _by_casadi(path):
    import casadi as ca

    model = ca.NlpBuilder()
    model.import_nl(str(path))
    stated = ca.Function("f", [ca.vcat(model.x)], [model.f, ca.vcat([ca.MX(0, 1), *model.g])])
    f, g = stated(variables := ca.SX.sym("x", len(model.x)))
    outputs = [f, ca.gradient(f, variables), ca.jacobian(g, variables), ca.vertcat(variables, g)]
    function = ca.Function("point", [variables], outputs)

    def point(x):
        objective, gradient, jacobian, values = function(x)
        limits = np.r_[model.x_lb, model.g_lb], np.r_[model.x_ub, model.g_ub]
        gradient, values = gradient.full().ravel(), values.full().ravel()
        return Point(
            float(objective), gradient, sparse.csr_array(jacobian.sparse()), values, *limits
        )

    return point


def judged(answer, evaluate):
    """The verdict, the objective to be minimised, the violation and the first-order error."""
    claim = CLAIMS.get(answer.code // 100, "failed")
    if not answer.x.size or not np.isfinite(answer.x).all():
        return "false success" if claim == "success" else claim, np.nan, np.inf, np.inf
    point = evaluate(answer.x)
    above, below = _distances(point, answer.x)
    violation = np.nan_to_num(-np.minimum(above, below), nan=np.inf).max(initial=0)
    # The duals' sign depends on the sense, and any multipliers that pass are a proof.
    error = min(_first_order_error(point, sign * answer.duals, above, below) for sign in (1, -1))
    if claim == "success":
        worst = max(violation / FEASIBLE, error / STATIONARY)
        claim = "solved" if worst <= 1 else "inexact" if worst <= WRONG else "false success"
    return claim, point.objective, violation, error


def _distances(point, x):
    """From the lower and from the upper limits, relative to the sizes."""
    sizes = np.fmax(np.r_[x * 0, abs(point.jacobian) @ abs(x)], np.maximum(1, abs(point.values)))
    above = np.where(point.lower > -NO_LIMIT, point.values - point.lower, np.inf)
    below = np.where(point.upper < NO_LIMIT, point.upper - point.values, np.inf)
    return above / sizes, below / sizes


def _first_order_error(point, duals, above, below):
    sizes = 1 + abs(point.gradient) + abs(point.jacobian).T @ abs(duals)
    imbalances = (point.gradient - point.jacobian.T @ duals) / sizes
    pushes = np.r_[imbalances, duals * (abs(point.jacobian) @ (1 / sizes))]
    errors = np.minimum(abs(pushes), np.where(pushes > 0, above, below))
    return np.nan_to_num(errors, nan=np.inf).max(initial=0)
