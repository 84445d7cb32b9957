"""High-order quadrature on many axis-aligned boxes at once, cut by the region and by level sets.

`low` and `high` are (B, len(domain)), and lie within the domain. An axis with low == high is flat, in all
boxes of a call alike, and has measure 1. `order` counts the Gauss points along each axis of each smooth part.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from hspinn_lightning.geometry.cutting import Cutter, Level, Rule, cut_boxes, split_rule
from hspinn_lightning.geometry.region import Piece, Region
from hspinn_lightning.geometry.series import Index
from hspinn_lightning.geometry.surfaces import Arc, Array, Curve, Flat, Mask, Segment

__all__ = ["Level", "Rule", "boundary_rule", "corners", "crossed", "level_rule", "touching", "volume_rule"]

_ROUNDING = 1e-14
"""Of the size of a coordinate: positions closer than this are the same."""


def crossed(region: Region, low: Array, high: Array, levels: Sequence[Level] = ()) -> Mask:
    """Whether the boundary or a level may pass through each open box."""
    return cut_boxes(_cutters(region, region.pieces, levels), low, high)


def volume_rule(region: Region, low: Array, high: Array, order: int, levels: Sequence[Level] = ()) -> Rule:
    """The region's part of each box. A flat box on the boundary counts as inside."""
    cutters = _cutters(region, region.pieces, levels)
    return split_rule(cutters, low, high, order, _inside(region, low, high))


def level_rule(
    region: Region, level: Level, low: Array, high: Array, order: int, levels: Sequence[Level] = ()
) -> Rule:
    """The zero set of `level` in the region, with normals toward level > 0.

    Where it lies on a face between two boxes, it belongs to the one in which level > 0.
    """
    cutters = _cutters(region, region.pieces, [other for other in levels if other is not level])
    return split_rule(cutters, low, high, order, _inside(region, low, high), Cutter(level))


def boundary_rule(
    region: Region, piece: Piece, low: Array, high: Array, order: int, levels: Sequence[Level] = ()
) -> Rule:
    """A piece, with outward normals. On a face between two boxes, it belongs to that on the region's side."""
    columns, patch = region.columns, piece.patch
    others = [] if isinstance(patch, Curve) else [other for other in region.pieces if other is not piece]
    cutters = _cutters(region, others, levels)
    if isinstance(patch, Flat) and np.count_nonzero(patch.inward) == 1:
        box, low, high = _on_plane(region, piece, low, high)
        rule = split_rule(cutters, low, high, order, lambda x: region.carries(piece, x[:, columns]))
        rule = rule._replace(box=box[rule.box])
    else:

        def on_piece(points: Array) -> Mask:
            return region.touches(piece, points[:, columns], 1e-11)

        cutters += _ends(region, piece)
        rule = split_rule(cutters, low, high, order, on_piece, _cutter(region, piece))
    rule.normals[:] = 0
    rule.normals[:, columns] = piece.normals(rule.points[:, columns])
    return rule


def touching(region: Region, piece: Piece, low: Array, high: Array) -> Mask:
    """Whether each closed box, with a slack of 1e-9 of its size, meets the piece."""
    slack = np.zeros_like(low, dtype=float)
    sizes = (high - low)[:, region.columns] / region.widths
    slack[:, region.columns] = 1e-9 * sizes.max(axis=1, keepdims=True) * region.widths + 20 * _rounding(
        region
    )
    # Time does not matter, so one moment will do.
    found = boundary_rule(region, piece, low - slack, np.where(slack > 0, high + slack, low), 1).box
    return np.bincount(found, minlength=len(low)) > 0


def corners(region: Region) -> Array:
    """(n, len(space)): in the plane, the ends of pieces at which the boundary turns."""
    found: list[tuple[Array, list[Array]]] = []
    for piece in region.pieces if len(region.space) == 2 else ():
        ends = _end_points(piece)
        for end, normal in zip(ends, piece.normals(ends), strict=True):
            same = [normals for point, normals in found if (abs(point - end) <= 1e-7 * region.widths).all()]
            if same:
                same[0].append(normal)
            else:
                found.append((end, [normal]))
    turning = [point for point, normals in found if np.ptp(normals, axis=0).max() > 1e-6]
    return np.reshape(turning, (len(turning), len(region.space)))


def _end_points(piece: Piece) -> Array:
    curve = piece.patch
    if not isinstance(curve, Curve) or (
        isinstance(curve, Arc) and curve.last - curve.first > 2 * np.pi - 1e-9
    ):
        return np.empty((0, 2))
    return curve.at(np.array([0.0, 1.0]))


def _rounding(region: Region) -> Array:
    return _ROUNDING * np.maximum(abs(region.low), abs(region.high))


def _inside(region: Region, low: Array, high: Array) -> Callable[[Array], Mask]:
    flat = (low == high).all(axis=0)[region.columns]
    if region.is_box:
        return lambda points: np.ones(len(points), dtype=bool)
    if flat.all():
        return region.contains
    # To both sides of a flat box, and in no special direction off any seam between two joined shapes.
    signs = list(itertools.product(*((-1, 1) if each else (0.1,) for each in flat)))
    nudges = np.sqrt(2 + np.arange(len(flat))) * signs * _rounding(region)
    return lambda points: np.any([region.inside(points[:, region.columns] + by) for by in nudges], axis=0)


def _bounded(region: Region, level: Callable[[Array], Array], low: Array, high: Array) -> Cutter:
    """A quadric in space that matters only between two corners."""
    bounds = np.repeat([[-np.inf], [np.inf]], len(region.domain), axis=1)
    bounds[:, region.columns] = low - _rounding(region), high + _rounding(region)
    return Cutter(lambda points: level(points[:, region.columns]), bounds, is_quadric=True)


def _cutter(region: Region, piece: Piece) -> Cutter:
    return _bounded(region, lambda x: piece.side * piece.patch.level(list(x.T)), *piece.patch.bounds)


def _cutters(region: Region, pieces: Sequence[Piece], levels: Sequence[Level]) -> list[Cutter]:
    return [*(_cutter(region, piece) for piece in pieces if not piece.face), *map(Cutter, levels)]


def _ends(region: Region, piece: Piece) -> list[Cutter]:
    """The lines across a curve at its ends."""

    def across(line: Segment) -> Cutter:
        return _bounded(region, lambda x: line.level(list(x.T)), np.array(line.start), np.array(line.start))

    ends = _end_points(piece)
    tips = ends + piece.normals(ends) * region.widths.min() if len(ends) else ends
    return [across(Segment(tuple(end), tuple(tip))) for end, tip in zip(ends, tips, strict=True)]


def _on_plane(region: Region, piece: Piece, low: Array, high: Array) -> tuple[Index, Array, Array]:
    """The boxes that hold some of a piece that is parallel to their faces, and its part of each."""
    assert isinstance(piece.patch, Flat)
    inward, columns, rounding = piece.side * np.array(piece.patch.inward), region.columns, _rounding(region)
    start, stop = piece.patch.bounds
    below, above = low[:, columns], high[:, columns]
    first, last = np.maximum(below, start), np.minimum(above, stop)
    inner = start + inward * rounding
    holds = np.where(inward, (below <= inner) & (inner < above), last - first > rounding)
    box = np.flatnonzero(np.where(below == above, last - first >= -rounding, holds).all(axis=1))
    low, high = low[box].astype(float), high[box].astype(float)
    low[:, columns] = np.where(inward, start, first[box])
    high[:, columns] = np.where(inward, start, np.maximum(first, last)[box])
    return box, low, high
