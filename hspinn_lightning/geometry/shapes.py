"""The shapes that regions are built from. A new one is a function in `SHAPES`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.cylinders import Cap, Tube
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.surfaces import Arc, Array, Face, Mask, Segment, Sphere, Vector

Quadric = Face | Segment | Arc | Sphere | Tube | Cap
Patch = Quadric | Facets


class Shape(Protocol):
    @property
    def dimension(self) -> int: ...

    @property
    def patches(self) -> tuple[Patch, ...]:
        """The outline, each patch with a positive level on the inner side."""

    def inside(self, points: Array) -> Mask:
        """Which points lie inside. Those on the outline may fall either way."""


@dataclass(frozen=True)
class Ellipsoid:
    centre: Vector
    radii: Vector

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def patches(self) -> tuple[Quadric, ...]:
        return ((Arc if self.dimension == 2 else Sphere)(self.centre, self.radii),)

    def inside(self, points: Array) -> Mask:
        return self.patches[0].level(list(points.T)) > 0


@dataclass(frozen=True)
class Polygon:
    corners: tuple[Vector, ...]  # anticlockwise
    dimension = 2

    @property
    def patches(self) -> tuple[Segment, ...]:
        return tuple(map(Segment, self.corners, (*self.corners[1:], self.corners[0])))

    def inside(self, points: Array) -> Mask:
        y, odd = points[:, 1], np.zeros(len(points), dtype=bool)
        for edge in self.patches:  # count the edges that a ray toward +x crosses
            below, above = edge.start[1] <= y, edge.stop[1] > y
            odd ^= (below == above) & ((edge.level(list(points.T)) > 0) == below)
        return odd


@dataclass(frozen=True)
class Convex:
    """What lies on the inner side of every patch."""

    dimension: int
    patches: tuple[Quadric, ...]

    def inside(self, points: Array) -> Mask:
        return np.all([patch.level(list(points.T)) > 0 for patch in self.patches], axis=0)


def box_faces(low: Vector, high: Vector) -> tuple[Face, ...]:
    def face(axis: int, value: float, sign: int) -> Face:
        start, stop = ((*corner[:axis], value, *corner[axis + 1 :]) for corner in (low, high))
        return Face(start, stop, axis, sign)

    return tuple(face(k, end[k], sign) for k in range(len(low)) for end, sign in ((low, 1), (high, -1)))


def _read(arguments: tuple[Any, ...], sizes: list[tuple[int, ...]], form: str) -> list[Vector]:
    if [np.shape(np.array(argument, dtype=object)) for argument in arguments] != sizes:
        raise InputError(f"Write this shape as {form}.")
    try:
        vectors = [
            tuple(map(float, argument if np.iterable(argument) else [argument])) for argument in arguments
        ]
    except (TypeError, ValueError):
        raise InputError(f"Write this shape as {form}.") from None
    if not all(np.isfinite(vector).all() for vector in vectors):
        raise InputError("The numbers of a shape must be finite.")
    return vectors


def _ellipsoid(centre: Vector, radii: Vector) -> Shape:
    if min(radii) <= 0:
        raise InputError("A radius must be greater than zero.")
    if len(centre) == 1:
        return Convex(1, box_faces((centre[0] - radii[0],), (centre[0] + radii[0],)))
    return Ellipsoid(centre, radii)


def disk(*arguments: Any) -> Shape:
    centre, radius = _read(arguments, [(2,), ()], "disk([cx, cy], r)")
    return _ellipsoid(centre, radius * 2)


def ellipse(*arguments: Any) -> Shape:
    return _ellipsoid(*_read(arguments, [(2,), (2,)], "ellipse([cx, cy], [a, b])"))


def ball(*arguments: Any) -> Shape:
    d = len(list(arguments[0])) if arguments and np.iterable(arguments[0]) else 0
    centre, radius = _read(arguments, [(d or 3,), ()], "ball([cx, cy, cz], r)")
    return _ellipsoid(centre, radius * d)


def cuboid(*arguments: Any) -> Shape:
    corners = _read(arguments, [(3,), (3,)], "cuboid([x0, y0, z0], [x1, y1, z1])")
    low, high = map(tuple, np.sort(corners, axis=0).tolist())
    if not np.subtract(high, low).all():
        raise InputError("The cuboid has no volume. Give two opposite corners.")
    return Convex(3, box_faces(low, high))


def cylinder(*arguments: Any) -> Shape:
    start, stop, (radius,) = _read(arguments, [(3,), (3,), ()], "cylinder([x0, y0, z0], [x1, y1, z1], r)")
    if radius <= 0 or start == stop:
        raise InputError(
            "The cylinder has no volume. Give the centres of its two ends, and a radius above zero."
        )
    return Convex(3, (Tube(start, stop, radius), Cap(start, stop, radius), Cap(stop, start, radius)))


def rectangle(*arguments: Any) -> Shape:
    corners = _read(arguments, [(2,), (2,)], "rectangle([x0, y0], [x1, y1])")
    (x0, x1), (y0, y1) = map(sorted, zip(*corners, strict=True))
    if x0 == x1 or y0 == y1:
        raise InputError("The rectangle has no area. Give two opposite corners.")
    return Polygon(((x0, y0), (x1, y0), (x1, y1), (x0, y1)))


def polygon(*arguments: Any) -> Shape:
    given = _read(arguments, [(2,)] * len(arguments), "polygon([x, y], [x, y], [x, y], ...)")
    corners = [corner for k, corner in enumerate(given) if corner != given[k - 1]]
    if len(corners) < 3 or not np.ptp(corners, axis=0).all():
        raise InputError("A polygon needs three corners or more, not all on one line.")
    scaled = (corners - np.mean(corners, axis=0)) / np.ptp(corners, axis=0)
    z = scaled[:, 0] + 1j * scaled[:, 1]
    area = (z.conj() * np.roll(z, -1)).imag.sum() / 2
    if _touches_itself(z) or abs(area) < 1e-12:
        raise InputError(
            "The polygon crosses or touches itself. List its corners in order around the outline."
        )
    return Polygon(tuple(corners if area > 0 else corners[::-1]))


def _touches_itself(z: Any) -> bool:
    """Whether two edges cross, or a corner lies on an edge that is not its own."""
    local = (z - z[:, None]) / (np.roll(z, -1) - z)[:, None]  # [i, j]: corner j, where edge i is [0, 1]
    side = np.sign(local.imag) * (abs(local.imag) > 1e-12)
    straddles = side * np.roll(side, -1, axis=1) < 0
    on_edge = (side == 0) & (abs(local.real - 0.5) < 0.5 + 1e-12)
    return bool((straddles & straddles.T).any() or (on_edge.sum(axis=1) > 2).any())


SHAPES: dict[str, Callable[..., Shape]] = {
    shape.__name__: shape for shape in (disk, rectangle, polygon, ellipse, ball, cuboid, cylinder)
}
