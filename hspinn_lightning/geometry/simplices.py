"""Points, segments and triangles, each in a box, clipped and sliced along the axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

ROUNDING = 1e-14
"""Of the size of a coordinate: positions closer than this are the same."""


class Simplices(NamedTuple):
    box: Index  # (n,)
    corners: Array  # (n, 1 to 3, len(domain)), with 0 for the time
    normals: Array  # (n, len(domain)), of the facets that they come from, toward the inner side

    def take(self, chosen: Mask | Index) -> "Simplices":
        return Simplices(self.box[chosen], self.corners[chosen], self.normals[chosen])


def pooled(parts: Sequence[Simplices]) -> Simplices:
    return Simplices(*map(np.concatenate, zip(*parts, strict=True)))


def within(
    patches: Sequence[Facets], columns: Sequence[int], low: Array, high: Array, side: int = 0
) -> Simplices:
    """The facets' parts in the open boxes, sliced along flat axes. `columns` are the axes of space.

    A facet on a face of a box is left out or, with `side`, goes to the box on that side of it.
    """
    rounding = ROUNDING * max(abs(np.array(patch.bounds)).max() for patch in patches)
    parts = []
    for patch in patches:
        box, facet = patch.overlaps(low[:, columns] - 2 * rounding, high[:, columns] + 2 * rounding)
        corners, normals = (
            np.zeros((len(box), len(columns), low.shape[1])),
            np.zeros((len(box), low.shape[1])),
        )
        corners[..., columns], normals[:, columns] = patch.corners[facet], patch.inward[facet]
        parts.append(Simplices(box, corners, normals))
    found = pooled(parts)
    for axis in columns:
        first, last = low[:, axis], high[:, axis]
        if (first == last).all():
            flat = abs(found.corners[..., axis] - first[found.box, None]).max(axis=1) <= rounding
            if side and flat.any():
                found = found.take(flat)  # the box lies in the facets' plane
            else:
                found = _sliced_closely(found, axis, first, rounding, both=not side)
            continue
        upright = np.ptp(found.corners[..., axis], axis=1) <= rounding
        at = found.corners[:, 0, axis] + side * rounding * found.normals[:, axis]
        margin = 0 if side else rounding
        holds = (first[found.box] + margin <= at) & (at < last[found.box] - margin)
        kept, found = found.take(upright & holds), found.take(~upright)
        for limit, sign in (first, 1), (last, -1):
            found = clipped(found, sign * (found.corners[..., axis] - limit[found.box, None]))
        found = pooled([kept, found.take(np.ptp(found.corners[..., axis], axis=1) > rounding)])
    return found


def _sliced_closely(simplices: Simplices, axis: int, at: Array, rounding: float, *, both: bool) -> Simplices:
    """Just above the plane and, with `both`, just below it too where that differs."""
    heights = simplices.corners[..., axis] - at[simplices.box, None]
    close = both & (abs(heights).min(axis=1) < 2 * rounding)
    return pooled(
        [sliced(simplices, heights - rounding), sliced(simplices.take(close), heights[close] + rounding)]
    )


def _straddling(simplices: Simplices, heights: Array) -> tuple[Simplices, Mask, Array]:
    """Those with corners on both sides of height 0, turned so that the first corner is alone on its side;
    whether that is above; and where the edges from it reach height 0."""
    m, above = heights.shape[1], (heights > 0).sum(axis=1)
    chosen = (above > 0) & (above < m)
    simplices, heights, is_above = simplices.take(chosen), heights[chosen], above[chosen] == 1
    order = (((heights > 0) == is_above[:, None]).argmax(axis=1)[:, None] + np.arange(m)) % m
    rows = np.arange(len(order))[:, None]
    corners, heights = simplices.corners[rows, order], heights[rows, order, None]
    share = heights[:, :1] / (heights[:, :1] - heights[:, 1:])
    return (
        simplices._replace(corners=corners),
        is_above,
        corners[:, :1] + share * (corners[:, 1:] - corners[:, :1]),
    )


def sliced(simplices: Simplices, heights: Array) -> Simplices:
    """The sections at height 0, which have one corner less."""
    found, _, section = _straddling(simplices, heights)
    return found._replace(corners=section)


def clipped(simplices: Simplices, heights: Array) -> Simplices:
    """The parts at a positive height. What is left of a triangle may be two."""
    found, is_above, section = _straddling(simplices, heights)
    tips = found._replace(corners=np.concatenate([found.corners[:, :1], section], axis=1))
    parts = [simplices.take(heights.min(axis=1) > 0), tips.take(is_above)]
    if heights.shape[1] == 3:
        stumps = found.take(~is_above)
        around = np.concatenate([section[~is_above, ::-1], stumps.corners[:, 1:]], axis=1)
        parts += [stumps._replace(corners=around[:, each]) for each in ([0, 1, 2], [0, 2, 3])]
    return pooled(parts)
