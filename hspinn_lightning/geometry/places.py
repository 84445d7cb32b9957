"""Where equations and conditions hold, each place as a map from the unit cube."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.region import TOLERANCE, Region
from hspinn_lightning.geometry.surfaces import Array, Mask

_TRIALS = 2**15
"""A place that none of this many random points hits is empty."""


@dataclass(frozen=True)
class Place:
    """A set of points in space and time. Point arrays are (n, len(domain)), in the domain's order."""

    region: Region

    @property
    def is_point(self) -> bool:
        raise NotImplementedError

    def _map(self, unit: Array) -> tuple[Array, Array, Mask]:
        raise NotImplementedError

    @cached_property
    def share(self) -> float:
        """About what share of its points `map` keeps; 0 if the place is empty."""
        for count in 1024, _TRIALS:
            unit = np.random.default_rng(0).random((count, len(self.region.domain) + 1))
            if share := float(self._map(unit)[2].mean()):
                return share
        return 0.0

    def map(self, unit: Array) -> tuple[Array, Array, Mask]:
        """Points, outward normals and which to keep, from (n, len(domain) + 1) points of the unit cube."""
        if not self.share:
            raise InputError("No point of the region lies there. Check the place and its `where`.")
        return self._map(np.asarray(unit, dtype=float))

    def sample(self, count: int, seed: int = 0) -> tuple[Array, Array]:
        """`count` uniformly random points, and their normals."""
        generator, columns = np.random.default_rng(seed), len(self.region.domain)
        size = min(int(1.1 * count / (self.share or 1)) + 8, 2**18)
        kept = np.empty((2, 0, columns))
        while kept.shape[1] < count:
            points, normals, keep = self.map(generator.random((size, columns + 1)))
            kept = np.concatenate([kept, [points[keep], normals[keep]]], axis=1)
        return kept[0, :count], kept[1, :count]

    def _in_box(self, unit: Array) -> Array:
        low, high = np.transpose(list(self.region.domain.values()))
        return low + unit[:, :-1] * (high - low)

    def _holds(self, where: Boolean, points: Array) -> Mask:
        if where == sympy.true:
            return np.ones(len(points), dtype=bool)
        if others := sorted({found.name for found in where.free_symbols} - self.region.domain.keys()):
            raise InputError(f"A place's `where` may use coordinates alone, not '{others[0]}'.")
        return Function(where)(dict(zip(self.region.domain, points.T, strict=True)))


@dataclass(frozen=True)
class Section(Place):
    """The region with some coordinates fixed: the interior, a moment in time, a line or a point."""

    fixed: tuple[tuple[str, float], ...] = ()
    where: Boolean = sympy.true

    def __post_init__(self) -> None:
        values = dict(self.fixed)
        fixed = tuple((name, float(values[name])) for name in self.region.domain if name in values)
        object.__setattr__(self, "fixed", fixed)

    @property
    def is_point(self) -> bool:
        return len(self.fixed) == len(self.region.domain)

    def _map(self, unit: Array) -> tuple[Array, Array, Mask]:
        region = self.region
        points = self._in_box(unit)
        outward = np.zeros(len(region.domain))
        for name, value in self.fixed:
            column, (low, high) = list(region.domain).index(name), region.domain[name]
            points[:, column] = value
            if name in region.space:
                at_low, at_high = (abs(value - end) <= TOLERANCE * (high - low) for end in (low, high))
                outward[column] = at_high - at_low
        normals = np.tile(outward / (np.linalg.norm(outward) or 1), (len(points), 1))
        keep = region.contains(points) if self.fixed else region.inside(points[:, region.columns])
        return points, normals, keep & self._holds(self.where, points)


@dataclass(frozen=True)
class Boundary(Place):
    """Pieces of the boundary, each where its predicate holds, at all times."""

    parts: tuple[tuple[Piece, Boolean], ...]

    def __post_init__(self) -> None:
        wheres: dict[Piece, Boolean] = {}
        for piece, where in self.parts:
            wheres[piece] = sympy.Or(wheres.get(piece, sympy.false), where)
        parts = tuple((piece, wheres[piece]) for piece in self.region.pieces if piece in wheres)
        object.__setattr__(self, "parts", parts)

    @property
    def is_point(self) -> bool:
        return len(self.region.domain) == 1 and len(self.parts) == 1

    def pruned(self) -> "Boundary":
        """The same place without its empty parts."""
        parts = (part for part in self.parts if part[1] == sympy.true or Boundary(self.region, (part,)).share)
        return Boundary(self.region, tuple(parts))

    def _map(self, unit: Array) -> tuple[Array, Array, Mask]:
        region = self.region
        points = self._in_box(unit)
        normals, keep = np.zeros_like(points), np.zeros(len(points), dtype=bool)
        if not self.parts:
            return points, normals, keep
        sizes = np.cumsum([piece.patch.size(region.widths) for piece, _ in self.parts])
        picks = np.searchsorted(sizes[:-1], unit[:, -1] * sizes[-1], side="right")
        for pick, (piece, where) in enumerate(self.parts):
            rows = np.flatnonzero(picks == pick)
            x = piece.patch.map(unit[rows][:, region.columns[:-1]], region.widths)
            points[rows[:, None], region.columns] = x
            normals[rows[:, None], region.columns] = piece.normals(x)
            keep[rows] = region.carries(piece, x) & self._holds(where, points[rows])
        return points, normals, keep


def rest(region: Region, taken: Iterable[Boundary]) -> Boundary:
    """What the taken places leave of the boundary."""
    wheres = dict(Boundary(region, tuple(part for place in taken for part in place.parts)).parts)
    parts = ((piece, sympy.Not(wheres.get(piece, sympy.false))) for piece in region.pieces)
    return Boundary(region, tuple(part for part in parts if part[1] != sympy.false)).pruned()


def overlap(a: Boundary, b: Boundary) -> Boundary:
    """The parts, of non-zero measure, that two places share."""
    wheres = dict(b.parts)
    parts = ((piece, sympy.And(where, wheres[piece])) for piece, where in a.parts if piece in wheres)
    return Boundary(a.region, tuple(parts)).pruned()
