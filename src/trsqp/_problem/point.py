"""What is known of the functions at one point."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from trsqp._arrays import Array, at_least, largest, max_norm, norm
from trsqp._cached import cached_property
from trsqp._linalg.matrices import Matrix, absolute_product, row_norms, scaled, transposed
from trsqp._problem.units import Units


@dataclass(frozen=True)
class Values:
    x: Array
    f: float
    c: Array

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.f + max_norm(self.c))


class Noise(NamedTuple):
    """The noise in the values of f and c, where it has been measured."""

    f: float = 0.0
    c: Array | None = None


class Accuracy(NamedTuple):
    """What one point hands to the next about how well the functions can be evaluated."""

    is_central: bool = False  # forward differences no longer suffice
    noise: Noise = Noise()
    change: np.ndarray | None = None  # of (f, c), typical over one magnitude of a variable


class Entries(NamedTuple):
    """One number for each entry of the gradient and of the Jacobian."""

    gradient: Array
    jacobian: Matrix

    def combined(self, multipliers: Array) -> Array:
        """The sizes of their terms in each entry of the Lagrangian's gradient."""
        return abs(self.gradient) + absolute_product(self.jacobian.T, multipliers)

    def times(self, factors: Array) -> "Entries":
        return Entries(self.gradient * factors, scaled(self.jacobian, None, factors))


class DifferenceErrors(NamedTuple):
    """The errors of finite differences. Forward ones have only the first two."""

    gradient: float  # in the change that it predicts over one magnitude of a variable
    rows: Array  # the same for each row of the Jacobian
    bounds: Entries | None = None  # on each entry's error, from two step lengths
    curvatures: Entries | None = None  # the second derivative in each entry's own variable

    def stretched(self, ratio: Array) -> "DifferenceErrors":
        """The errors for variables whose scales are `ratio` times as large."""
        if self.bounds is None or self.curvatures is None:
            return self
        return self._replace(
            bounds=self.bounds.times(ratio), curvatures=self.curvatures.times(ratio * ratio)
        )


@dataclass(frozen=True)
class Point(Values):
    """Values with their first derivatives, in these units."""

    gradient: Array
    jacobian: Matrix
    units: Units
    errors: DifferenceErrors | None = None
    accuracy: Accuracy = Accuracy()

    @property
    def has_forward_differences(self) -> bool:
        return self.errors is not None and self.errors.bounds is None

    @cached_property
    def jacobian_error(self) -> float:
        """Relative to the rows' lengths. A row that is all error would discredit the others."""
        if self.errors is None:
            return 0.0
        return min(1e-4, 10 * max_norm(self.errors.rows / (self.row_norms + 1e-300)))

    @cached_property
    def transpose(self) -> Matrix:
        return transposed(self.jacobian)

    @cached_property
    def row_norms(self) -> Array:
        return row_norms(self.jacobian, self.x)

    @cached_property
    def row_terms(self) -> Array:
        """|c| + |J| |x|: the size of the terms that may cancel in each row."""
        return abs(self.c) + absolute_product(self.jacobian, self.x)

    @cached_property
    def gradient_size(self) -> float:
        return max_norm(self.gradient)

    @cached_property
    def _offset(self) -> Array:
        return self.x - self.units.origin

    @cached_property
    def magnitudes(self) -> Array:
        """The change in each variable that counts as large here."""
        return at_least(abs(self._offset), 1.0)

    @cached_property
    def magnitude(self) -> float:
        return largest(self.magnitudes, 1.0)

    @cached_property
    def size(self) -> float:
        """The length against which a step counts as long or short."""
        return max(1.0, norm(self._offset))

    @property
    def has_finite_derivatives(self) -> bool:
        return math.isfinite(self.gradient_size + max_norm(self.row_norms))

    def gradient_scale(self, curvature: float) -> float:
        """The size of the gradient, which the objective's `curvature` keeps from vanishing."""
        return max(self.gradient_size, curvature / self.magnitude) or 1.0

    def load(self, gradient_scale: float) -> float:
        """The size of an ordinary multiplier of a row of unit length. Along a chain of rows, one
        of them may balance the gradient in all the variables."""
        return max(gradient_scale, float(abs(self.gradient).sum()))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.gradient + self.transpose @ multipliers

    def in_units(self, units: Units) -> Self:
        if units.is_trivial and self.units.is_trivial:
            return replace(self, units=units)
        ratio = units.scale / self.units.scale
        return replace(
            self,
            x=self.x / ratio,
            gradient=self.gradient * ratio,
            jacobian=scaled(self.jacobian, None, ratio),
            units=units,
            errors=self.errors and self.errors.stretched(ratio),
        )
