"""A region of space, shapes joined inside a box, and the smooth pieces of its boundary.

Tolerances and measures are taken with the box scaled to a unit cube, so they do not depend on units.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.geometry.crossings import crossings
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.polyhedra import Partition, Polyhedron
from hspinn_lightning.geometry.shapes import Patch, Shape, box_faces
from hspinn_lightning.geometry.surfaces import Arc, Array, Flat, Mask, Segment

Tree = str | tuple[str, "Tree", "Tree"]

TOLERANCE = 1e-6
"""How far outside a point may lie and still count: tables often hold six or seven digits."""
_STEP = 1e-9
"""Surfaces closer than this are the same."""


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
        gradient = self.patch.gradient(points)
        return -self.side * gradient / np.linalg.norm(gradient, axis=1, keepdims=True) + 0.0


class Region:
    """The part of the domain's box where the equations hold."""

    def __init__(
        self,
        domain: Mapping[str, tuple[float, float]],
        shapes: Mapping[str, Shape] | None = None,
        tree: Tree = "box",
        periodic: Collection[str] = (),
    ) -> None:
        self.domain = {name: (float(low), float(high)) for name, (low, high) in domain.items()}
        self.space = tuple(name for name in domain if name != "t")
        self.periodic = tuple(name for name in domain if name in periodic)
        self.columns = [list(domain).index(name) for name in self.space]
        self.low, self.high = np.reshape([self.domain[name] for name in self.space], (-1, 2)).T
        self.widths = self.high - self.low
        self._tree, self._declared = tree, dict(shapes or {})
        self._shapes = {name: self._shape(name) for name in _leaves(tree) if name != "box"}
        own, faces = list(self._shape_outlines()), list(self._faces())
        # Where outlines coincide, the first has the piece. Those that can be cut to size come last.
        plane = [piece for piece in own if isinstance(piece.patch, Segment | Arc)]
        self.outlines = (*(piece for piece in own if piece not in plane), *faces, *plane)
        found = [piece for outline in (*faces, *own) for piece in self._pieces_of(outline)]
        if self.space and not found:
            raise InputError("The region is empty. Check that its shapes overlap the domain and each other.")
        self.is_box = all(piece.face for piece in found)
        self.pieces = tuple(piece for piece in found if not (piece.face and piece.face[0] in self.periodic))
        self._check_periodic()

    @cached_property
    def interfaces(self) -> tuple[Partition, ...]:
        """The surfaces between the named volumes of every declared mesh."""
        meshes = (shape for shape in self._declared.values() if isinstance(shape, Polyhedron))
        return tuple(each for mesh in meshes for each in mesh.partitions(self.columns))

    def face(self, coordinate: str, value: float) -> tuple[Piece, ...]:
        """The pieces on one face of the box."""
        low, high = self.domain[coordinate]
        ends = [end for end in (low, high) if abs(end - value) <= _STEP * (high - low)]
        if not ends:
            raise InputError(
                f"{coordinate} = {value:g} is no face of the domain. "
                f"Use {coordinate} = {low:.12g} or {coordinate} = {high:.12g}, or the name of a shape."
            )
        if coordinate in self.periodic:
            raise InputError(
                f"The problem is periodic in {coordinate}, so that face takes no other condition."
            )
        if pieces := tuple(piece for piece in self.pieces if piece.face == (coordinate, ends[0])):
            return pieces
        raise InputError(f"{coordinate} = {value:g} is no part of the region's boundary.")

    def named(self, name: str) -> tuple[Piece, ...]:
        """The pieces that belong to a shape, to "box" or to "boundary"."""
        if pieces := tuple(piece for piece in self.pieces if name in ("boundary", *piece.names)):
            return pieces
        if name == "boundary":
            raise InputError(
                "There is no boundary: the problem has no space coordinate that is not periodic."
            )
        meshes = {key: shape for key, shape in self._declared.items() if isinstance(shape, Polyhedron)}
        for key, mesh in meshes.items():
            if name in mesh.places or name in mesh.volumes.keys() - self._declared.keys():
                what = "lies inside or outside the region" if name in mesh.places else "is a volume"
                what = what if key in self._shapes else f"belongs to '{key}', which `region` does not use"
                raise InputError(f"'{name}' is no part of the region's boundary: it {what}.")
        if name not in (known := ["box", "boundary", "rest", *self._declared]):
            listed = "".join(
                f" The file of '{key}' names: {', '.join(mesh.places) or 'no place'}."
                for key, mesh in meshes.items()
            )
            known += [place for mesh in meshes.values() for place in mesh.places]
            raise InputError(f"There is no place or shape '{name}'. {did_you_mean(name, known)}{listed}")
        if name != "box" and name not in self._shapes:
            raise InputError(f"'{name}' is no part of the boundary, because `region` does not use it.")
        raise InputError(f"'{name}' is no part of the region's boundary.")

    def contains(self, points: Array) -> Mask:
        """Which of the (n, len(domain)) points lie in the closed region, and in the span of time."""
        points = np.asarray(points, dtype=float)
        low, high = np.transpose(list(self.domain.values()))
        margin = TOLERANCE * (high - low)
        in_box = ((points >= low - margin) & (points <= high + margin)).all(axis=1)
        if self.is_box:
            return in_box
        x = points[:, self.columns]
        # The nudge, in no special direction, takes points off the seam between two joined shapes.
        nudged = x + _STEP * self.widths * np.sqrt(np.resize([0.2, 0.3, 0.5], len(self.space)))
        step = _STEP * self.widths
        found = self.inside(np.clip(nudged, self.low + step, self.high - step))
        for piece in self.pieces:
            if not piece.face:
                found[~found] = self.touches(piece, x[~found])
        return in_box & found

    def inside(self, x: Array) -> Mask:
        """Which points of space lie inside, with no tolerance."""
        return ((x >= self.low) & (x <= self.high)).all(axis=1) & self._joined(self._tree, x)

    def carries(self, piece: Piece, x: Array) -> Mask:
        """Which points of a piece's patch lie on the boundary."""
        if isinstance(piece.patch, Segment | Arc) or self._is_alone(piece.patch) or not self._shapes:
            return np.ones(len(x), dtype=bool)
        return self._sides(piece.patch, x) == piece.side

    def touches(self, piece: Piece, x: Array, tolerance: float = TOLERANCE) -> Mask:
        """Which points of space lie on a piece."""
        nearest = piece.patch.nearest(x, self.widths)
        near = (abs(nearest - x) <= tolerance * self.widths).all(axis=1)
        carried = self.carries(piece, nearest[near])
        # On its very edge a piece is not sure to carry a point, so look around.
        for signs in itertools.product((-0.5, 0.5), repeat=min(len(self.space), 3)):
            if not carried.all():
                step = (
                    tolerance
                    * self.widths
                    * np.resize(np.sqrt([0.5, 0.7, 1])[: len(signs)] * signs, len(self.space))
                )
                carried[~carried] = self.carries(
                    piece, piece.patch.nearest(nearest[near][~carried] + step, self.widths)
                )
        near[near] = carried
        return near

    def _shape(self, name: str) -> Shape:
        if name not in self._declared:
            raise InputError(f"There is no shape '{name}'. {did_you_mean(name, ['box', *self._declared])}")
        shape = self._declared[name]
        if shape.dimension != len(self.space):
            raise InputError(
                f"The shape '{name}' needs {shape.dimension} space coordinates, "
                f"but the domain has {len(self.space)}."
            )
        return shape

    def _joined(self, tree: Tree, x: Array) -> Mask:
        if isinstance(tree, str):
            return np.ones(len(x), dtype=bool) if tree == "box" else self._shapes[tree].inside(x)
        left, right = self._joined(tree[1], x), self._joined(tree[2], x)
        return {"-": left & ~right, "|": left | right, "&": left & right}[tree[0]]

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
                parts = [((name,), patch) for patch in shape.patches]
            for names, patch in parts:
                piece = Piece(names, names[-1], None, patch, 1)
                for face in self._faces() if not isinstance(patch, Segment | Arc) else ():
                    assert isinstance(face.patch, Flat)
                    gaps = face.patch.level(list((np.array(patch.bounds)).T))
                    if (abs(gaps) <= _STEP * abs(self.widths @ face.patch.inward)).all():
                        label = piece.label if names[1:] else face.label
                        piece = replace(piece, names=(*names, "box"), label=label, face=face.face)
                yield piece

    def _sides(self, patch: Patch, x: Array) -> Array:
        """At points of a patch: 1 or -1 where the region lies on that side alone, otherwise 0.

        It is 0 too where an earlier outline runs along this one.
        """
        across = patch.gradient(x) * self.widths
        step = _STEP * self.widths * across / np.linalg.norm(across, axis=1, keepdims=True)
        sides = self.inside(x + step).astype(float) - self.inside(x - step)
        owner = next(outline.owner for outline in self.outlines if outline.patch is patch)
        for other in itertools.takewhile(lambda outline: outline.patch is not patch, self.outlines):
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
        return (abs(patch.nearest(x, self.widths) - x) <= _STEP * self.widths).all(axis=1)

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
            for other in self.outlines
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
            cut for other in self.outlines for cut in crossings(curve, other.patch, self.widths)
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

    def _check_periodic(self) -> None:
        for name in self.periodic if not self.is_box else ():
            if name in self.space:
                axis = self.space.index(name)
                unit = np.random.default_rng(0).random((1, 4096, len(self.space))).repeat(2, axis=0)
                unit[:, :, axis] = [[_STEP], [1 - _STEP]]
                first, last = (self.inside(self.low + face * self.widths) for face in unit)
                if (first != last).any() or not first.any():
                    raise InputError(
                        f"The problem is periodic in {name}, so the region must meet both {name} faces alike."
                    )


def _leaves(tree: Tree) -> list[str]:
    return [tree] if isinstance(tree, str) else [*_leaves(tree[1]), *_leaves(tree[2])]
