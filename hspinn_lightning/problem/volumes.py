"""The predicate `in NAME`, as inequalities in the coordinates.

So the border of a shape or of a mesh's volume is an interface like that of any `where`. Only the part of
it inside the region counts, and points on the region's boundary belong to the material next to them.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy
import torch
from scipy.interpolate import make_lsq_spline
from scipy.spatial import KDTree

from hspinn_lightning.algebra.lookups import Lookup, Tabulated
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.scope import Scope
from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.polyhedra import Polyhedron
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.shapes import Polygon, Shape
from hspinn_lightning.geometry.surfaces import Segment
from hspinn_lightning.problem.declarations import intervals
from hspinn_lightning.problem.interpolation import Array
from hspinn_lightning.problem.regions import read_region, read_shapes

MOST_PLANES = 12
GRID = {2: 257, 3: 49}
"""By dimension, the points along an axis at which the distance from a curved border is sampled."""
PIECES = {2: (8, 16, 32, 64, 128), 3: (4, 8, 16, 32)}
"""Along an axis, of the splines that are fitted to it."""
MISPLACED = 0.02
"""The share of a volume, or of the rest, that a smooth border may put on the wrong side."""


class Volumes:
    """Makes each predicate when it is first asked for."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        self._spec = spec
        self._made: dict[str, sympy.Basic] = {}

    def __call__(self, name: str, scope: Scope) -> sympy.Basic:
        if name not in self._made:
            shapes = read_shapes(self._spec, scope)
            known: dict[str, Shape | Facets] = {
                own: shape for own, shape in shapes.items() if shape.dimension == len(scope.space)
            }
            for shape in (each for each in shapes.values() if isinstance(each, Polyhedron)):
                known |= shape.volumes
            if name not in known:
                hint = did_you_mean(name, known) or "Name one under `shapes`, or in a mesh file."
                raise InputError(f"There is no shape or volume '{name}'. {hint}")
            domain = intervals("domain", {x: self._spec["domain"][x] for x in scope.space}, scope)
            self._made[name] = _predicate(name, known[name], read_region(self._spec, scope, domain, ()))
        return self._made[name]


def _predicate(name: str, volume: Shape | Facets, region: Region) -> sympy.Basic:
    space, points = list(map(symbol, region.space)), Section(region).sample(2**15)[0]
    if isinstance(volume, Polyhedron):
        volume = volume.patches[0]
    if isinstance(volume, Facets):
        return _faceted(name, volume, region, points)
    rim = _on_boundary(region)

    def side(level: sympy.Expr) -> sympy.Basic:
        """level > 0, unless its surface only bounds the region, where rounding would decide."""
        values, on_boundary = (Function(level)(_named(region, each)) for each in (points, rim))
        return sympy.true if values.min() > 0 and on_boundary.min() > -1e-9 * values.max() else level > 0

    if not isinstance(volume, Polygon):  # the others are convex
        return sympy.And(*(side(patch.level(space)) for patch in volume.patches))  # type: ignore[union-attr]
    trapezoids = []
    for low, high in itertools.pairwise(sorted({y for _, y in volume.corners})):
        edges = [e for e in volume.patches if (e.start[1] <= low) != (e.stop[1] <= low)]
        edges.sort(key=partial(_crossing, (low + high) / 2))
        band = sympy.And(space[1] >= low if low > region.low[1] else True, side(high - space[1]))
        pairs = zip(edges[::2], edges[1::2], strict=True)
        trapezoids += [sympy.And(band, side(a.level(space)), side(b.level(space))) for a, b in pairs]
    return sympy.Or(*trapezoids)


def _crossing(y: float, edge: Segment) -> float:
    (x0, y0), (x1, y1) = edge.start, edge.stop
    return x0 + (y - y0) / (y1 - y0) * (x1 - x0)


def _named(region: Region, points: Array) -> dict[str, Array]:
    return dict(zip(region.space, points.T, strict=True))


def _on_boundary(region: Region) -> Array:
    return Boundary(region, tuple((piece, sympy.true) for piece in region.pieces)).sample(2**13)[0]


def _faceted(name: str, volume: Facets, region: Region, points: Array) -> sympy.Basic:
    """A few planes, if the volume lies within all of them or any of them. Else the zeros of a smooth level.

    Facets then stand for a curved surface, and a level that followed them would have a wild curvature.
    """
    middles, step = volume.corners.mean(axis=1), 1e-5 * region.widths.min() * volume.inward
    inner, truth = region.inside(middles + step) & region.inside(middles - step), volume.inside(points)
    if not inner.any():
        return sympy.true if truth.mean() > 0.5 else sympy.false
    corners, middles, step = volume.corners[inner], middles[inner], step[inner]
    inward = volume.inward[inner] * np.where(volume.inside(middles + step), 1, -1)[:, None]
    close = np.vstack([points, middles + step, middles - step])
    for predicate in _planes(region, middles, inward):
        if (Function(predicate)(_named(region, close)) == volume.inside(close)).all():
            return predicate

    def levels() -> Iterator[sympy.Expr]:
        yield from _quadrics(region, corners)
        yield _spline(name, region, corners, _distances(region, volume, corners, inward, points))

    for level in levels():
        wrong = Function(level > 0)(_named(region, points)) != truth
        if wrong.mean() < MISPLACED * min(truth.mean(), 1 - truth.mean()):
            return level > 0
    raise InputError(
        f"The volume '{name}' is too thin or intricate for its border to be followed. "
        "Describe it with inequalities, or with built-in shapes."
    )


def _planes(region: Region, middles: Array, inward: Array) -> list[sympy.Basic]:
    normals, offsets = np.where(np.abs(inward) < 1e-9, 0, inward), (inward * middles).sum(axis=1)
    rounded = np.column_stack([normals, offsets / region.widths.max()]).round(6) + 0.0
    distinct = np.unique(rounded, axis=0, return_index=True)[1]
    if len(distinct) > MOST_PLANES:
        return []
    sides = [_combined(normals[k], map(symbol, region.space)) > offsets[k] for k in distinct]
    return [sympy.And(*sides), sympy.Or(*sides)]


def _combined(factors: Array, terms: Iterable[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(float(k) * term for k, term in zip(factors, terms, strict=True) if k))


def _quadrics(region: Region, corners: Array) -> list[sympy.Expr]:
    """The circle, sphere, cylinder or the like on which all the vertices lie, with either sign."""
    vertices = corners.reshape(-1, corners.shape[2])
    centre, size = vertices.mean(axis=0), float(np.ptp(vertices, axis=0).max())
    unit = [sympy.S.One, *((symbol(x) - float(c)) / size for x, c in zip(region.space, centre, strict=True))]
    terms = [a * b for a, b in itertools.combinations_with_replacement(unit, 2)]
    _, values, vectors = np.linalg.svd(Function(terms)(_named(region, vertices)).T, full_matrices=False)
    if len(corners) <= MOST_PLANES or values[-1] > 1e-6 * values[0]:
        return []
    level = _combined(vectors[-1].round(12), terms)
    return [level, -level]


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
