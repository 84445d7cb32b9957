"""The faceted border of a mesh's volume, as inequalities in the coordinates.

A few planes are followed exactly. More facets stand for a curved surface, and a level that followed them
would have a kink at every edge. They give way to a smooth level that encloses the same volume.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy
import torch
from scipy.interpolate import make_lsq_spline
from scipy.spatial import KDTree

from hspinn_lightning.algebra.lookups import Lookup, Tabulated
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.meshes import unique_rows
from hspinn_lightning.files.shells import components
from hspinn_lightning.geometry.facets import Facets, areas
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.simplices import Simplices, clipped
from hspinn_lightning.geometry.surfaces import Array

MOST_PLANES = 12
MOST_SHEETS = 64
"""Connected parts of a border that get a level each."""
GRID = {2: 257, 3: 49}
"""By dimension, the points along an axis at which the distance from a curved border is sampled."""
PIECES = {2: (8, 16, 32, 64, 128), 3: (4, 8, 16, 32)}
"""Along an axis, of the splines that are fitted to it."""
MISPLACED = 0.02
"""The share of a volume, or of the rest, that a smooth border may put on the wrong side."""


class Smoothed(NamedTuple):
    """Facets, and the level whose zeros stand for them."""

    corners: Array  # (facets, d, d)
    level: sympy.Expr

    def gaps(self, region: Region) -> tuple[Array, Array, Array, Array]:
        """At Gauss points of the facets: the points, their weights, the level, and its gradient.

        The shapes are (facets, points) and (facets, points, d). Outside the region the weights are 0.
        """
        points, weights = Facets(self.corners).gauss_rule()
        flat = points.reshape(-1, points.shape[2])
        slopes = [self.level.diff(symbol(x)) for x in region.space]
        values = at_points(region, [self.level, *slopes], flat).T.reshape(*weights.shape, -1)
        return points, weights * region.inside(flat).reshape(weights.shape), values[..., 0], values[..., 1:]

    def balanced(self, region: Region) -> "Smoothed":
        """With the level shifted until the facets' mean distance from its zeros, with its sign, is 0."""
        _, weights, values, slopes = self.gaps(region)
        shift = np.average(values, weights=weights / np.linalg.norm(slopes, axis=2))
        return self._replace(level=self.level - float(f"{shift:.9g}"))

    def widest_gap(self, region: Region) -> float:
        _, weights, values, slopes = self.gaps(region)
        return float((abs(values) / np.linalg.norm(slopes, axis=2))[weights > 0].max())


Border = tuple[sympy.Basic, list[Smoothed]]


def at_points(region: Region, expressions: sympy.Basic | list[sympy.Expr], points: Array) -> Array:
    return Function(expressions)(dict(zip(region.space, points.T, strict=True)))


def border(name: str, volume: Facets, region: Region, points: Array) -> Border:
    """The predicate that holds in the volume, and the parts that it smooths. `points` fill the region."""
    middles, step = volume.corners.mean(axis=1), 1e-5 * region.widths.min() * volume.inward
    ahead, truth = volume.inside(middles + step), volume.inside(points)
    inner = region.inside(middles + step) & region.inside(middles - step)
    inner &= ahead != volume.inside(middles - step)
    if not inner.any():
        return sympy.true if truth.mean() > 0.5 else sympy.false, []
    corners, inward = volume.corners[inner], (volume.inward * np.where(ahead, 1, -1)[:, None])[inner]
    close = np.vstack([points, (middles + step)[inner], (middles - step)[inner]])

    def candidates() -> Iterator[Border]:
        yield from ((each, []) for each in _planes(region, corners, inward))
        yield from _by_sheets(region, corners, inward)
        yield from _quadric(region, corners, inward)
        level = _spline(name, region, corners, _distances(region, volume, corners, inward, points))
        smoothed = Smoothed(corners, level).balanced(region)
        yield smoothed.level > 0, [smoothed]

    for predicate, smoothed in candidates():
        if smoothed:
            wrong = at_points(region, predicate, points) != truth
            if wrong.mean() < MISPLACED * min(truth.mean(), 1 - truth.mean()):
                return predicate, smoothed
        elif (at_points(region, predicate, close) == volume.inside(close)).all():
            return predicate, []
    raise InputError(
        f"The volume '{name}' is too thin or intricate for its border to be followed. "
        "Describe it with inequalities, or with built-in shapes."
    )


def _by_sheets(region: Region, corners: Array, inward: Array) -> Iterator[Border]:
    """Planes or a quadric for each connected sheet, as for the two sides of a cable's insulation."""
    distinct, nodes = unique_rows(corners.reshape(-1, corners.shape[2]))
    first = nodes[:: corners.shape[1]]
    sheet = components(len(distinct), np.repeat(first, corners.shape[1]), nodes)[first]
    if not 0 < sheet.max() < MOST_SHEETS:
        return
    found: list[Border] = []
    for own in sheet == np.arange(sheet.max() + 1)[:, None]:
        planes = _planes(region, corners[own], inward[own])
        found += [(planes[-1], [])] if planes else _quadric(region, corners[own], inward[own])
    if len(found) <= sheet.max():
        return
    # Sheets bound the same part of the volume if they lie on the same sides of all the sheets.
    spots = corners[np.unique(sheet, return_index=True)[1]].mean(axis=1)
    sides = np.column_stack([at_points(region, each, spots) for each, _ in found]) | np.eye(
        len(spots), dtype=bool
    )
    part = unique_rows(sides)[1]
    parts = (sympy.And(*(found[k][0] for k in np.flatnonzero(part == each))) for each in np.unique(part))
    yield sympy.Or(*parts), [each for _, own in found for each in own]


def _planes(region: Region, corners: Array, inward: Array) -> list[sympy.Basic]:
    """If the facets lie in few planes: within all of them, within any, and a binary partition of space."""
    normals, offsets = np.where(np.abs(inward) < 1e-9, 0, inward), (inward * corners.mean(axis=1)).sum(axis=1)
    rounded = np.column_stack([normals, offsets / region.widths.max()]).round(6) + 0.0
    _, distinct, plane = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    if len(distinct) > MOST_PLANES:
        return []
    sides = {k: _combined(normals[k], map(symbol, region.space)) > offsets[k] for k in distinct}

    def partition(facets: Simplices, is_inside: bool) -> sympy.Basic:
        """Within a convex cell that holds these facets. One with none is all inside or all outside."""
        if not len(facets.box):
            return sympy.true if is_inside else sympy.false
        k = facets.box[0]
        heights = facets.corners @ normals[k] - offsets[k]
        heights[abs(heights) < 2e-6 * region.widths.max()] = 0
        parts = (clipped(facets, sign * heights) for sign in (1, -1))
        ahead, behind = (each.take(np.linalg.norm(areas(each.corners), axis=1) > tiny) for each in parts)
        inner, outer = partition(ahead, True), partition(behind, False)
        if inner == sympy.true:
            return sympy.Or(sides[k], outer)
        return sympy.Or(sympy.And(sides[k], inner), sympy.And(~sides[k], outer))

    tiny = 1e-12 * region.widths.max() ** (corners.shape[2] - 1)
    whole = partition(Simplices(distinct[plane.ravel()], corners, inward), True)
    return [sympy.And(*sides.values()), sympy.Or(*sides.values()), whole]


def _combined(factors: Array, terms: Iterable[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(float(k) * term for k, term in zip(factors, terms, strict=True) if k))


def _quadric(region: Region, corners: Array, inward: Array) -> list[Border]:
    """The circle, sphere, cylinder or the like on which all the vertices lie, if there is one."""
    vertices, space = corners.reshape(-1, corners.shape[2]), list(map(symbol, region.space))
    centre, size = vertices.mean(axis=0), float(np.ptp(vertices, axis=0).max())
    unit = [sympy.S.One, *((x - float(c)) / size for x, c in zip(space, centre, strict=True))]
    terms = [a * b for a, b in itertools.combinations_with_replacement(unit, 2)]
    _, values, vectors = np.linalg.svd(at_points(region, terms, vertices).T, full_matrices=False)
    if len(corners) <= MOST_PLANES or not len(vectors := vectors[values <= 1e-6 * values[0]]):
        return []
    # Of several, as through the two rims of a cylinder, that whose gradient is nearest to the normals.
    slopes = np.hstack(
        [at_points(region, [each.diff(x) for each in terms], corners.mean(axis=1)) for x in space]
    )
    factors = np.linalg.lstsq((vectors @ slopes).T, inward.T.ravel(), rcond=None)[0] @ vectors
    if not (length := np.linalg.norm(factors)):
        return []
    smoothed = Smoothed(corners, _combined((factors / length).round(12), terms)).balanced(region)
    return [(smoothed.level > 0, [smoothed])]


def _axes(region: Region) -> list[Array]:
    return list(np.linspace(region.low, region.high, GRID[len(region.space)]).T)


def _distances(region: Region, volume: Facets, corners: Array, inward: Array, points: Array) -> Array:
    """On a grid, the distance from the border, positive in the volume. `points` fill the region."""
    grid = np.stack(np.meshgrid(*_axes(region), indexing="ij"), axis=-1)
    shape, grid = grid.shape[:-1], grid.reshape(-1, grid.shape[-1])
    spacing, middles = region.widths.max() / shape[0], corners.mean(axis=1)
    distance, outside = Facets(corners, 3 * spacing).distance(grid), ~region.inside(grid)
    # Beyond the region it takes the sign of the nearest material, and the facets' planes run on.
    judged = grid.copy()
    judged[outside] = points[KDTree(points).query(grid[outside], eps=1)[1]]
    signed = np.where(volume.inside(judged), distance, -distance)
    near = outside & (distance < 4 * spacing)
    facet = KDTree(middles).query(grid[near])[1]
    signed[near] = ((grid[near] - middles[facet]) * inward[facet]).sum(axis=1)
    return signed.reshape(shape)


def _spline(name: str, region: Region, corners: Array, distances: Array) -> sympy.Expr:
    """The coarsest fit that passes within a twentieth of a facet of every vertex, or else the finest."""
    vertices = torch.from_numpy(corners.reshape(-1, corners.shape[2]))
    facet = float(np.median(np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)))
    for pieces in PIECES[distances.ndim]:
        spline = _fitted(f"in {name}", _axes(region), distances, pieces)
        misses = spline([0] * distances.ndim, *vertices.T).abs()
        if misses.max() < min(facet / 20, region.widths.max() / len(distances) / 2):
            break
    return Lookup(Tabulated(spline), *map(symbol, region.space))


def _fitted(name: str, axes: list[Array], values: Array, pieces: int) -> Spline:
    """The quintic spline of so many pieces along each axis that fits the grid's values best."""
    knots = [np.pad(np.linspace(x[0], x[-1], pieces + 1), 5, "edge") for x in axes]
    for axis, x in enumerate(axes):
        values = np.moveaxis(make_lsq_spline(x, np.moveaxis(values, axis, 0), knots[axis], 5).c, 0, axis)
    return Spline(name, knots, values)
