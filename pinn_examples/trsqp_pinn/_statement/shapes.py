"""Domains in the plane, and over further axes. Shapely does the set operations.

Shapely knows only polygons, so a circle is a fine one. Points on its sides are moved to the true
circle and take their normals from it, so that no condition sees the difference.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Interval: TypeAlias = tuple[float, float]

WHOLE = "boundary"  # the name of all of it
SIDES = 2048  # of a circle, which then strays by 1.2e-6 of its radius
SLIVER = 1e-9  # of a shape's size: a shorter side is round-off
KINK = 0.05  # radians: a smaller turn of the boundary is part of a curve


class Curve(NamedTuple):
    """A side of a polygon, or a circle."""

    name: str | None
    line: Any
    circle: tuple[np.ndarray, float] | None = None  # its centre and radius


class Sides(NamedTuple):
    """The straight pieces of a boundary, each with the inside on its left."""

    starts: np.ndarray
    steps: np.ndarray
    curves: np.ndarray  # the index of the curve that each lies on


class Shape(Mapping[str, Interval]):
    """A domain made from `Disc` and `Polygon` by `|` (union), `-` (difference) and `&`.

    As a mapping it is the box around itself: the interval of each axis, by name.
    """

    def __init__(
        self,
        area: Any,
        curves: Sequence[Curve],
        axes: Sequence[str],
        further: Mapping[str, Interval] | None = None,
    ) -> None:
        if len(axes) != 2 or axes[0] == axes[1]:
            raise ValueError(f"axes={axes!r} must be two different names")
        # An intersection also holds the lines along which two shapes only touch.
        pieces = [piece for piece in _shapely().get_parts(area) if piece.area > 0]
        if not pieces:
            raise ValueError("this shape is empty: nothing of its area is left")
        self._area, self._curves = _shapely().MultiPolygon(pieces), tuple(curves)
        self._axes, self._further = tuple(axes), dict(further or {})
        left, bottom, right, top = self._area.bounds
        self._box = {axes[0]: (left, right), axes[1]: (bottom, top), **self._further}
        self._sliver = SLIVER * math.hypot(right - left, top - bottom)

    def __getitem__(self, axis: str) -> Interval:
        return self._box[axis]

    def __iter__(self) -> Iterator[str]:
        return iter(self._box)

    def __len__(self) -> int:
        return len(self._box)

    def __eq__(self, other: object) -> bool:
        return self is other  # a mapping would compare the boxes alone

    def __repr__(self) -> str:
        return f"<Shape in {self._box} with the parts {self.parts}>"

    def __or__(self, other: "Shape") -> "Shape":
        return self._combined("union", other)

    def __sub__(self, other: "Shape") -> "Shape":
        return self._combined("difference", other)

    def __and__(self, other: "Shape") -> "Shape":
        return self._combined("intersection", other)

    def over(self, **intervals: Interval) -> "Shape":
        """The same shape at each value of further axes: `shape.over(t=(0, 1))`."""
        if taken := [axis for axis in intervals if axis in self]:
            raise ValueError(f"this shape already has the axis {taken[0]!r}")
        return Shape(self._area, self._curves, self._axes, self._further | intervals)

    @property
    def parts(self) -> list[str]:
        """The names that a condition can be put on. "boundary" is all of it."""
        names = (self._curves[index].name for index in np.unique(self._sides.curves))
        return list(dict.fromkeys([*filter(None, names), WHOLE]))

    def contains(self, /, **coordinates: ArrayLike) -> np.ndarray:
        """Whether each point is in the shape or on its boundary. The coordinates broadcast."""
        if set(coordinates) != set(self):
            raise TypeError(f"give the coordinates {[*self]}, not {[*coordinates]}")
        _shapely().prepare(self._area)
        plane = (np.asarray(coordinates[axis], float) for axis in self._axes)
        inside = _shapely().intersects_xy(self._area, *plane)
        for axis, (lower, upper) in self._further.items():
            along = np.asarray(coordinates[axis], float)
            inside = inside & (lower <= along) & (along <= upper)
        return inside

    def _combined(self, operation: str, other: "Shape") -> "Shape":
        if not isinstance(other, Shape):
            return NotImplemented
        if (self._axes, self._further) != (other._axes, other._further):
            raise ValueError("only shapes on the same axes combine; call over() on the result")
        area = getattr(self._area, operation)(other._area)
        return Shape(area, self._curves + other._curves, self._axes, self._further)

    @cached_property
    def _rings(self) -> list[np.ndarray]:
        shapely = _shapely()
        polygons = [shapely.geometry.polygon.orient(piece) for piece in self._area.geoms]
        closed = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)]
        return [ring[1:][np.hypot(*np.diff(ring, axis=0).T) > self._sliver] for ring in closed]

    @cached_property
    def _sides(self) -> Sides:
        shapely = _shapely()
        starts = np.concatenate(self._rings)
        steps = np.concatenate([np.roll(ring, -1, axis=0) - ring for ring in self._rings])
        tree = shapely.STRtree([curve.line for curve in self._curves])
        side, curve = tree.query(shapely.points(starts + steps / 2), "dwithin", self._sliver)
        curves = np.zeros(len(starts), int)
        np.maximum.at(curves, side, curve)  # where two curves coincide, the later names the side
        return Sides(starts, steps, curves)

    @cached_property
    def _inner_corners(self) -> np.ndarray:
        """Those of more than 180°, as complex numbers. A solution's gradient is unbounded there."""
        vertices, before, after = self._vertices
        return vertices[np.angle(after / before) < -KINK]

    @cached_property
    def _vertices(self) -> np.ndarray:
        """All of them, the steps that lead to them, and the steps away, as complex numbers."""
        rings = [ring @ [1, 1j] for ring in self._rings]
        return np.hstack([[z, z - np.roll(z, 1), np.roll(z, -1) - z] for z in rings])

    @cached_property
    def _strips(self) -> np.ndarray:
        """The values of the first axis between which the boundary is a few smooth graphs."""
        vertices, before, after = self._vertices
        is_end = (abs(np.angle(after / before)) > KINK) | (before.real * after.real <= 0)
        ends = np.sort(vertices[is_end].real)
        return ends[np.diff(ends, prepend=-np.inf) > self._sliver]

    def _chords(self, x: float) -> np.ndarray:
        """The intervals of the second axis that lie inside, at this value of the first."""
        starts, steps, _ = self._sides
        ends = np.concatenate([np.roll(ring[:, 0], -1) for ring in self._rings])
        crossed = (starts[:, 0] <= x) != (ends <= x)
        (left, low), (run, rise) = starts[crossed].T, steps[crossed].T
        return np.sort(low + (x - left) * rise / run).reshape(-1, 2)

    def _sides_of(self, part: str) -> Sides:
        named = np.array([part in (WHOLE, curve.name) for curve in self._curves])
        return Sides(*(array[named[self._sides.curves]] for array in self._sides))

    def _ways_from_corners(self, part: str) -> tuple[np.ndarray, np.ndarray]:
        """Each fraction of a part's length that is at an inner corner, and by how much it changes
        over a unit of distance away from there."""
        starts, steps, _ = self._sides_of(part)
        lengths = np.hypot(*steps.T)
        ends = np.cumsum(lengths)
        vertices = np.concatenate([starts, starts + steps]) @ [1, 1j]
        is_corner = (abs(vertices[:, None] - self._inner_corners) <= self._sliver).any(axis=1)
        places, signs = np.concatenate([ends - lengths, ends]), np.repeat([1, -1], len(ends))
        return places[is_corner] / ends[-1], signs[is_corner] / ends[-1]

    def _along(self, part: str, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at these fractions of a part's length, and their outward normals."""
        starts, steps, curves = self._sides_of(part)
        lengths = np.hypot(*steps.T)
        ends = np.cumsum(lengths)
        side = np.searchsorted(ends, distances := fractions * ends[-1])
        tangents = steps[side] / lengths[side, None]
        points = starts[side] + (distances - ends[side] + lengths[side])[:, None] * tangents
        normals = tangents[:, ::-1] * [1, -1]
        for index in np.unique(curves):
            if circle := self._curves[index].circle:
                on = curves[side] == index
                radial = points[on] - circle[0]
                radial /= np.hypot(*radial.T)[:, None]
                points[on] = circle[0] + circle[1] * radial
                normals[on] = radial * np.sign(np.vecdot(radial, normals[on]))[:, None]
        return points, normals


class Disc(Shape):
    """The points within `radius` of `centre`. `name` is that of its circle, for conditions."""

    def __init__(
        self,
        centre: Sequence[float],
        radius: float,
        *,
        name: str | None = None,
        axes: Sequence[str] = ("x", "y"),
    ) -> None:
        middle = np.array(centre, float)
        if middle.shape != (2,) or not np.isfinite(middle).all():
            raise ValueError(f"centre={centre!r} must be two finite numbers")
        if not 0 < radius < math.inf:
            raise ValueError(f"radius={radius!r} must be positive and finite")
        area = _shapely().Point(middle).buffer(radius, quad_segs=SIDES // 4)
        super().__init__(area, [Curve(name, area.exterior, (middle, radius))], axes)


class Polygon(Shape):
    """The inside of `vertices`, which go round in either direction.

    `name` is one name for all sides, or one for each: side i goes from vertex i to the next.
    """

    def __init__(
        self,
        vertices: ArrayLike,
        *,
        name: str | Sequence[str | None] | None = None,
        axes: Sequence[str] = ("x", "y"),
    ) -> None:
        shapely, corners = _shapely(), np.array(vertices, float)
        if corners.shape[1:] != (2,) or len(corners) < 3 or not np.isfinite(corners).all():
            raise ValueError("vertices must be three or more pairs of finite numbers")
        if (corners[0] == corners[-1]).all():
            corners = corners[:-1]
        names = [name] * len(corners) if name is None or isinstance(name, str) else list(name)
        if len(names) != len(corners):
            raise ValueError(f"a polygon of {len(corners)} sides was given {len(names)} names")
        area = shapely.Polygon([*corners, corners[0]])
        if not area.is_valid:
            raise ValueError(f"the polygon is not simple: {shapely.is_valid_reason(area)}")
        lines = shapely.linestrings(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
        super().__init__(area, list(map(Curve, names, lines)), axes)


def _shapely() -> ModuleType:
    """The import waits, so that a saved model loads without the extra."""
    try:
        import shapely
    except ModuleNotFoundError as error:
        raise ImportError("shapes need Shapely: install the extra, trsqp[pinn]") from error
    return shapely
