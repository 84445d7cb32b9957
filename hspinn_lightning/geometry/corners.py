"""The points at which the boundary of a plane region turns."""

import math

import numpy as np

from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.polyhedra import sharp_corners
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.surfaces import Arc, Array, Segment


def corners(region: Region) -> Array:
    """(n, len(space)): in the plane, where pieces meet at an angle, and the sharp corners of facets."""
    if len(region.space) != 2:
        return np.empty((0, len(region.space)))
    faceted = [piece for piece in region.pieces if isinstance(piece.patch, Facets)]
    ends = np.concatenate([np.empty((0, 2)), *map(end_points, region.pieces)])
    normals = np.concatenate(
        [np.empty((0, 2)), *(piece.normals(end_points(piece)) for piece in region.pieces)]
    )
    turning = np.zeros(len(ends), dtype=bool)
    for piece in faceted:
        turning |= region.touches(piece, ends) & (abs(piece.normals(ends) - normals).max(axis=1) > 0.1)
    same = (abs(ends - ends[:, None]) <= 1e-7 * region.widths).all(axis=2)
    turning |= (same & (abs(normals - normals[:, None]).max(axis=2) > 1e-6)).any(axis=1)
    found = ends[turning & ~np.tril(same, -1).any(axis=1)]
    sharp = faceted_corners(region)
    return np.vstack(
        [found, sharp[(abs(sharp[:, None] - found) > 1e-7 * region.widths).any(axis=2).all(axis=1)]]
    )


def faceted_corners(region: Region) -> Array:
    """(n, 2): the sharp corners of a plane region's facets, the most re-entrant first."""
    pieces = [(piece, piece.patch) for piece in region.pieces if isinstance(piece.patch, Facets)]
    if not pieces:
        return np.empty((0, 2))
    points, turns = sharp_corners(
        np.concatenate([patch.corners[:, :: piece.side] for piece, patch in pieces])
    )
    points = points[np.argsort(turns, kind="stable")]
    return points[np.any([region.touches(piece, points) for piece, _ in pieces], axis=0)]


def end_points(piece: Piece) -> Array:
    """Those of a segment or an open arc; otherwise none."""
    curve = piece.patch
    if isinstance(curve, Segment) or (isinstance(curve, Arc) and curve.last - curve.first < math.tau - 1e-9):
        return curve.at(np.array([0.0, 1.0]))
    return np.empty((0, 2))
