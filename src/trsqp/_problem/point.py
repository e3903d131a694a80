"""What is known of the functions at one point."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from trsqp._arrays import Array, at_least, largest, max_norm, norm
from trsqp._cached import cached_property
from trsqp._linalg.matrices import Matrix, absolute_product, row_norms, scaled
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
    """In the values, where it has been measured."""

    f: float = 0.0
    c: Array | None = None
    fun: float = math.nan  # the objective at that time


class Errors(NamedTuple):
    """Of finite differences, in the change that they predict over one magnitude of a variable."""

    gradient: float
    rows: Array
    is_rough: bool  # more precise ones can be had


@dataclass(frozen=True)
class Point(Values):
    """Values with their first derivatives, in these units."""

    gradient: Array
    jacobian: Matrix
    units: Units
    errors: Errors | None = None

    @property
    def is_rough(self) -> bool:
        return self.errors is not None and self.errors.is_rough

    @cached_property
    def jacobian_error(self) -> float:
        """Relative to the rows' lengths. A row that is all error would discredit the others."""
        if self.errors is None:
            return 0.0
        return min(1e-4, 10 * max_norm(self.errors.rows / (self.row_norms + 1e-300)))

    @cached_property
    def transpose(self) -> Matrix:
        return self.jacobian.T

    @cached_property
    def row_norms(self) -> Array:
        return row_norms(self.jacobian, self.x)

    @cached_property
    def row_terms(self) -> Array:
        """|J| |x|: the size of the terms that may cancel in each row."""
        return absolute_product(self.jacobian, self.x)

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
        return largest(self.magnitudes)

    @cached_property
    def size(self) -> float:
        """The length against which a step counts as long or short."""
        return max(1.0, norm(self._offset))

    @property
    def has_finite_derivatives(self) -> bool:
        return math.isfinite(self.gradient_size + max_norm(self.row_norms))

    def unit(self, least: float) -> float:
        """The size of the objective's slope, kept from vanishing at a free minimum."""
        return max(self.gradient_size, least) or 1.0

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.gradient + self.transpose @ multipliers

    def in_units(self, units: Units) -> Self:
        if units.is_trivial and self.units.is_trivial:
            return replace(self, units=units)
        ratio = units.scale / self.units.scale
        jacobian = scaled(self.jacobian, None, ratio)
        changed = {"gradient": self.gradient * ratio, "jacobian": jacobian}
        return replace(self, x=self.x / ratio, units=units, **changed)
