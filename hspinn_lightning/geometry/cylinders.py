"""The patches of a round cylinder, whose axis runs in any direction from `start` to `stop`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hspinn_lightning.geometry.surfaces import Array, Flat, Vector


@dataclass(frozen=True)
class Axial:
    start: Vector
    stop: Vector
    radius: float

    @cached_property
    def frame(self) -> Array:
        """Three orthonormal rows: along the axis, and across it."""
        along = np.subtract(self.stop, self.start) / math.dist(self.start, self.stop)
        across = np.cross(along, np.eye(3)[abs(along).argmin()])
        across /= np.linalg.norm(across)
        return np.array([along, across, np.cross(along, across)])

    @property
    def _reach(self) -> Array:
        """How far a cross-section extends along each coordinate."""
        return self.radius * np.hypot(*self.frame[1:])

    def _ring(self, share: Array) -> Array:
        return (
            self.radius
            * np.column_stack([np.cos(math.tau * share), np.sin(math.tau * share)])
            @ self.frame[1:]
        )


@dataclass(frozen=True)
class Tube(Axial):
    """The curved side, with a positive level inside."""

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.minimum(self.start, self.stop) - self._reach, np.maximum(
            self.start, self.stop
        ) + self._reach

    def within(self, low: Array, high: Array) -> "Tube":
        """The stretch that passes a box, or all of it if none does."""
        along, length = self.frame[0], math.dist(self.start, self.stop)
        ends = np.sort([along * (low - self.start), along * (high - self.start)], axis=0).sum(axis=1)
        first, last = ends.clip(0, length)
        if last - first in (0, length):
            return self
        start, stop = (tuple((self.start + each * along).tolist()) for each in (first, last))
        return Tube(start, stop, self.radius)

    def _local(self, x: Sequence[Any]) -> list[Any]:
        return [
            sum(n * (c - o) for n, c, o in zip(row, x, self.start, strict=True) if n)
            for row in self.frame.tolist()
        ]

    def squared_radius(self, x: Sequence[Any]) -> Any:
        """0 on the axis, 1 on the surface."""
        return sum((c / self.radius) ** 2 for c in self._local(x)[1:])

    def level(self, x: Sequence[Any]) -> Any:
        return (1 - self.squared_radius(x)) * (self.radius / 2)

    def project(self, x: Sequence[Any]) -> list[Any]:
        (along, a, b), radius = self._local(x), self.squared_radius(x) ** 0.5
        columns = zip(self.start, *self.frame.tolist(), strict=True)
        return [o + n * along + (p * a + q * b) / radius for o, n, p, q in columns]

    def gradient(self, points: Array) -> Array:
        return (self.start - points) @ self.frame[1:].T @ self.frame[1:] / self.radius

    def size(self, widths: Array) -> float:
        tangents = self._ring(np.arange(64) / 64) / widths
        sides = np.cross(tangents, np.subtract(self.stop, self.start) / widths)
        return float(math.tau * np.linalg.norm(sides, axis=1).mean())

    def map(self, unit: Array, widths: Array) -> Array:
        return self.start + unit[:, :1] * np.subtract(self.stop, self.start) + self._ring(unit[:, 1])

    def nearest(self, points: Array, widths: Array) -> Array:
        local = (points - self.start) @ self.frame.T
        local[:, 0] = local[:, 0].clip(0, math.dist(self.start, self.stop))
        with np.errstate(invalid="ignore"):
            local[:, 1:] = self.radius * local[:, 1:] / np.hypot(local[:, 1:2], local[:, 2:])
        return self.start + local @ self.frame


@dataclass(frozen=True)
class Cap(Axial, Flat):
    """The end at `start`, with a positive level toward `stop`."""

    @property
    def inward(self) -> Vector:
        return tuple(self.frame[0].tolist())

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.start - self._reach, self.start + self._reach

    def size(self, widths: Array) -> float:
        return float(math.pi * np.linalg.norm(np.cross(*(self.radius * self.frame[1:] / widths))))

    def map(self, unit: Array, widths: Array) -> Array:
        return self.start + np.sqrt(unit[:, :1]) * self._ring(unit[:, 1])

    def nearest(self, points: Array, widths: Array) -> Array:
        local = (points - self.start) @ self.frame[1:].T
        return self.start + local / np.maximum(np.hypot(*local.T) / self.radius, 1)[:, None] @ self.frame[1:]
