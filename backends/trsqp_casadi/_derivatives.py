"""The functions that a solve needs, derived once from a model's expressions."""

import copy
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from trsqp_casadi._linearity import linear_rows
from trsqp_casadi._model import Expressions
from trsqp_casadi._options import Settings

Expression = Any  # SX or MX
LONG_ROW = 50  # entries of a Hessian


class Pattern:
    """Where the entries of a CSR matrix lie."""

    def __init__(self, transpose: ca.Sparsity) -> None:
        """CasADi stores columns, so the entries of a transpose come in the order of CSR."""
        indptr, indices = (np.array(part, np.int32) for part in transpose.get_ccs())
        parts = np.zeros(indices.size), indices, indptr
        self._blank = sparse.csr_array(parts, shape=transpose.shape[::-1])
        self._blank.has_canonical_format = True

    def around(self, entries: np.ndarray) -> sparse.csr_array:
        """It shares the memory that CasADi writes to, so one matrix serves every point."""
        matrix = copy.copy(self._blank)  # the constructor's checks would show in a short solve
        matrix.data = entries
        return matrix


class Derivatives:
    """Outputs that are needed together share a function, and so their common subexpressions."""

    def __init__(self, model: Expressions, settings: Settings) -> None:
        (x, p, f, g), given = model, settings.given_derivatives
        n, m = x.numel(), g.numel()
        y = type(x).sym("lam_g", m)
        lagrangian = f + ca.dot(y, g)

        def function(name: str, inputs: list[Expression], *outputs: Expression) -> ca.Function:
            return ca.Function(name, inputs, list(outputs), settings.compilation)

        self.variables, self.parameters, self.row_count = x.sparsity(), p.sparsity(), m
        self.are_exact = not given
        self.linear_rows = np.zeros(m, bool) if "jac_g" in given else linear_rows(g, [x, p])
        self.values = function("nlp_g", [x, p], f, g)
        gradient = _given(given, "grad_f", (n, 1), x, p) if "grad_f" in given else ca.gradient(f, x)
        jacobian = _given(given, "jac_g", (m, n), x, p) if "jac_g" in given else _jacobian(g, x)
        transpose = jacobian.T
        self.slopes = function("nlp_jac_g", [x, p], ca.densify(gradient), transpose)
        self.jacobian_pattern = Pattern(transpose.sparsity())
        self.hessian: tuple[ca.Function, Pattern] | None = None
        if settings.needs_hessian:
            if "hess_lag" in given:
                hessian = _mirrored(_given(given, "hess_lag", (n, n), x, p, 1, y))
            else:
                hessian = _hessian(lagrangian, x)
            pattern = Pattern(hessian.sparsity())
            self.hessian = function("nlp_hess_l", [x, p, y], hessian), pattern
        self.sensitivity: ca.Function | None = None
        if p.nnz() and settings.needs_lam_p:
            lam_p = ca.project(-ca.gradient(lagrangian, p), p.sparsity())
            self.sensitivity = function("nlp_grad", [x, p, y], lam_p)


def _given(
    functions: Mapping[str, ca.Function], name: str, shape: tuple[int, int], *inputs: Any
) -> Expression:
    """The derivative that the option `name` supplies. It is that function's last output."""
    function = functions[name]
    found = function.call(list(inputs))[-1] if function.n_in() == len(inputs) else None
    if found is None or found.shape != shape:
        raise ValueError(f"{name} must take {len(inputs)} inputs, and end in an output of {shape}")
    return found


def _mirrored(matrix: Expression) -> Expression:
    return ca.triu2symm(ca.triu(matrix))


def _hessian(f: Expression, x: Expression) -> Expression:
    """With long rows, CasADi's search for symmetry takes seconds and saves next to no sweeps."""
    gradient = ca.vec(ca.gradient(f, x))
    if x.numel() >= LONG_ROW:
        lengths = np.diff(ca.jacobian_sparsity(gradient, x).colind())
        if (lengths >= max(LONG_ROW, lengths.max() / 2)).sum() > lengths.max() / 2:
            return _mirrored(ca.jacobian(gradient, x))
    return ca.jacobian(gradient, x, {"symmetric": True})


def _jacobian(g: Expression, x: Expression) -> Expression:
    """CasADi sweeps in one direction, n times if there is both a dense row and a dense column.

    A free final time with an integral constraint makes that. Apart, each half takes few sweeps.
    """
    rows, columns = (np.array(part, int) for part in ca.jacobian_sparsity(g, x).get_triplet())
    lengths = np.bincount(rows, minlength=g.numel())
    if not rows.size:
        return ca.jacobian(g, x)
    longest_first = np.argsort(-lengths, kind="stable")
    sweeps = np.arange(lengths.size) + lengths[longest_first]  # with that many rows set apart
    apart = int(np.argmin(sweeps))
    if 2 * sweeps[apart] >= min(lengths.max(), np.bincount(columns).max()):
        return ca.jacobian(g, x)
    halves = [ca.jacobian(g[half.tolist()], x) for half in np.split(longest_first, [apart])]
    return ca.vertcat(*halves)[np.argsort(longest_first).tolist(), :]
