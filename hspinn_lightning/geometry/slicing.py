"""Fine rules on boxes that facets pass through, good to about 1e-5, with as many points as that takes.

A box is cut into slices, a slice into lines, and a line at the facets. The Gauss rules that place the slices
and the lines are split at the corners that matter most; where there are few corners, that is exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hspinn_lightning.geometry.cutting import Cutter, Rule, cut_boxes, divided, free_axes, merged, split_rule
from hspinn_lightning.geometry.facets import Facets, ranges
from hspinn_lightning.geometry.reduction import gauss, matches
from hspinn_lightning.geometry.simplices import Simplices, sliced, within
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

MOST_SIMPLICES = 400
"""A box with more parts of facets is divided, and its own parts if they have 1.5 times as many, and so on."""
MOST_DIVISIONS = 4
_MOST_BREAKS = {2: 512, 3: 8}
"""For lines in a slice, and for slices in a box."""


class Cutting(NamedTuple):
    """All that cuts the boxes of one call, and which of the parts to keep."""

    smooth: Sequence[Cutter]
    faceted: Sequence[Facets]
    columns: Sequence[int]  # the axes of space
    keep: Callable[[Array], Mask]
    rough: bool = False


def in_boxes(cutting: Cutting, low: Array, high: Array, order: int, target: Cutter | None = None) -> Rule:
    """A rule on the boxes, or on a smooth target in them. Where that meets facets, the boxes are divided."""
    free = free_axes(low, high)
    axes = free & np.isin(np.arange(len(free)), cutting.columns)
    most = MOST_DIVISIONS if axes.sum() > 2 or not target else 16
    box, rules = np.arange(len(low)), []
    extent = np.ptp([patch.bounds for patch in cutting.faceted], axis=(0, 1))
    for depth in range(most + 1):
        inner = within(cutting.faceted, cutting.columns, low, high)
        counts = np.bincount(inner.box, minlength=len(box))
        # Nor can a few slices follow all the edges in a box that holds much of a solid.
        is_large = ((high - low)[:, cutting.columns] > extent / 3).sum(axis=1) > 2
        again = (counts > np.where(is_large, 24, MOST_SIMPLICES * 1.5**depth)) & (depth < most)
        if depth < 3 and axes.sum() > 1:  # slices are not split where a smooth surface turns back
            again |= (counts > 0) & cut_boxes(cutting.smooth, low, high)
        if target:
            again = (counts > 0) & cut_boxes([target], low, high) & (depth < most)
        own = max(min(order, 4), order - 3 * depth)
        plain = np.flatnonzero(~again & ((counts == 0) | bool(target)))
        if target:
            rule = _with_planes(cutting, _of(inner, plain), low[plain], high[plain], own, target)
        else:
            rule = split_rule(cutting.smooth, low[plain], high[plain], own, cutting.keep)
        rules.append(rule._replace(box=box[plain][rule.box]))
        cut = np.setdiff1d(np.flatnonzero(~again), plain)
        work = np.cumsum(counts[cut] ** 2 + 1000) // 300_000  # each line looks at every part in its slice
        for batch in np.split(cut, np.flatnonzero(np.diff(work)) + 1) if len(cut) else ():
            rule = _sliced_rule(cutting, _of(inner, batch), low[batch], high[batch], free, own)
            rules.append(rule._replace(box=box[batch][rule.box]))
        if not again.any():
            break
        box, low, high = divided(box[again], low[again], high[again], axes)
    return merged(rules)


def _with_planes(
    cutting: Cutting, inner: Simplices, low: Array, high: Array, order: int, target: Cutter
) -> Rule:
    """A rule on the target in small boxes, in each of which one plane stands for the facets."""
    free = free_axes(low, high)
    sizes = _sizes(inner, low, high, free)[:, None] if free.sum() > 1 else np.ones((len(inner.box), 1))
    sums = np.zeros((len(low), 1 + 2 * len(free)))
    np.add.at(sums, inner.box, np.hstack([sizes, sizes * inner.corners.mean(axis=1), sizes * inner.normals]))
    middles, normals = np.split(sums[:, 1:] / (sums[:, :1] + 1e-300), 2, axis=1)

    def plane(points: Array) -> Array:  # a further flat axis holds the box's number
        box = points[:, -1].astype(np.intp)
        return ((points[:, :-1] - middles[box]) * normals[box]).sum(axis=1)

    def widened(cutter: Cutter) -> Cutter:
        bounds = None if cutter.bounds is None else np.column_stack([cutter.bounds, [0, np.inf]])
        return Cutter(lambda points: cutter.level(points[:, :-1]), bounds, cutter.is_quadric)

    cutters = [Cutter(plane, is_quadric=True), *map(widened, cutting.smooth)]
    first, last = (np.column_stack([each, np.arange(len(low))]) for each in (low, high))
    rule = split_rule(cutters, first, last, order, lambda x: cutting.keep(x[:, :-1]), widened(target))
    return Rule(rule.box, rule.points[:, :-1], rule.weights, rule.normals[:, :-1])


def _of(simplices: Simplices, boxes: Index) -> Simplices:
    """Those in these boxes, numbered by position in the list."""
    box, which = matches(boxes, simplices.box)
    return simplices.take(which)._replace(box=box)


def _sliced_rule(cutting: Cutting, inner: Simplices, low: Array, high: Array, free: Mask, order: int) -> Rule:
    if free.sum() == 1:
        box, low, high = _spans(inner.box, inner.corners[:, 0, free.argmax()], low, high, int(free.argmax()))
        rule = split_rule(cutting.smooth, low, high, order, cutting.keep)
        return rule._replace(box=box[rule.box])
    # Time first. Then the axis that the facets face least, since their sections change most slowly along it.
    facing, sizes = np.zeros_like(low), _sizes(inner, low, high, free)
    tilts = (inner.normals * (high - low)[inner.box]) ** 2
    tilts /= tilts.sum(axis=1, keepdims=True) + 1e-300
    np.add.at(facing, inner.box, sizes[:, None] * tilts * (tilts < 1 - 1e-12))  # a step is split exactly
    facing[:, ~np.isin(np.arange(len(free)), cutting.columns)] = -1
    best, rules = np.where(free, facing, np.inf).argmin(axis=1), []
    for axis in np.unique(best):
        chosen, rest = np.flatnonzero(best == axis), free & (np.arange(len(free)) != axis)
        own, first, last = _of(inner, chosen), low[chosen], high[chosen]
        breaks = [_smooth_breaks(cutting.smooth, first, last, axis, rest)]
        if axis in cutting.columns:
            masses = (sizes * np.sqrt(tilts[:, axis]))[matches(chosen, inner.box)[1]]
            breaks.append(_corners(own, masses, first, last, axis, _MOST_BREAKS[int(free.sum())]))
        box, at = map(np.concatenate, zip(*breaks, strict=True))
        box, at, weights = _nodes(box, at, first, last, axis, order)
        first, last, (node, which) = first[box], last[box], matches(box, own.box)
        first[:, axis] = last[:, axis] = at
        if axis in cutting.columns:
            heights = own.corners[..., axis]
            meets = (heights.min(axis=1)[which] <= at[node]) & (at[node] < heights.max(axis=1)[which])
            own = own.take(which[meets])._replace(box=node[meets])
            own = sliced(own, own.corners[..., axis] - at[own.box, None])
        else:
            own = own.take(which)._replace(box=node)
        rule = _sliced_rule(cutting, own, first, last, rest, order)
        rules.append(rule._replace(box=chosen[box][rule.box], weights=rule.weights * weights[rule.box]))
    return merged(rules)


def _sizes(simplices: Simplices, low: Array, high: Array, free: Mask) -> Array:
    """Lengths or areas, with each box scaled to a unit cube."""
    edges = (simplices.corners[:, 1:] - simplices.corners[:, :1])[..., free] / (high - low)[
        simplices.box, None
    ][..., free]
    return np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))


def _corners(
    inner: Simplices, masses: Array, low: Array, high: Array, axis: int, most: int
) -> tuple[Index, Array]:
    """In each box, the outermost corners along an axis, and those where the section changes fastest."""
    widths = (high - low)[inner.box, axis, None]
    at = inner.corners[..., axis]
    shares = (at - low[inner.box, axis, None]) / widths
    rates = np.broadcast_to((masses / (np.ptp(shares, axis=1) + 0.01))[:, None], at.shape)
    inside = (shares > 1e-10) & (shares < 1 - 1e-10)
    keys = (inner.box[:, None] << 34) + np.round(shares * 2**33).astype(np.int64)
    keys, first, same = np.unique(keys[inside], return_index=True, return_inverse=True)
    box, merits = keys >> 34, np.bincount(same, rates[inside]).astype(float)
    merits[(np.diff(box, prepend=-1) != 0) | (np.diff(box, append=-1) != 0)] = np.inf
    ranks = np.lexsort((-merits, box))
    best = ranks[np.arange(len(box)) - np.searchsorted(box, box) < most]
    return box[best], at[inside][first[best]]


def _smooth_breaks(
    cutters: Sequence[Cutter], low: Array, high: Array, axis: int, rest: Mask
) -> tuple[Index, Array]:
    """Where smooth surfaces cross the edges along an axis."""
    box = np.flatnonzero(cut_boxes(cutters, low, high))
    low, high = low[box], high[box]
    for along in np.eye(len(rest), dtype=bool)[rest]:
        low, high = (
            np.vstack([low, np.where(along, high, low)]),
            np.vstack([np.where(along, low, high), high]),
        )
        box = np.tile(box, 2)
    rule = split_rule(cutters, low, high, 1, lambda points: np.ones(len(points), dtype=bool))
    return box[rule.box], rule.points[:, axis] + rule.weights / 2


def _spans(box: Index, at: Array, low: Array, high: Array, axis: int) -> tuple[Index, Array, Array]:
    """The boxes in parts, split along an axis."""
    every = np.arange(len(low))
    at = np.concatenate([low[:, axis], at.clip(low[box, axis], high[box, axis]), high[:, axis]])
    box = np.concatenate([every, box, every])
    ranks = np.lexsort((at, box))
    box, at = box[ranks], at[ranks]
    parts = np.flatnonzero((np.diff(box) == 0) & (np.diff(at) > 1e-10 * (high - low)[box[1:], axis]))
    low, high = low[box[parts]], high[box[parts]]
    low[:, axis], high[:, axis] = at[parts], at[parts + 1]
    return box[parts], low, high


def _nodes(
    box: Index, at: Array, low: Array, high: Array, axis: int, order: int
) -> tuple[Index, Array, Array]:
    """Gauss points between the breaks: `order` in each span where they are few, and else by its length."""
    box, first, last = _spans(box, at, low, high, axis)
    widths = (last - first)[:, axis]
    counts = np.minimum(np.ceil(max(2.5 * order, 16) * widths / (high - low)[box, axis]) + 1, 2 * order + 8)
    counts = np.where(np.bincount(box)[box] <= 4, order, counts).astype(np.intp)
    span, k = ranges(np.zeros_like(counts), counts)
    table = np.zeros((counts.max(initial=0) + 1, counts.max(initial=0), 2))
    for n in np.unique(counts):
        table[n, :n] = np.transpose(gauss(int(n)))
    x, w = table[counts[span], k].T
    return box[span], first[span, axis] + widths[span] * (x + 1) / 2, widths[span] * w / 2
