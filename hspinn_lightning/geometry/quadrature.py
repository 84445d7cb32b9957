"""High-order quadrature on many axis-aligned boxes at once, cut by the region and by level sets.

`low` and `high` are (B, len(domain)), and lie within the domain. An axis with low == high is flat, in all
boxes of a call alike, and has measure 1. `order` counts the Gauss points along each axis of each smooth part.
Where facets pass through a box, its rule has a bounded number of points and is good to about 1e-5.

A `rough` rule is for least squares, which needs points that are well spread more than exact integrals. It is
several times cheaper. At order 7 it is good to about 1e-6 and, among facets, up to the total degree 5.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from hspinn_lightning.files.meshes import unique_rows
from hspinn_lightning.geometry.corners import corners, end_points
from hspinn_lightning.geometry.cutting import Cutter, Level, Rule, cut_boxes, free_axes, merged, split_rule
from hspinn_lightning.geometry.facet_rules import on_facets
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.moment_fitting import thinned
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.shapes import Quadric
from hspinn_lightning.geometry.simplices import ROUNDING, within
from hspinn_lightning.geometry.slicing import Cutting, in_boxes
from hspinn_lightning.geometry.surfaces import Arc, Array, Flat, Index, Mask, Segment

__all__ = ["Level", "Rule", "boundary_rule", "corners", "crossed", "level_rule", "touching", "volume_rule"]

FACET_ERROR = 1e-5
"""About the relative error of an integral over a region with facets."""


def crossed(region: Region, low: Array, high: Array, levels: Sequence[Level] = ()) -> Mask:
    """Whether the boundary or a level may pass through each open box."""
    cutting = _cutting(region, region.pieces, levels, region.contains)
    return cut_boxes(cutting.smooth, low, high) | _has_facets(cutting, low, high)


def volume_rule(
    region: Region, low: Array, high: Array, order: int, levels: Sequence[Level] = (), *, rough: bool = False
) -> Rule:
    """The region's part of each box. A flat box on the boundary counts as inside."""
    keep, on_wall, rules = _inside(region, low, high), _on_walls(region, low, high), []
    for is_on_wall in np.unique(on_wall).tolist() or [False]:
        # A fillet only grazes the plane of its wall. Where it begins, the outline of some other shape runs.
        cutting = _cutting(region, region.outlines if is_on_wall else region.pieces, levels, keep)
        some = np.flatnonzero(on_wall == is_on_wall)
        rule = _rule(cutting._replace(rough=rough), low[some], high[some], order, levels)
        rules.append(rule._replace(box=some[rule.box]))
    return merged(rules)


def level_rule(
    region: Region,
    level: Level,
    low: Array,
    high: Array,
    order: int,
    levels: Sequence[Level] = (),
    *,
    rough: bool = False,
) -> Rule:
    """The zero set of `level` in the region, with normals toward level > 0.

    Where it lies on a face between two boxes, it belongs to the one in which level > 0.
    """
    levels = [other for other in levels if other is not level]
    cutting = _cutting(region, region.pieces, levels, _inside(region, low, high))
    return _rule(cutting._replace(rough=rough), low, high, order, levels, Cutter(level))


def boundary_rule(
    region: Region,
    piece: Piece,
    low: Array,
    high: Array,
    order: int,
    levels: Sequence[Level] = (),
    *,
    rough: bool = False,
) -> Rule:
    """A piece, with outward normals. On a face between two boxes, it belongs to that on the region's side."""
    columns, patch = region.columns, piece.patch
    cutting = _around(region, piece, levels)._replace(rough=rough)
    if isinstance(patch, Facets):
        rule = _thinned(
            on_facets(cutting, patch, piece.side, low, high, order), low, high, order, levels, rough
        )
        return rule._replace(normals=0.0 - rule.normals)
    if isinstance(patch, Flat) and np.count_nonzero(patch.inward) == 1:
        box, low, high = _on_plane(region, piece, low, high)
        rule = _rule(cutting, low, high, order, levels)
        rule = rule._replace(box=box[rule.box])
    else:
        cutting = cutting._replace(smooth=[*cutting.smooth, *_ends(region, piece)])
        rule = _rule(cutting, low, high, order, levels, _cutter(region, patch, piece.side))
    rule.normals[:] = 0
    rule.normals[:, columns] = piece.normals(rule.points[:, columns])
    return rule


def touching(region: Region, piece: Piece, low: Array, high: Array) -> Mask:
    """Whether each closed box, with a slack of 1e-9 of its size, meets the piece."""
    slack = np.zeros_like(low, dtype=float)
    sizes = ((high - low)[:, region.columns] / region.widths).max(axis=1, keepdims=True)
    slack[:, region.columns] = 1e-9 * sizes * region.widths + 20 * _rounding(region)
    low, high = low - slack, np.where(slack > 0, high + slack, low)  # one moment in time will do
    if isinstance(piece.patch, Facets):
        found = on_facets(_around(region, piece, ()), piece.patch, piece.side, low, high, 1).box
    else:
        found = boundary_rule(region, piece, low, high, 2, rough=True).box
    return np.bincount(found, minlength=len(low)) > 0


def _rule(
    cutting: Cutting,
    low: Array,
    high: Array,
    order: int,
    levels: Sequence[Level],
    target: Cutter | None = None,
) -> Rule:
    faceted = _has_facets(cutting, low, high)
    plain, cut = np.flatnonzero(~faceted), np.flatnonzero(faceted)
    rule = split_rule(cutting.smooth, low[plain], high[plain], order, cutting.keep, target, cutting.rough)
    rules = [rule._replace(box=plain[rule.box])]
    for batch in np.array_split(cut, len(cut) // 64 + 1) if len(cut) else ():  # fine rules are large
        rule = in_boxes(cutting, low[batch], high[batch], order, target)
        rule = _thinned(rule, low[batch], high[batch], order, levels, cutting.rough)
        rules.append(rule._replace(box=batch[rule.box]))
    return merged(rules)


def _thinned(rule: Rule, low: Array, high: Array, order: int, levels: Sequence[Level], rough: bool) -> Rule:
    """Each box's part on each side of the levels is thinned alone, to 2.5 times the points of a whole one."""
    signs = (each(rule.points) > 0 for each in levels)
    parts = unique_rows(np.column_stack([rule.box, *signs]))[1] if levels and len(rule.box) else rule.box
    is_surface = bool(rule.normals.any())
    most = max(int(2.5 * order ** (int(free_axes(low, high).sum()) - is_surface)), 16)
    degree = 2 * order // 3 + 1 if is_surface else order - 2 * rough
    kept, weights = thinned(parts, rule.points, rule.weights, most, degree, rule.normals)
    return Rule(rule.box[kept], rule.points[kept], weights, rule.normals[kept])


def _on_walls(region: Region, low: Array, high: Array) -> Mask:
    """Which boxes are flat, and lie in the plane of a flat piece of the boundary."""
    found, low, high = np.zeros(len(low), dtype=bool), low[:, region.columns], high[:, region.columns]
    for patch in (piece.patch for piece in region.pieces if not piece.face):
        if isinstance(patch, Flat) and len(axes := np.flatnonzero(patch.inward)) == 1:
            gaps = abs(np.hstack([low[:, axes], high[:, axes]]) - patch.start[axes[0]])
            found |= gaps.max(axis=1) <= _rounding(region)[axes]
    return found


def _has_facets(cutting: Cutting, low: Array, high: Array) -> Mask:
    found = np.zeros(len(low), dtype=bool)
    if cutting.faceted and (high > low)[:, cutting.columns].any():
        found[within(cutting.faceted, cutting.columns, low, high).box] = True
    return found


def _rounding(region: Region) -> Array:
    return ROUNDING * np.maximum(abs(region.low), abs(region.high))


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


def _cutter(
    region: Region, patch: Quadric, side: int = 1, bounds: tuple[Array, Array] | None = None
) -> Cutter:
    """The patch's whole surface, in the boxes that meet its bounds."""
    low, high = bounds or patch.bounds
    reach = np.repeat([[-np.inf], [np.inf]], len(region.domain), axis=1)
    reach[:, region.columns] = low - _rounding(region), high + _rounding(region)
    return Cutter(
        lambda points: side * patch.level(list(points[:, region.columns].T)), reach, is_quadric=True
    )


def _cutting(
    region: Region, pieces: Sequence[Piece], levels: Sequence[Level], keep: Callable[[Array], Mask]
) -> Cutting:
    patches = dict.fromkeys(piece.patch for piece in pieces if not piece.face)
    smooth = [_cutter(region, patch) for patch in patches if not isinstance(patch, Facets)]
    smooth += [Cutter(level) for level in levels]
    faceted = [patch for patch in patches if isinstance(patch, Facets)]
    return Cutting(smooth, faceted, region.columns, keep)


def _around(region: Region, piece: Piece, levels: Sequence[Level]) -> Cutting:
    """What cuts a piece: the levels and, unless it is cut to size, the other outlines."""
    patch = piece.patch

    def keep(points: Array) -> Mask:
        x = points[:, region.columns]
        if isinstance(patch, Facets):
            return region.carries(piece, x)
        on_patch = (abs(patch.nearest(x, region.widths) - x) <= 1e3 * _rounding(region)).all(axis=1)
        return on_patch & region.carries(piece, x)

    others = [] if isinstance(patch, Segment | Arc) else [o for o in region.outlines if o.patch is not patch]
    if isinstance(patch, Facets):
        others = [other for other in others if other.owner != piece.owner]
    return _cutting(region, others, levels, keep)


def _ends(region: Region, piece: Piece) -> list[Cutter]:
    """The lines across a curve at its ends."""
    ends = end_points(piece)
    tips = ends + piece.normals(ends) * region.widths.min() if len(ends) else ends
    return [_cutter(region, Segment(tuple(a), tuple(b)), 1, (a, a)) for a, b in zip(ends, tips, strict=True)]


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
