"""The smooth pieces of a region's boundary, traced along the faces of its box and the outlines of its shapes.

Tolerances are taken with the box scaled to a unit cube, so they do not depend on units.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hspinn_lightning.geometry.crossings import crossings
from hspinn_lightning.geometry.cylinders import Tube
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.polyhedra import Polyhedron
from hspinn_lightning.geometry.shapes import Patch, Quadric, Shape, box_faces
from hspinn_lightning.geometry.surfaces import Arc, Array, Face, Flat, Mask, Segment

HAIR = 1e-9
"""Surfaces closer than this are the same."""
OVERHANG = 0.05
"""What a trimmed patch keeps beyond the box, so that its new edges lie on none of that one's faces."""


@dataclass(frozen=True)
class Piece:
    """A piece of the boundary. A segment or an arc is cut to size; any other patch may overhang."""

    names: tuple[str, ...]  # "box", the shapes on whose outline it lies, and their names for it
    label: str
    face: tuple[str, float] | None
    patch: Patch
    side: int  # the sign of the patch's level on the region's side

    @property
    def owner(self) -> str:
        return self.names[0]

    def normals(self, points: Array) -> Array:
        return -self.side * _unit(self.patch.gradient(points)) + 0.0


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Outlines:
    """Every surface that might bound a region. `inside` tells which points of space lie in the region."""

    def __init__(
        self,
        space: tuple[str, ...],
        low: Array,
        high: Array,
        shapes: Mapping[str, Shape],
        inside: Callable[[Array], Mask],
    ) -> None:
        self.space, self.low, self.high, self.widths = space, low, high, high - low
        self._shapes, self.inside = shapes, inside
        own, faces = list(self._shape_outlines()), list(self._faces())
        # Where outlines coincide, the first has the piece. Those that can be cut to size come last.
        plane = [piece for piece in own if isinstance(piece.patch, Segment | Arc)]
        self.ordered = (*(piece for piece in own if piece not in plane), *faces, *plane)
        self.pieces = [piece for outline in (*faces, *own) for piece in self._pieces_of(outline)]

    def carries(self, piece: Piece, x: Array) -> Mask:
        """Which points of a piece's patch lie on the boundary."""
        if isinstance(piece.patch, Segment | Arc) or self._is_alone(piece.patch) or not self._shapes:
            return np.ones(len(x), dtype=bool)
        found = self._sides(piece.patch, x) == piece.side
        # Where another surface only grazes this one, as a bore may a wall, the points beside it decide.
        for other in (each.patch for each in self.ordered if not isinstance(each.patch, Facets)):
            if other is not piece.patch and len(own := np.flatnonzero(~found)):
                own = own[self._has_level(other, x[own])]
                if len(own):
                    beside = self._beside(piece.patch, x[own])
                    aligned = abs((_unit(other.gradient(x[own])) * piece.normals(x[own])).sum(axis=1)) > 0.999
                    grazed = aligned & ~self._has_level(other, beside)
                    found[own[grazed]] = self._sides(piece.patch, beside[grazed]) == piece.side
        return found

    def _has_level(self, patch: Quadric, x: Array) -> Mask:
        """Which points lie on the whole plane or quadric that carries a patch."""
        return abs(patch.level(list(x.T))) <= 2 * HAIR * self.widths.max()

    def _beside(self, patch: Patch, x: Array) -> Array:
        """Points of a patch, so far off in no special direction that a grazing surface is many hairs away."""
        normals = _unit(patch.gradient(x))
        step = 10 * HAIR**0.5 * self.widths.max() * np.sqrt(np.resize([0.2, 0.3, 0.5], len(self.space)))
        return patch.nearest(x + step - (normals @ step)[:, None] * normals, self.widths)

    def _faces(self) -> Iterator[Piece]:
        for face in box_faces(tuple(self.low.tolist()), tuple(self.high.tolist())):
            name, value, ends = self.space[face.axis], face.start[face.axis], (face.start, face.stop)
            patch: Patch = face
            if len(self.space) == 2:
                patch = Segment(*ends) if (face.sign > 0) == (face.axis == 1) else Segment(*ends[::-1])
            yield Piece(("box",), f"{name} = {value:g}", (name, value), patch, 1)

    def _shape_outlines(self) -> Iterator[Piece]:
        for name, shape in self._shapes.items():
            parts: list[tuple[tuple[str, ...], Patch]]
            if isinstance(shape, Polyhedron):
                parts = [((name, *own), patch) for own, patch in shape.parts(self.low, self.high)]
            else:
                parts = [((name,), self._trimmed(patch)) for patch in shape.patches]
            for names, patch in parts:
                piece = Piece(names, names[-1], None, patch, 1)
                for face in self._faces() if not isinstance(patch, Segment | Arc) else ():
                    assert isinstance(face.patch, Flat)
                    gaps = face.patch.level(list((np.array(patch.bounds)).T))
                    if (abs(gaps) <= HAIR * abs(self.widths @ face.patch.inward)).all():
                        label = piece.label if names[1:] else face.label
                        piece = replace(piece, names=(*names, "box"), label=label, face=face.face)
                yield piece

    def _trimmed(self, patch: Patch) -> Patch:
        """Cut down to about the box. Random points on a long cutter would hardly find its part in there."""
        if not isinstance(patch, Face | Tube):
            return patch
        return patch.within(self.low - OVERHANG * self.widths, self.high + OVERHANG * self.widths)

    def _sides(self, patch: Patch, x: Array) -> Array:
        """At points of a patch: 1 or -1 where the region lies on that side alone, otherwise 0.

        It is 0 too where an earlier outline runs along this one.
        """
        across = patch.gradient(x) * self.widths
        step = HAIR * self.widths * across / np.linalg.norm(across, axis=1, keepdims=True)
        sides = self.inside(x + step).astype(float) - self.inside(x - step)
        owner = next(outline.owner for outline in self.ordered if outline.patch is patch)
        for other in itertools.takewhile(lambda outline: outline.patch is not patch, self.ordered):
            if other.owner != owner and not isinstance(other.patch, Segment | Arc):
                near = np.flatnonzero(sides)
                near = near[self._lies_on(other.patch, x[near])]
                along = (other.normals(x[near]) * across[near] / self.widths).sum(axis=1)
                sides[near[abs(along) > 0.999 * np.linalg.norm(across[near] / self.widths, axis=1)]] = 0
        return sides

    def _is_alone(self, patch: Patch) -> bool:
        """Whether these are facets of the only shape, which then bound the region all or none."""
        return isinstance(patch, Facets) and len(self._shapes) == 1

    def _lies_on(self, patch: Patch, x: Array) -> Mask:
        return np.all(abs(patch.nearest(x, self.widths) - x) <= HAIR * self.widths, axis=1)

    def _pieces_of(self, outline: Piece) -> Iterator[Piece]:
        patch = outline.patch
        if not self._shapes:
            yield outline
        elif isinstance(patch, Segment | Arc):
            yield from self._stretches(outline, patch)
        else:
            count = 64 if self._is_alone(patch) else 8192
            x = patch.map(np.random.default_rng(0).random((count, len(self.space) - 1)), self.widths)
            sides = self._sides(patch, x)
            for side in sorted(set(sides) - {0}):
                if names := self._names(outline, x[sides == side]):
                    yield Piece(names, outline.label, outline.face, patch, int(side))

    def _names(self, outline: Piece, x: Array) -> tuple[str, ...]:
        """The names of the outlines through all these points; none if an earlier outline has them."""
        through = [
            other
            for other in self.ordered
            if other is outline
            or (
                other.owner != outline.owner
                and all(self._lies_on(other.patch, each).all() for each in (x[:1], x))
            )
        ]
        return (
            tuple(dict.fromkeys(n for other in through for n in other.names)) if through[0] is outline else ()
        )

    def _stretches(self, outline: Piece, curve: Segment | Arc) -> Iterator[Piece]:
        """Cut a curve wherever another outline meets it, and keep the stretches that bound the region."""

        def state(span: tuple[float, float]) -> tuple[int, tuple[str, ...]]:
            x = curve.at(span[0] + (span[1] - span[0]) * np.sqrt([0.05, 0.2, 0.7]))
            side = int(np.median(self._sides(curve, x)))  # one point might be a point of tangency
            return side, self._names(outline, x) if side else ()

        cuts = [0.0]
        for cut in sorted(
            cut for other in self.ordered for cut in crossings(curve, other.patch, self.widths)
        ):
            if cuts[-1] + 1e-7 < cut < 1 - 1e-7:
                cuts.append(cut)
        runs = []
        for found, group in itertools.groupby(itertools.pairwise([*cuts, 1.0]), state):
            spans = list(group)
            runs.append((found, spans[0][0], spans[-1][1]))
        if isinstance(curve, Arc) and len(runs) > 1 and runs[0][0] == runs[-1][0]:
            runs[0] = (runs[0][0], runs.pop()[1] - 1, runs[0][2])
        for (side, names), first, last in runs:
            if names:
                yield Piece(names, outline.label, outline.face, curve.cut(first, last), side)
