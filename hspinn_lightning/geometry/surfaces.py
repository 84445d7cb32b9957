"""The smooth patches that boundaries are made of. Points are (n, dimension) arrays in space alone.

`level` and `project` take one entry for each coordinate, arrays or SymPy expressions alike. The level
is zero on the whole line, plane or ellipse that carries a patch, and about the distance from it nearby.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Vector = tuple[float, ...]


class Flat:
    """A patch of the plane through `start` whose level rises along the unit vector `inward`."""

    start: Vector

    @property
    def inward(self) -> Vector:
        raise NotImplementedError

    def level(self, x: Sequence[Any]) -> Any:
        return sum(n * (c - o) for n, c, o in zip(self.inward, x, self.start, strict=True) if n)

    def project(self, x: Sequence[Any]) -> list[Any]:
        level = self.level(x)
        return [
            o if abs(n) == 1 else c - n * level for n, c, o in zip(self.inward, x, self.start, strict=True)
        ]

    def gradient(self, points: Array) -> Array:
        return np.broadcast_to(self.inward, points.shape)


@dataclass(frozen=True)
class Face(Flat):
    """A face of a box, between two corners that agree along `axis`. In one dimension, a point."""

    start: Vector
    stop: Vector
    axis: int
    sign: int

    @property
    def inward(self) -> Vector:
        return tuple(float(self.sign * (axis == self.axis)) for axis in range(len(self.start)))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.array(self.start), np.array(self.stop)

    def within(self, low: Array, high: Array) -> "Face":
        """Its part in a box, or all of it if it has none there."""
        start, stop = np.maximum(self.start, low), np.minimum(self.stop, high)
        if (start > stop).any():
            return self
        return replace(self, start=tuple(start.tolist()), stop=tuple(stop.tolist()))

    def size(self, widths: Array) -> float:
        return float(np.delete(np.subtract(self.stop, self.start) / widths, self.axis).prod())

    def map(self, unit: Array, widths: Array) -> Array:
        return self.start + np.insert(unit, self.axis, 0, axis=1) * np.subtract(self.stop, self.start)

    def nearest(self, points: Array, widths: Array) -> Array:
        return np.clip(points, self.start, self.stop)


@dataclass(frozen=True)
class Segment(Flat):
    """A straight edge, with a positive level on its left."""

    start: Vector
    stop: Vector

    @property
    def inward(self) -> Vector:
        dx, dy = self.stop[0] - self.start[0], self.stop[1] - self.start[1]
        return -dy / math.hypot(dx, dy), dx / math.hypot(dx, dy)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.minimum(self.start, self.stop), np.maximum(self.start, self.stop)

    def at(self, share: Any) -> Array:
        return self.start + np.multiply.outer(share, np.subtract(self.stop, self.start))

    def cut(self, first: float, last: float) -> "Segment":
        return Segment(
            tuple(self.at(first).tolist()), self.stop if last == 1 else tuple(self.at(last).tolist())
        )

    def size(self, widths: Array) -> float:
        return float(np.linalg.norm(np.subtract(self.stop, self.start) / widths))

    def map(self, unit: Array, widths: Array) -> Array:
        return self.at(unit[:, 0])

    def share(self, points: Array, widths: Array) -> Array:
        along = np.subtract(self.stop, self.start) / widths
        return np.clip((points - self.start) / widths @ along / (along @ along), 0, 1)

    def nearest(self, points: Array, widths: Array) -> Array:
        return self.at(self.share(points, widths))


@dataclass(frozen=True)
class Round:
    """An ellipsoid with its axes along the coordinates, and a positive level inside."""

    centre: Vector
    radii: Vector

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.subtract(self.centre, self.radii), np.add(self.centre, self.radii)

    def squared_radius(self, x: Sequence[Any]) -> Any:
        """0 at the centre, 1 on the surface."""
        return sum(((c - o) / r) ** 2 for c, o, r in zip(x, self.centre, self.radii, strict=True))

    def level(self, x: Sequence[Any]) -> Any:
        return (1 - self.squared_radius(x)) * (min(self.radii) / 2)

    def project(self, x: Sequence[Any]) -> list[Any]:
        radius = self.squared_radius(x) ** 0.5
        return [o + (c - o) / radius for c, o in zip(x, self.centre, strict=True)]

    def gradient(self, points: Array) -> Array:
        return (self.centre - points) / np.square(self.radii) * min(self.radii)


@dataclass(frozen=True)
class Arc(Round):
    """The stretch of an ellipse between two angles, anticlockwise."""

    first: float = 0.0
    last: float = math.tau

    @property
    def bounds(self) -> tuple[Array, Array]:
        quarters = (np.arange(-4, 5) * math.pi / 2 - self.first) / (self.last - self.first)
        extremes = self.at(np.clip([0, 1, *quarters], 0, 1))
        return extremes.min(axis=0), extremes.max(axis=0)

    def at(self, share: Any) -> Array:
        angle = self.first + share * (self.last - self.first)
        return self.centre + np.stack([np.cos(angle), np.sin(angle)], axis=-1) * self.radii

    def cut(self, first: float, last: float) -> "Arc":
        span = self.last - self.first
        return replace(self, first=self.first + first * span, last=self.first + last * span)

    def _lengths(self, widths: Array) -> Array:
        steps = np.diff(self.at(np.linspace(0, 1, 1025)), axis=0) / widths
        return np.append(0, np.linalg.norm(steps, axis=1).cumsum())

    def size(self, widths: Array) -> float:
        return float(self._lengths(widths)[-1])

    def map(self, unit: Array, widths: Array) -> Array:
        lengths = self._lengths(widths)
        return self.at(np.interp(unit[:, 0] * lengths[-1], lengths, np.linspace(0, 1, len(lengths))))

    def share(self, points: Array, widths: Array) -> Array:
        x, y = ((points - self.centre) / self.radii).T
        off_middle = (np.arctan2(y, x) - (self.first + self.last) / 2 + math.pi) % math.tau - math.pi
        return np.clip(0.5 + off_middle / (self.last - self.first), 0, 1)

    def nearest(self, points: Array, widths: Array) -> Array:
        return self.at(self.share(points, widths))


@dataclass(frozen=True)
class Sphere(Round):
    """The surface of a ball, in three dimensions or more."""

    def size(self, widths: Array) -> float:
        d = len(widths)
        return float(
            2 * math.pi ** (d / 2) / math.gamma(d / 2) * np.prod(self.radii / widths) ** ((d - 1) / d)
        )

    def map(self, unit: Array, widths: Array) -> Array:
        angle = math.tau * unit[:, -1]
        points = np.column_stack([np.cos(angle), np.sin(angle)])
        # On a sphere in k + 1 dimensions the height has the distribution Beta(k/2, k/2): for k = 2, uniform.
        for k, column in enumerate(unit.T[-2::-1], start=2):
            z = 2 * (betaincinv(k / 2, k / 2, column) if k > 2 else column)[:, None] - 1
            points = np.hstack([np.sqrt(1 - z**2) * points, z])
        return self.centre + points * self.radii

    def nearest(self, points: Array, widths: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.stack(self.project(list(points.T)), axis=1)


@runtime_checkable
class Curve(Protocol):
    """A patch in the plane that can be drawn as a line."""

    def at(self, share: Any) -> Array: ...
