"""A patch of many flat facets: segments in the plane, or triangles in space."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hspinn_lightning.geometry.series import grid
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

_NEAR = 1e-5
"""Of the facets' extent: within this distance, the nearest facet is found for certain."""


def areas(corners: Array) -> Array:
    """Each facet's normal times its measure. The normal is on a segment's left, or by the right-hand rule."""
    edges = corners[:, 1:] - corners[:, :1]
    return edges[:, 0, ::-1] * [-1, 1] if corners.shape[2] == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2


def ranges(starts: Index, counts: Index) -> tuple[Index, Index]:
    """For runs of whole numbers, one after the other: the run that each number belongs to, and the number."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts - starts)[run]


class Facets:
    """`corners` is (facets, d, d), in the order that makes `areas` point to the inner side.

    It has no smooth level function, so no lifting can be built on it.
    """

    def __init__(self, corners: Array, slack: float = 0.0) -> None:
        self.corners = corners
        self.bounds = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        self._slack = max(slack, _NEAR * float(np.ptp(self.bounds, axis=0).max()))

    @cached_property
    def inward(self) -> Array:
        found = areas(self.corners)
        return found / np.linalg.norm(found, axis=1, keepdims=True)

    def at(self, share: Any) -> Array:
        """For drawing: all the segments as one line with gaps, whatever the shares."""
        return np.pad(self.corners, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)

    def size(self, widths: Array) -> float:
        return float(np.linalg.norm(areas(self.corners / widths), axis=1).sum())

    def across_axes(self, widths: Array, least: float) -> Iterator[tuple[int, Array, Array]]:
        """For each plane across an axis whose facets have at least this size: the axis, and their bounds."""
        sizes = np.linalg.norm(areas(self.corners / widths), axis=1)
        for axis, along in enumerate(self.corners.transpose(2, 0, 1)):
            flat = np.flatnonzero(np.ptp(along, axis=1) == 0)
            plane = np.unique(along[flat, 0], return_inverse=True)[1]
            for each in np.flatnonzero(np.bincount(plane, sizes[flat]) >= least):
                corners = self.corners[flat[plane == each]]
                yield axis, corners.min(axis=(0, 1)), corners.max(axis=(0, 1))

    def map(self, unit: Array, widths: Array) -> Array:
        """The first coordinate picks a facet, and what is left of it the distance from its first corner."""
        sizes = np.linalg.norm(areas(self.corners / widths), axis=1)
        ends = sizes.cumsum()
        facet = np.searchsorted(ends[:-1], unit[:, 0] * ends[-1], side="right")
        left = np.clip((ends[facet] - unit[:, 0] * ends[-1]) / sizes[facet], 0, 1)[:, None]
        first, *others = self.corners[facet].transpose(1, 0, 2)
        if len(others) == 1:
            return first + left * (others[0] - first)
        return first + np.sqrt(left) * (others[0] - first + unit[:, 1:] * (others[1] - others[0]))

    def gauss_rule(self, total: int = 4096) -> tuple[Array, Array]:
        """(facets, points, d) and (facets, points): about `total` in all, but 3 to 16 along each edge."""
        m = self.corners.shape[1] - 1
        x, w = np.polynomial.legendre.leggauss(int(np.clip((total / len(self.corners)) ** (1 / m), 3, 16)))
        unit, weights = grid((x + 1) / 2, m), grid(w / 2, m).prod(axis=1)
        weights *= 2 * unit[:, 0] if m == 2 else 1  # x = a + s (b - a) + s t (c - b)
        points = self.corners[:, :1] + np.cumprod(unit, axis=1) @ np.diff(self.corners, axis=1)
        return points, np.outer(np.linalg.norm(areas(self.corners), axis=1), weights)

    def nearest(self, points: Array, widths: Array) -> Array:
        """Exact for points close by. The others get some point of the patch."""
        return self._nearest(points)[1]

    def gradient(self, points: Array) -> Array:
        return self.inward[self._nearest(points)[0]]

    def distance(self, points: Array) -> Array:
        """Exact close by. Farther off, that from the nearest of some facets whose middles are nearest."""
        found, count = np.linalg.norm(self._nearest(points)[1] - points, axis=1), min(4, len(self.corners))
        for facet in self._middles.query(points, range(1, count + 1))[1].T:
            found = np.minimum(found, np.linalg.norm(self._closest(facet, points) - points, axis=1))
        return found

    def inside(self, points: Array) -> Mask:
        """For a closed surface: whether a ray along the last axis passes through an odd number of facets."""
        hits = np.zeros(len(points), dtype=np.intp)
        for point, facet in self._candidates(points, 0, np.inf):
            corners = self.corners[facet] - points[point, None]
            x = corners[..., 0]
            if points.shape[1] == 2:
                weights, through = x[:, ::-1] * [1, -1], (x[:, 0] > 0) != (x[:, 1] > 0)
            else:
                # Two facets compute their common edge alike, so a ray through it hits exactly one.
                (xa, xb), (ya, yb) = ((c[:, [1, 2, 0]], c[:, [2, 0, 1]]) for c in (x, corners[..., 1]))
                weights = xa * yb - ya * xb
                cut = ((ya > 0) != (yb > 0)) & (np.where(yb > 0, weights, -weights) > 0)
                through = cut[:, 0] ^ cut[:, 1] ^ cut[:, 2]
            weights, heights = weights[through], corners[through, :, -1]
            above = (weights * heights).sum(axis=1) * weights.sum(axis=1) > 0
            hits += np.bincount(point[through][above], minlength=len(points))
        return hits % 2 == 1

    def overlaps(self, low: Array, high: Array) -> tuple[Index, Index]:
        """The pairs of a box and a facet whose bounds overlap, sorted by box."""
        near = np.flatnonzero(((low <= self.bounds[1]) & (high >= self.bounds[0])).all(axis=1))
        if not len(near):
            return near, near
        facet, counts = self._tree.intersection_v(
            np.ascontiguousarray(low[near]), np.ascontiguousarray(high[near])
        )
        return np.repeat(near, counts.astype(np.intp)), facet

    def __getstate__(self) -> dict[str, Any]:  # a pickled R-tree comes back empty
        return {key: value for key, value in vars(self).items() if key != "_tree"}

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        return self.corners.min(axis=1), self.corners.max(axis=1)

    @cached_property
    def _tree(self) -> Any:
        from rtree.index import Index as RTree
        from rtree.index import Property

        entries = np.arange(len(self.corners)), *self._boxes
        return RTree(entries, properties=Property(dimension=self.corners.shape[2]))

    @cached_property
    def _middles(self) -> KDTree:
        return KDTree(self.corners.mean(axis=1))

    @cached_property
    def _columns(self) -> tuple[Array, Array, int, Index, Index]:
        """A grid of n columns a side along the last axis: its corner, their widths, n, and each one's facets.

        Millions of points are tested, and looking one up in here is far faster than a search in the tree.
        """
        d = self.corners.shape[2]
        low, high = self.bounds[0] - self._slack, self.bounds[1] + self._slack
        shadow = (
            (np.ptp(self._boxes, axis=0) / (high - low))[:, :-1].prod(axis=1).sum()
        )  # long facets cast much
        n = int(min(len(self.corners) * max(shadow, 4) / 4, 2**16, 4e6 / (shadow + 1)) ** (1 / (d - 1))) + 1
        widths = (high - low) / np.append([n] * (d - 1), 1)
        starts = low + widths * np.indices((*[n] * (d - 1), 1)).reshape(d, -1).T
        column, facet = self.overlaps(starts - self._slack, starts + widths + self._slack)
        for k in range(3) if d == 3 else ():  # leave out the columns that lie wholly beyond an edge
            a, b, c = np.roll(self.corners[..., :2], k, axis=1).transpose(1, 0, 2)
            across = (b - a)[:, ::-1] * [-1, 1]
            sides = np.sort([(across * a).sum(axis=1), (across * c).sum(axis=1)], axis=0)
            reach = abs(across) @ (widths[:2] / 2 + self._slack)
            at = (across[facet] * (starts + widths / 2)[column, :2]).sum(axis=1)
            meets = ((sides[0] - reach)[facet] <= at) & (at <= (sides[1] + reach)[facet])
            column, facet = column[meets], facet[meets]
        return low, widths, n, np.searchsorted(column, np.arange(len(starts) + 1)), facet

    def _candidates(self, points: Array, slack: float, reach: float) -> Iterator[tuple[Index, Index]]:
        """In batches, the pairs of a point and a facet whose bounds are near it, or at most `reach` above."""
        low, widths, n, starts, facets = self._columns
        cells = np.floor((points - low) / widths)
        within = np.flatnonzero(((cells >= 0) & (cells < n)).all(axis=1) & (cells[:, -1] == 0))
        column = np.ravel_multi_index(tuple(cells[within, :-1].astype(np.intp).T), (n,) * (len(low) - 1))
        counts = starts[column + 1] - starts[column]
        for batch in np.array_split(np.arange(len(within)), counts.sum() // 100_000 + 1):
            point, entry = ranges(starts[column[batch]], counts[batch])
            point, facet = within[batch[point]], facets[entry]
            for axis in reversed(range(len(low))):
                x, above = points[point, axis], slack + (reach if axis == len(low) - 1 else 0)
                near = (self._boxes[0][facet, axis] - above <= x) & (x <= self._boxes[1][facet, axis] + slack)
                point, facet = point[near], facet[near]
            yield point, facet

    def _nearest(self, points: Array) -> tuple[Index, Array]:
        which, found = np.zeros(len(points), dtype=np.intp), np.tile(self.corners[0, 0], (len(points), 1))
        for point, facet in self._candidates(points, self._slack, 0):
            closest = self._closest(facet, points[point])
            ranks = np.lexsort((np.linalg.norm(closest - points[point], axis=1), point))
            best = ranks[np.unique(point[ranks], return_index=True)[1]]
            which[point[best]], found[point[best]] = facet[best], closest[best]
        return which, found

    def _closest(self, facet: Index, points: Array) -> Array:
        corners = self.corners[facet]
        if points.shape[1] == 2:
            along = corners[:, 1] - corners[:, 0]
            share = ((points - corners[:, 0]) * along).sum(axis=1) / (along**2).sum(axis=1)
            return corners[:, 0] + share.clip(0, 1)[:, None] * along
        from trimesh.triangles import closest_point

        return closest_point(corners, points) if len(points) else points
