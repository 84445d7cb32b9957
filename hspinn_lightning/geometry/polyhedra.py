"""A shape from a mesh, with its named places and volumes."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hspinn_lightning.errors import InputError
from hspinn_lightning.files.meshes import read_mesh, unique_rows
from hspinn_lightning.files.text import StrPath
from hspinn_lightning.geometry.contacts import at_crossings, uncovered
from hspinn_lightning.geometry.facets import Facets, areas
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

_SNAP = 1e-6
"""Of the box's width: a point this close to a face lies on it, since STL has seven digits."""
_BLEMISH = 1e-3
"""The share of a surface that may pass through itself, as a few facets of a scanned or exported one do."""


def read_part(path: StrPath) -> dict[str, Any]:
    """What `read_mesh` gives, unless the file's bodies overlap."""
    mesh = read_mesh(path)
    inner, part = np.array(mesh.pop("inner")), Polyhedron(mesh)
    lost = inner[~part.inside(inner)] if len(inner) else inner
    if len(spots := lost if len(lost) else part.crossings()):
        raise InputError(
            f"{path}: its bodies overlap, as near ({', '.join(f'{x:.6g}' for x in spots[0])}), or touch "
            "along curved faces whose meshes differ. Fuse them, or in Gmsh join them with BooleanFragments."
        )
    return mesh


class Polyhedron:
    """What a closed faceted surface encloses, in the plane or in space. `mesh` is what `read_mesh` gives."""

    def __init__(self, mesh: Mapping[str, Any], scale: float = 1.0) -> None:
        self._corners = scale * np.array(mesh["points"], dtype=float)[np.array(mesh["facets"], dtype=np.intp)]
        self.dimension = d = self._corners.shape[2]
        if self._corners.shape[1:] not in ((2, 2), (3, 3)) or not np.isfinite(self._corners).all():
            raise ValueError(f"facets of {d} coordinates need {d} finite corners")
        numbers = np.arange(len(self._corners))
        self._surface = numbers[mesh["surface"]]
        by_size = sorted(mesh["places"].items(), key=lambda item: (-len(item[1]), item[0]))
        self.places = {name: numbers[own] for name, own in by_size}  # a piece is labelled by its last name
        self._outlines = {name: numbers[own] for name, own in mesh["volumes"].items()}
        self._extent = float(np.ptp(self._corners, axis=(0, 1)).max())
        rounded = min(
            2e-7 * float(abs(self._corners).max()), 20 * _SNAP * self._extent
        )  # far from the origin
        self._slack = max(_SNAP * self._extent, rounded)  # facets that are closer touch
        self.bulge = scale * float(mesh.get("bulge", 0))  # of curved elements, whose facets are flat here

    @cached_property
    def whole(self) -> Facets:
        """The closed surface, with what bodies that touch cover of each other."""
        return Facets(self._corners[self._surface])

    @cached_property
    def volumes(self) -> dict[str, Facets]:
        return {name: Facets(self._corners[own]) for name, own in self._outlines.items()}

    @property
    def patches(self) -> tuple[Facets, ...]:
        return (Facets(self._exposed()[1]),)

    def inside(self, points: Array) -> Mask:
        return self.whole.inside(points)

    def fit_into(self, box: Mapping[str, tuple[float, float]]) -> None:
        """Refuse a part that leaves the box, and put what nearly lies on a face onto it."""
        if len(box) != self.dimension:
            raise InputError(
                f"The part has {self.dimension} space coordinates, but the domain has {len(box)}."
            )
        low, high = np.transpose(list(box.values()))
        first, last = self._corners.min(axis=(0, 1)), self._corners.max(axis=(0, 1))
        slack = _SNAP * (high - low)
        if (first < low - slack).any() or (last > high + slack).any():
            spans = ", ".join(f"{x}: [{a:.7g}, {b:.7g}]" for x, a, b in zip(box, first, last, strict=True))
            raise InputError(
                f"The part reaches outside the domain: it spans {{{spans}}}. Widen the domain or, if the "
                "file is in other units, give a factor such as `scale: 1e-3` for millimetres."
            )
        for face in low, high:
            self._corners = np.where(abs(self._corners - face) <= slack, face, self._corners)
        for stale in "whole", "volumes":
            vars(self).pop(stale, None)

    def parts(self, low: Array, high: Array) -> Iterator[tuple[tuple[str, ...], Facets]]:
        """The surface in parts, whose facets have the same names and lie on the same face of the box."""
        numbers, corners = self._exposed()
        on_faces = [(corners == face).all(axis=1) for face in (low, high)]
        marks = np.column_stack([*(np.isin(numbers, own) for own in self.places.values()), *on_faces])
        kinds, kind = unique_rows(marks)
        for k, mark in enumerate(kinds):
            names = tuple(name for name, has in zip(self.places, mark, strict=False) if has)
            yield names, Facets(corners[kind == k], 3 * _SNAP * float((high - low).max()))

    def crossings(self) -> Array:
        """(n, d) points near which the surface passes through itself."""
        corners, is_hidden = self._turned_inward(listed := self._corners[self._proper])
        found, sizes = at_crossings(corners, is_hidden), np.linalg.norm(areas(corners), axis=1)
        # Between bodies that touch there is solid on both sides. Where they overlap flush, there is none.
        found[is_hidden] = ~self._sides(listed[is_hidden])[0]
        return corners[found & (sizes @ found > _BLEMISH * sizes.sum())].mean(axis=1)

    @property
    def _proper(self) -> Index:
        """The surface's facets, without those that have no area."""
        sizes = np.linalg.norm(areas(self._corners[self._surface]), axis=1)
        return self._surface[sizes > 1e-15 * self._extent ** (self.dimension - 1)]

    def _exposed(self) -> tuple[Index, Array]:
        """The facets, or their parts, with the solid on one side alone: their numbers, and their corners."""
        numbers = self._proper
        corners, is_hidden = self._turned_inward(self._corners[numbers])
        facet, parts = uncovered(corners, is_hidden, self._slack)
        is_hidden, is_cut = is_hidden[facet], (parts != corners[facet]).any(axis=(1, 2))
        parts[is_cut], is_hidden[is_cut] = self._turned_inward(parts[is_cut])
        return numbers[facet[~is_hidden]], parts[~is_hidden]

    def _turned_inward(self, corners: Array) -> tuple[Array, Mask]:
        """With their normals toward the solid, whatever the file says; and whether both sides are alike."""
        ahead, behind = self._sides(corners)
        return np.where(behind[:, None, None], corners[:, ::-1], corners), ahead == behind

    def _sides(self, corners: Array) -> tuple[Mask, Mask]:
        """Whether there is solid just off each facet: where its normal points, and on the other side."""
        normals, weights = areas(corners), np.sqrt([2, 3, 5][: self.dimension])
        step = self._slack * normals / np.linalg.norm(normals, axis=1, keepdims=True)
        middles = weights @ corners / weights.sum()
        return self.inside(middles + step), self.inside(middles - step)


def sharp_corners(segments: Array) -> tuple[Array, Array]:
    """Where closed chains of (n, 2, 2) segments really turn, and by what angle to the left.

    A faceted curve turns a little at every point. A corner turns by over 40°, or by over 5° and three times
    as much as the points next to it.
    """
    points, ends = unique_rows(segments.reshape(-1, 2))
    start, stop = ends.reshape(-1, 2).T
    heading = np.angle((segments[:, 1] - segments[:, 0]) @ [1, 1j])
    headings = np.full((2, len(points)), np.nan)
    headings[0, stop], headings[1, start] = heading, heading
    turns = np.nan_to_num((headings[1] - headings[0] + math.pi) % math.tau - math.pi)
    beside = np.zeros(len(points))
    np.maximum.at(beside, np.append(start, stop), abs(turns)[np.append(stop, start)])
    sharp = (abs(turns) > math.radians(40)) | (abs(turns) > np.maximum(math.radians(5), 3 * beside))
    return points[sharp], turns[sharp]
