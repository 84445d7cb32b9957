"""Bodies of one file that touch or overlap. Facets are (n, d, d) corners, ordered as `areas` needs them."""

import numpy as np
from scipy.spatial import KDTree

from hspinn_lightning.files.meshes import unique_rows
from hspinn_lightning.geometry.facets import Facets, areas
from hspinn_lightning.geometry.simplices import Simplices, clipped, pooled
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

_TILT = 1e-3
"""Planes that differ by less may be one: single precision tilts a small facet by that much."""


def uncovered(corners: Array, is_hidden: Mask, slack: float) -> tuple[Index, Array]:
    """The parts of the facets that no other one covers: whose each part is, and its corners.

    The normals point inward, but for the facets that are hidden at their middles. Two facets touch if they
    are no more than `slack` apart.
    """
    facet, cover = _in_contact(corners, is_hidden, slack)
    is_whole = np.bincount(facet, minlength=len(corners)) == 0
    parts = Simplices(np.arange(len(corners)), corners, areas(corners))
    done, parts = [parts.take(is_whole)], parts.take(~is_whole)
    first, last = (np.searchsorted(facet, np.arange(len(corners)), side) for side in ("left", "right"))  # type: ignore[call-overload]

    def heights(some: Simplices) -> Array:
        return _over_edges(some.corners, corners[cover[first[some.box]]], slack)

    while len(parts.box):  # in each pass, every facet loses what one more cover hides
        meets = (heights(parts).max(axis=1) > 0).all(axis=1)
        left, parts = [parts.take(~meets)], parts.take(meets)
        for edge in range(corners.shape[1]):
            own = heights(parts)[..., edge]
            left.append(clipped(parts, -own))
            parts = clipped(parts, own)
        parts, first = pooled(left), first + 1
        sizes = np.linalg.norm(areas(parts.corners), axis=1)
        parts = parts.take(sizes > 1e-12 * np.linalg.norm(parts.normals, axis=1))
        done.append(parts.take((first == last)[parts.box]))
        parts = parts.take((first < last)[parts.box])
    return pooled(done)[:2]


def _in_contact(corners: Array, is_hidden: Mask, slack: float) -> tuple[Index, Index]:
    """The pairs of facets that lie in one plane and overlap, both ways round and sorted by the first."""
    normals, middle = Facets(corners).inward, corners.mean(axis=(0, 1))
    offsets = (normals * (corners[:, 0] - middle)).sum(axis=1) / np.ptp(corners, axis=(0, 1)).max()
    planes = np.column_stack([normals, offsets])
    # Only a plane with the solid on both its sides can hold a contact, and most parts have none.
    distinct = unique_rows(np.vstack([planes, -planes[is_hidden]]).round(4))[0]
    faced = KDTree(distinct).query(-planes, distance_upper_bound=_TILT)[0] < _TILT
    if not len(chosen := np.flatnonzero(faced)):
        return chosen, chosen
    own = corners[chosen]
    a, b = (chosen[k] for k in Facets(own).overlaps(own.min(axis=1) - slack, own.max(axis=1) + slack))

    def lies_on(i: Index, j: Index) -> Mask:
        return abs(np.einsum("ncd,nd->nc", corners[i] - corners[j, :1], normals[j])).max(axis=1) <= slack

    kept = (a != b) & (lies_on(a, b) | lies_on(b, a))
    a, b = a[kept], b[kept]
    kept = np.all(
        [_over_edges(corners[i], corners[j], slack).max(axis=1) > 0 for i, j in ((a, b), (b, a))], axis=(0, 2)
    )
    return a[kept], b[kept]


def _over_edges(points: Array, facets: Array, slack: float) -> Array:
    """(n, points, edges): how far each of a facet's points lies within each of its edges, or 0 if close."""
    edges = facets[:, 1:] - facets[:, :1]
    slopes = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)  # of the barycentric coordinates
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True)
    heights = points @ slopes.transpose(0, 2, 1) - (np.roll(facets, 1, axis=1) * slopes).sum(axis=2)[:, None]
    return np.where(abs(heights) <= slack, 0, heights)


def at_crossings(corners: Array, is_hidden: Mask) -> Mask:
    """The facets next to which the surface passes through itself.

    There the solid, which an odd number of surfaces enclose, changes sides. So two neighbours whose normals
    point inward run through their common edge in the same direction.
    """
    n, d = corners.shape[:2]
    nodes = unique_rows(corners.reshape(-1, d))[1].reshape(n, d)
    edges = np.concatenate([np.roll(nodes, k, axis=1)[:, : d - 1] for k in range(d)])
    signs = np.sign(edges[:, 1] - edges[:, 0]) if d == 3 else np.repeat([1, -1], n)
    edge = unique_rows(np.sort(edges, axis=1))[1]
    agree = (np.bincount(edge) == 2) & (abs(np.bincount(edge, signs * np.tile(~is_hidden, d))) == 2)
    return agree[edge].reshape(d, n).any(axis=0)
