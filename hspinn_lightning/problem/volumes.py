"""The predicate `in NAME`, as inequalities in the coordinates.

So the border of a shape or of a mesh's volume is an interface like that of any `where`. Only the part of
it inside the region counts, and points on the region's boundary belong to the material next to them.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import sympy

from hspinn_lightning.algebra.scope import Scope
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.polyhedra import Polyhedron
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.shapes import Polygon, Shape
from hspinn_lightning.geometry.surfaces import Segment
from hspinn_lightning.problem.borders import Smoothed, at_points, border
from hspinn_lightning.problem.declarations import intervals
from hspinn_lightning.problem.interpolation import Array
from hspinn_lightning.problem.regions import read_region, read_shapes


class Volumes:
    """Makes each predicate when it is first asked for."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        self._spec = spec
        self._made: dict[str, sympy.Basic] = {}
        self.smoothed: dict[str, list[Smoothed]] = {}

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
            volume, region = known[name], read_region(self._spec, scope, domain, ())
            points = Section(region).sample(2**15)[0]
            if isinstance(volume, Polyhedron | Facets):
                facets = volume.whole if isinstance(volume, Polyhedron) else volume
                self._made[name], smoothed = border(name, facets, region, points)
                self.smoothed |= {name: smoothed} if smoothed else {}
            else:
                self._made[name] = _predicate(volume, region, points)
        return self._made[name]


def _predicate(volume: Shape, region: Region, points: Array) -> sympy.Basic:
    space, rim = list(map(symbol, region.space)), _on_boundary(region)

    def side(level: sympy.Expr) -> sympy.Basic:
        """level > 0, unless its surface only bounds the region, where rounding would decide."""
        values, on_boundary = (at_points(region, level, each) for each in (points, rim))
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


def _on_boundary(region: Region) -> Array:
    return Boundary(region, tuple((piece, sympy.true) for piece in region.pieces)).sample(2**13)[0]


def smoothed_borders(scope: Scope) -> dict[str, list[Smoothed]]:
    """For each volume in use, the parts of its border that are not followed exactly."""
    return scope.volumes.smoothed if isinstance(scope.volumes, Volumes) else {}


def geometry_notices(scope: Scope, region: Region) -> Iterator[str]:
    """A sentence for each way in which the geometry that is solved differs from that of the files."""
    for name, sheets in smoothed_borders(scope).items():
        yield (
            f"The facets around '{name}' give way to a smooth surface that encloses the same volume, and "
            f"lies up to {max(each.widest_gap(region) for each in sheets):.2g} from them. "
            "A built-in shape is followed exactly."
        )
    for name, mesh in region.meshes.items():
        if mesh.bulge:
            yield (
                f"The curved elements of '{name}' are taken as flat, which moves its surface by up to "
                f"{mesh.bulge:.2g}. Half their size gives a quarter of that."
            )
