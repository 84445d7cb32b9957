"""Bodies of one file that touch or overlap. Facets are (n, d, d) corners, ordered as `areas` needs them."""

import numpy as np
from scipy.spatial import KDTree

from hspinn_lightning.files.meshes import unique_rows
from hspinn_lightning.geometry.facets import Facets, areas
from hspinn_lightning.geometry.reduction import matches
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

_TILT = 1e-3
"""Planes that differ by less may be one: single precision tilts a small facet by that much."""


def uncovered(corners: Array, is_hidden: Mask, slack: float) -> tuple[Index, Array]:
    """The parts of the facets that no other one covers: whose each part is, and its corners.

    The normals point inward, but for the facets that are hidden at their middles. Two facets touch if they
    are no more than `slack` apart.
    """
    piece, cover = _in_contact(corners, is_hidden, slack)
    # A binary partition: each convex piece loses one of its covers, and what is left inherits the others.
    # With the covers in a random order, the pieces are hardly more than they.
    shuffled = np.random.default_rng(0).permutation(len(piece))
    piece, cover = piece[shuffled], cover[shuffled]
    owner, polygons, normals = np.arange(len(corners)), corners, Facets(corners).inward
    done = []
    while True:
        covered, first = np.unique(piece, return_index=True)
        is_free = np.bincount(piece, minlength=len(owner)) == 0
        done.append(_as_facets(owner[is_free], polygons[is_free], slack))
        if not len(piece):
            owners, parts = zip(*done, strict=True)
            return np.concatenate(owners), np.concatenate(parts)
        rest, outer = polygons[covered], []
        for edge in range(corners.shape[1]):
            heights = _over_edges(rest, corners[cover[first]], slack)[..., edge]
            outer.append((heights.min(axis=1) < 0, _convex_part(rest, -heights)))
            rest = _convex_part(rest, heights)
        width = max(each.shape[1] for _, each in outer)
        padded = (
            np.pad(each[has], ((0, 0), (0, width - each.shape[1]), (0, 0)), "edge") for has, each in outer
        )
        parent, polygons = np.concatenate([covered[has] for has, _ in outer]), np.concatenate(list(padded))
        piece, pair = matches(parent, np.delete(piece, first))
        owner, cover = owner[parent], np.delete(cover, first)[pair]
        meets = _overlap(polygons[piece], normals[owner[piece]], corners[cover], slack)
        piece, cover = piece[meets], cover[meets]


def _convex_part(polygons: Array, heights: Array) -> Array:
    """Of (n, k, d) convex polygons, the parts at no negative height. Short ones repeat a corner."""
    following, rise = np.roll(polygons, -1, axis=1), np.roll(heights, -1, axis=1)
    crosses = heights * rise < 0
    cuts = polygons + (heights / np.where(crosses, heights - rise, 1))[..., None] * (following - polygons)
    n, k, d = polygons.shape
    points = np.stack([polygons, cuts], axis=2).reshape(n, 2 * k, d)
    is_corner = (heights >= 0) & (polygons != following).any(axis=2)
    kept = np.stack([is_corner, crosses], axis=2).reshape(n, 2 * k)
    counts = np.maximum(kept.sum(axis=1, keepdims=True), 1)
    slots = np.minimum(np.arange(max(counts.max(), d)), counts - 1)
    chosen = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), slots, axis=1)
    return np.take_along_axis(points, chosen[..., None], axis=1)


def _as_facets(owner: Index, polygons: Array, slack: float) -> tuple[Index, Array]:
    """A fan of triangles for each polygon. In the plane its corners are the two ends of a segment."""
    k, d = polygons.shape[1:]
    if d == 2:
        far = np.linalg.norm(polygons - polygons[:, :1], axis=2).argmax(axis=1)
        parts = np.stack([polygons[:, 0], polygons[np.arange(len(far)), far]], axis=1)
    else:
        fan = [(0, j, j + 1) for j in range(1, k - 1)]
        owner, parts = np.repeat(owner, len(fan)), polygons[:, fan].reshape(-1, 3, 3)
    kept = np.linalg.norm(areas(parts), axis=1) > (1e-3 * slack) ** (d - 1)
    return owner[kept], parts[kept]


def _overlap(polygons: Array, normals: Array, facets: Array, slack: float) -> Mask:
    """Whether each convex polygon and a facet in its plane overlap: whether no edge of either parts them."""
    found = (_over_edges(polygons, facets, slack).max(axis=1) > 0).all(axis=1)
    if polygons.shape[2] == 3:
        inward = np.cross(normals[:, None], np.roll(polygons, -1, axis=1) - polygons)
        depths = (inward @ facets.transpose(0, 2, 1)).max(axis=2) - (inward * polygons).sum(axis=2)
        lengths = np.linalg.norm(inward, axis=2)
        found &= ((depths > slack * lengths) | (lengths <= slack)).all(axis=1)
    return found


def _in_contact(corners: Array, is_hidden: Mask, slack: float) -> tuple[Index, Index]:
    """The pairs of facets that lie in one plane and overlap, both ways round."""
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
    kept = _overlap(corners[a], normals[a], corners[b], slack)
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
