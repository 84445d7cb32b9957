"""A region of space, shapes joined inside a box: which points lie in it, and which pieces a name stands for.

Tolerances and measures are taken with the box scaled to a unit cube, so they do not depend on units.
"""

import itertools
from collections.abc import Collection, Mapping

import numpy as np

from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.geometry.pieces import HAIR, Outlines, Piece
from hspinn_lightning.geometry.polyhedra import Polyhedron
from hspinn_lightning.geometry.shapes import Shape
from hspinn_lightning.geometry.surfaces import Array, Mask

Tree = str | tuple[str, "Tree", "Tree"]

TOLERANCE = 1e-6
"""How far outside a point may lie and still count: tables often hold six or seven digits."""
_NO_PLACE = "no place. Gmsh's format 2.2 loses them if Mesh.SaveAll is on"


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
        self._outlines = Outlines(self.space, self.low, self.high, self._shapes, self.inside)
        self.outlines, found = self._outlines.ordered, self._outlines.pieces
        if self.space and not found:
            raise InputError("The region is empty. Check that its shapes overlap the domain and each other.")
        self.is_box = all(piece.face for piece in found)
        self.pieces = tuple(piece for piece in found if not (piece.face and piece.face[0] in self.periodic))
        self._check_periodic()

    @property
    def meshes(self) -> dict[str, Polyhedron]:
        """The shapes from files that it is made of."""
        return {name: shape for name, shape in self._shapes.items() if isinstance(shape, Polyhedron)}

    def face(self, coordinate: str, value: float) -> tuple[Piece, ...]:
        """The pieces on one face of the box."""
        low, high = self.domain[coordinate]
        ends = [end for end in (low, high) if abs(end - value) <= HAIR * (high - low)]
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
                f" The file of '{key}' names: {', '.join(mesh.places) or _NO_PLACE}."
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
        nudged = x + HAIR * self.widths * np.sqrt(np.resize([0.2, 0.3, 0.5], len(self.space)))
        step = HAIR * self.widths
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
        return self._outlines.carries(piece, x)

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

    def _check_periodic(self) -> None:
        for name in self.periodic if not self.is_box else ():
            if name in self.space:
                axis = self.space.index(name)
                unit = np.random.default_rng(0).random((1, 4096, len(self.space))).repeat(2, axis=0)
                unit[:, :, axis] = [[HAIR], [1 - HAIR]]
                first, last = (self.inside(self.low + face * self.widths) for face in unit)
                if (first != last).any() or not first.any():
                    raise InputError(
                        f"The problem is periodic in {name}, so the region must meet both {name} faces alike."
                    )


def _leaves(tree: Tree) -> list[str]:
    return [tree] if isinstance(tree, str) else [*_leaves(tree[1]), *_leaves(tree[2])]
