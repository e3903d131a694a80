"""The constraints at the end of a solve, to first order, as conflicts and reports read them."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from trsqp._arrays import epsilon, to_host
from trsqp._linalg.matrices import is_sparse, scaled
from trsqp._linalg.operator import Operator
from trsqp._problem.intervals import Intervals
from trsqp._problem.point import Point
from trsqp._problem.units import Units

Vector = np.ndarray


class Linearisation(NamedTuple):
    """Each bound is a row too: the m constraints come first, and then the n variables.

    Values and bounds are in the user's units. Derivatives are per magnitude of a variable.
    """

    values: Vector
    lower: Vector
    upper: Vector
    lengths: Vector  # of the rows' gradients
    jacobian: sparse.csr_array | None  # of the constraints alone, unless it is not at hand
    eps: float

    @classmethod
    def at(cls, point: Point, bounds: Intervals, rows: Intervals, units: Units) -> Self:
        """`units` are those of the bounds."""
        magnitudes = on_host(point.magnitudes)
        scale, bound_scale = on_host(point.units.scale), on_host(units.scale)
        jacobian = None
        if point.jacobian is None or isinstance(point.jacobian, Operator):
            lengths = on_host(point.row_norms) * point.magnitude
        else:
            given = point.jacobian if is_sparse(point.jacobian) else to_host(point.jacobian)
            jacobian = scaled(sparse.csr_array(given, dtype=float, copy=True), None, magnitudes)
            jacobian.eliminate_zeros()
            lengths = np.sqrt(jacobian.multiply(jacobian) @ np.ones_like(scale))
        return cls(
            np.append(on_host(point.c), on_host(point.x) * scale),
            np.append(on_host(rows.lower), on_host(bounds.lower) * bound_scale),
            np.append(on_host(rows.upper), on_host(bounds.upper) * bound_scale),
            np.append(lengths, magnitudes * scale),
            jacobian,
            epsilon(point.x),
        )

    @property
    def violations(self) -> Vector:
        return self.values - np.clip(self.values, self.lower, self.upper)

    def directions(self, rows: Vector) -> sparse.csr_array:
        """The gradients of these rows and bounds, each of length one or zero."""
        assert self.jacobian is not None
        m, n = self.jacobian.shape
        unit = scaled(self.jacobian, 1 / np.where(self.lengths[:m] > 0, self.lengths[:m], 1.0))
        return sparse.csr_array(sparse.vstack([unit, sparse.eye_array(n)], format="csr"))[rows]


def on_host(vector: object) -> Vector:
    return to_host(vector).astype(float)
