"""Which facets of a surface with inner walls bound its bodies as a whole.

Bodies that share a wall list it once, so three facets meet along its rim. In the plane, an edge is a point.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hspinn_lightning.errors import InputError
from hspinn_lightning.files.msh import Indices, Points


def components(count: int, first: Indices, second: Indices) -> Indices:
    """For each of `count` things, the number of the set that the pairs (first, second) join it to."""
    links = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def outer_facets(points: Points, facets: Indices) -> NDArray[np.bool_]:
    """Of (n, d) facets with rising corners, those with the outside on exactly one side.

    Around each edge, the facets are sorted by angle, and two that follow each other face the same room. Of
    the rooms that a connected surface bounds, the outside is the one whose signed volume is negative.
    """
    n, d = facets.shape
    edges = np.concatenate([np.delete(facets, k, axis=1) for k in range(d)])
    facet, left_out = np.tile(np.arange(n), d), np.repeat(np.arange(d), n)
    spokes = points[facets.T.ravel()] - points[edges[:, 0]]
    if d == 3:  # to coordinates across the edge, right-handed about it
        along = points[edges[:, 1]] - points[edges[:, 0]]
        first = np.cross(along, np.eye(3)[abs(along).argmin(axis=1)])
        spokes = np.einsum("nd,knd->nk", spokes, [first, np.cross(along, first)])
    ranks = np.lexsort((np.arctan2(spokes[:, 1], spokes[:, 0]), *edges.T))
    facet, left_out, edges = facet[ranks], left_out[ranks], edges[ranks]
    starts = np.flatnonzero(np.append(True, np.diff(edges, axis=0).any(axis=1)))
    following = np.arange(1, n * d + 1)
    following[np.append(starts[1:], n * d) - 1] = starts
    # Side 0 of a facet is where its normal points: by the right-hand rule, or to a segment's left.
    ahead = (left_out + d + 1) % 2
    room = components(2 * n, facet + n * ahead, (facet + n * (1 - ahead))[following]).reshape(2, n)
    cones = np.linalg.det(points[facets] - points.mean(axis=0)) * (-1) ** d
    is_outside = np.bincount(room.ravel(), np.append(cones, -cones)) < 0
    outer = is_outside[room[0]] != is_outside[room[1]]
    if len(enclosed := np.flatnonzero(~np.isin(room, room[:, outer]).all(axis=0))):
        spot = ", ".join(f"{x:.6g}" for x in points[facets[enclosed[0]]].mean(axis=0))
        raise InputError(
            f"its bodies share walls, and a surface alone does not tell whether the room beside ({spot}) is "
            "a body or a cavity. Mesh the inside too and save it as .msh, or fuse the bodies."
        )
    return outer
