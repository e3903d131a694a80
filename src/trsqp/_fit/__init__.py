"""Fitting under constraints: a least-squares objective, and constraints held to a tolerance."""

from trsqp._fit.problem import LeastSquares
from trsqp._fit.relaxed import fit
from trsqp._fit.result import Fit

__all__ = ["Fit", "LeastSquares", "fit"]
