"""Quasi-Newton models of the Lagrangian's Hessian. An update returns a new model."""

from dataclasses import replace
from typing import TypeAlias

from trsqp._arrays import Array, identity
from trsqp._curvature.dense import DenseCurvature
from trsqp._curvature.limited import LimitedCurvature
from trsqp._options import Options

Curvature: TypeAlias = DenseCurvature | LimitedCurvature

DENSE_VARIABLES = 500
PAIRS = 30
SPARSE_PAIRS = 6
FEWEST_PAIRS = 5
STORED_NUMBERS = 20_000_000  # fewer pairs are kept once they would hold more than this


def initial_curvature(options: Options, x: Array, size: float = 1.0) -> Curvature:
    """`size` times the identity, in the form and with the update that suit the problem."""
    n, adaptive = x.shape[0], options.rules == "adaptive"
    dense = options.memory is None and n <= DENSE_VARIABLES
    update = options.hessian
    if update in ("auto", "exact"):
        update = "sr1" if dense else "bfgs"
    size = size if adaptive and update != "identity" else 1.0
    if dense:
        return DenseCurvature(update, size * identity(n, x), rescale=adaptive)
    pairs = options.memory or max(FEWEST_PAIRS, min(PAIRS, STORED_NUMBERS // (2 * n)))
    empty = LimitedCurvature.empty(update, 0 if update == "identity" else pairs, x, adaptive)
    return replace(empty, scale=size)


def sparse_curvature(options: Options, x: Array, size: float) -> Curvature:
    """A limited-memory model for Newton steps, where each pair costs two solves."""
    empty = LimitedCurvature.empty("scaled", options.memory or SPARSE_PAIRS, x, rescale=False)
    return replace(empty, scale=size)


def remainder_curvature(x: Array, has_objective: bool) -> Curvature:
    """A model of some terms only. Constraints alone may curve either way, so they start at zero."""
    model = initial_curvature(Options(hessian="sr1"), x)
    if has_objective:
        return model
    if isinstance(model, DenseCurvature):
        return DenseCurvature("sr1", 0 * model.matrix, rescale=False)
    return replace(model, scale=0.0, rescale=False)
