"""The functions that a solve needs, derived once from a model's expressions."""

import copy
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from trsqp_casadi._options import Settings

Expression = Any  # SX or MX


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

    def __init__(self, model: ca.Function, settings: Settings) -> None:
        symbols: Any = ca.SX if model.is_a("SXFunction") else ca.MX
        inputs: list[Expression] = model.sx_in() if symbols is ca.SX else model.mx_in()
        x, p = inputs
        if not (x.is_dense() and x.is_vector() and x.numel()):
            raise ValueError(
                f"x is {x.dim(True)}; it must be a dense vector, such as casadi.vec(x)"
            )
        is_graph = symbols is ca.SX or model.is_a("MXFunction")
        f, g = model.call(inputs, is_graph, False)
        if f.numel() > 1:
            raise ValueError(f"f is {f.dim()}; it must be one number. Sum or average it.")
        if g.numel() and not g.is_vector():
            raise ValueError(f"g is {g.dim()}; it must be a vector, such as casadi.vec(g)")
        f, g = ca.densify(f) if f.numel() else symbols(0), ca.densify(ca.vec(g))
        y = symbols.sym("lam_g", g.numel())
        lagrangian = f + ca.dot(y, g)

        def function(name: str, inputs: list[Expression], *outputs: Expression) -> ca.Function:
            return ca.Function(name, inputs, list(outputs), settings.compilation)

        self.variables, self.parameters, self.row_count = x.sparsity(), p.sparsity(), g.numel()
        self.values = function("nlp_g", [x, p], f, g)
        transpose = _jacobian(g, x).T
        self.slopes = function("nlp_jac_g", [x, p], ca.densify(ca.gradient(f, x)), transpose)
        self.jacobian_pattern = Pattern(transpose.sparsity())
        self.hessian: tuple[ca.Function, Pattern] | None = None
        if settings.needs_hessian:
            hessian = ca.hessian(lagrangian, x)[0]
            pattern = Pattern(hessian.sparsity())
            self.hessian = function("nlp_hess_l", [x, p, y], hessian), pattern
        self.sensitivity: ca.Function | None = None
        if p.nnz() and settings.needs_lam_p:
            lam_p = ca.project(-ca.gradient(lagrangian, p), p.sparsity())
            self.sensitivity = function("nlp_grad", [x, p, y], lam_p)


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
