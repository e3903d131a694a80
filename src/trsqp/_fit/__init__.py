"""Fitting under constraints: a least-squares objective, and constraints held to a tolerance."""

from trsqp._fit.problem import LeastSquares
from trsqp._fit.relaxed import Fitter, fit
from trsqp._fit.result import Fit

__all__ = ["Fit", "Fitter", "LeastSquares", "fit"]
