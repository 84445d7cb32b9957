"""The quadrature points of every term of the functional, cell by cell."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import normal
from hspinn_lightning.elements.kernels import Residuals
from hspinn_lightning.elements.materials import fixed_switches
from hspinn_lightning.elements.mesh import EXTRA_POINTS, Mesh, by_degree
from hspinn_lightning.elements.tree import neighbours
from hspinn_lightning.geometry import quadrature
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.moment_fitting import thinned
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.quadrature import Level, Rule
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.surfaces import Array, Flat, Mask
from hspinn_lightning.lifting.survey import count
from hspinn_lightning.linalg.pattern import Numbers
from hspinn_lightning.loss.nodes import as_level
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.problem.sampling import Columns

READINGS = 1e-2
"""The weight of a field's readings, all together. They are noisy, so the equations must win."""
MOST_POINTS = {2: 3.5, 3: 1.3}
"""By dimension: the points that a cut cell keeps, over those of a whole one. Least squares needs no more."""
SIDE, CLOSE = 2e-13, 4e-15
"""How far from a face the data of its two sides are looked up, relative to the coordinates. That leaves a
jump of its own size, which no estimate sees, so the second is taken wherever it finds the same data as the
first."""

Kind = Literal["equations", "condition", "readings", "face", "integral"]


class Points(NamedTuple):
    """The points of some residuals. Those with one number in `block` lie in one cell, or on one face."""

    residuals: Residuals
    kind: Kind
    block: Numbers  # (points,)
    cells: Numbers  # (sides, points). A face has two sides, and all else has one
    columns: list[Columns]  # for each side, the coordinates and normals that the residuals read
    places: Array  # (sides, points, axes): where the basis functions are evaluated
    weights: Array  # (points,), as if the cell were a unit cube
    dimension: int  # of what a block integrates over
    group: Group | None = None

    def only(self, kept: Numbers | Mask) -> "Points":
        columns = [{name: column[kept] for name, column in each.items()} for each in self.columns]
        return self._replace(
            block=self.block[kept],
            cells=self.cells[:, kept],
            columns=columns,
            places=self.places[:, kept],
            weights=self.weights[kept],
        )


def interior_points(mesh: Mesh) -> Points:
    group, rule, cells = mesh.form.groups[0], mesh.rule, mesh.rule_cells
    residuals = mesh.form.residuals([row.residual for row in group.rows])
    columns, places = _columns(mesh, rule.points, rule.normals), rule.points[None, :, mesh.axes]
    weights = _relative(rule, mesh.leaf_high - mesh.leaf_low)
    points = Points(
        residuals, "equations", cells, cells[None], [columns], places, weights, len(mesh.axes), group
    )
    return _thinned(mesh, points)


def other_points(mesh: Mesh) -> list[Points]:
    """Those of the conditions and readings, of the faces, and of the curved interfaces."""
    conditions = [each for group in mesh.form.groups[1:] for each in _of_group(mesh, group)]
    every = [*conditions, *_faces(mesh), *_interfaces(mesh)]
    return [_thinned(mesh, each) for each in every if len(each.block) and len(each.residuals)]


def scattered_points(
    mesh: Mesh, residuals: Residuals, kind: Kind, columns: Columns, weights: Array
) -> Points:
    """Points that are given, and do not come from the cells."""
    for name in mesh.region.periodic:
        low, high = mesh.region.domain[name]
        columns = columns | {name: low + (columns[name] - low) % (high - low)}
    cells = mesh.locate(columns)
    places = np.reshape([columns[x] for x in mesh.form.box], (len(mesh.axes), len(cells))).T[None]
    return Points(residuals, kind, cells, cells[None], [columns], places, weights, len(mesh.axes)).only(
        cells >= 0
    )


def _columns(mesh: Mesh, points: Array, normals: Array) -> Columns:
    names = list(mesh.region.domain)
    coordinates = {names[axis]: points[:, axis] for axis in mesh.axes}
    return coordinates | {normal(name).name: column for name, column in zip(names, normals.T, strict=True)}


def _relative(rule: Rule, widths: Array) -> Array:
    """The weights as if each box were a unit cube. A flat axis has the width 0.

    The factor is one number for each box, so that a mean stays the physical one, which is conserved.
    """
    widths = np.where(widths > 0, widths, 1)[rule.box]
    across = np.linalg.norm(rule.normals * widths, axis=1)
    across = (
        np.bincount(rule.box, across * rule.weights)[rule.box] / np.bincount(rule.box, rule.weights)[rule.box]
    )
    return rule.weights * np.where(across > 0, across, 1) / widths.prod(axis=1)


def _thinned(mesh: Mesh, points: Points) -> Points:
    axes = len(mesh.axes)
    if axes < 2 or points.kind == "readings":
        return points
    # A curved piece needs more points than a flat face, since it varies along one more axis.
    most = MOST_POINTS[axes] * (mesh.degree + EXTRA_POINTS) ** ((axes + points.dimension) / 2)
    normals = np.column_stack([points.columns[0][normal(x).name] for x in mesh.form.box])
    # The conserving moments must stay exact, since a slender part magnifies what they leak. They are those of
    # a linear function times a flux, or times its divergence.
    degree = mesh.degree - (points.dimension == axes)
    kept, weights = thinned(points.block, points.places[0], points.weights, round(most), degree, normals)
    return points if len(kept) == len(points.block) else points.only(kept)._replace(weights=weights)


def _of_group(mesh: Mesh, group: Group) -> Iterator[Points]:
    form, place = mesh.form, group.source
    expressions = [row.residual for row in group.rows]
    if isinstance(place, dict):
        weights = np.full(count(place), READINGS / count(place))
        yield scattered_points(mesh, form.residuals(expressions), "readings", place, weights)._replace(
            group=group
        )
        return
    assert isinstance(place, Boundary | Section)  # the border of a part has its rows on the faces
    dimension = len(mesh.axes) - (1 if isinstance(place, Boundary) else len(place.fixed))
    for where in dict.fromkeys(
        [where for _, where in place.parts] if isinstance(place, Boundary) else [place.where]
    ):
        gated, fixed = expressions, where
        if any(each.name not in form.box for each in where.free_symbols):  # it changes during a march
            gated, fixed = [sympy.Piecewise((each, where), (0, True)) for each in gated], sympy.true
        kinks = [
            as_level(form.problem, each)
            for each in fixed_switches(form.problem, [fixed, *expressions])
            if len(each.free_symbols) > 1 and {x.name for x in each.free_symbols} <= form.box.keys()
        ]
        parts = list(_rules(mesh, place, where, [*mesh.levels, *kinks]))
        leaf, points, weights, normals = map(np.concatenate, zip(*parts, strict=True))
        cells = mesh.cell_in(leaf, points)
        block = cells + len(mesh) * np.repeat(range(len(parts)), [len(part.box) for part in parts])
        kept = cells >= 0
        if fixed != sympy.true:
            kept &= as_level(form.problem, fixed)(points).astype(bool)
        columns, places = [_columns(mesh, points, normals)], points[None, :, mesh.axes]
        residuals = form.residuals(gated)
        yield Points(
            residuals, "condition", block, cells[None], columns, places, weights, dimension, group
        ).only(kept)


def _rules(
    mesh: Mesh, place: Boundary | Section, where: sympy.Basic, levels: Sequence[Level]
) -> Iterator[Rule]:
    """For each smooth part of a place, a rule with relative weights whose boxes are the mesh's leaves."""
    region, leaves = mesh.region, mesh.used_leaves
    if isinstance(place, Section):
        leaves = leaves[mesh.meets(place, leaves)]
    low, high = mesh.leaf_low[leaves], mesh.leaf_high[leaves]
    for name, value in place.fixed if isinstance(place, Section) else ():
        axis = list(region.domain).index(name)
        low[:, axis] = high[:, axis] = value

    def make(piece: Piece | None, some: Numbers, order: int) -> Rule:
        if piece:
            return quadrature.boundary_rule(region, piece, low[some], high[some], order, levels)
        rule = quadrature.volume_rule(region, low[some], high[some], order, levels, rough=mesh.is_solid)
        return rule._replace(normals=rule.normals + place.map(np.full((1, len(region.domain) + 1), 0.5))[1])

    pieces = [piece for piece, own in place.parts if own == where] if isinstance(place, Boundary) else [None]
    for piece in pieces:
        rule = by_degree(partial(make, piece), mesh.leaf_degrees[leaves])
        yield rule._replace(box=leaves[rule.box], weights=_relative(rule, high - low))


def _faces(mesh: Mesh) -> Iterator[Points]:
    """The faces between neighbouring cells. The two ends of a periodic coordinate meet in such faces too."""
    region, leaves = mesh.region, mesh.used_leaves
    low, high = mesh.leaf_low[leaves], mesh.leaf_high[leaves]
    for k, (name, axis) in enumerate(zip(mesh.form.box, mesh.axes, strict=True)):
        period = region.domain[name] if name in region.periodic else None
        lower, upper = neighbours(low[:, mesh.axes], high[:, mesh.axes], k, period)
        first, last = np.maximum(low[lower], low[upper]), np.minimum(high[lower], high[upper])
        first[:, axis] = last[:, axis] = high[lower, axis]
        pairs = leaves[np.stack([lower, upper])]
        rule = mesh.volume_rule(first, last, mesh.leaf_degrees[pairs].max(axis=0))
        beyond = rule.points.copy()
        beyond[:, axis] = low[upper[rule.box], axis]
        normals = rule.normals + np.eye(len(region.domain))[axis]
        rule = rule._replace(weights=_relative(rule, last - first), normals=normals)
        yield _two_sided(mesh, mesh.form.across_faces[k], rule, pairs, beyond, is_flat=True)


def _interfaces(mesh: Mesh) -> Iterator[Points]:
    leaves = np.flatnonzero(np.bincount(mesh.leaf) > 1)
    low, high = mesh.leaf_low[leaves], mesh.leaf_high[leaves]

    def make(level: Level, some: Numbers, order: int) -> Rule:
        return quadrature.level_rule(
            mesh.region, level, low[some], high[some], order, mesh.levels, rough=mesh.is_solid
        )

    for level, residuals in zip(mesh.levels, mesh.form.across_interfaces, strict=True) if len(leaves) else ():
        rule = by_degree(partial(make, level), mesh.leaf_degrees[leaves])
        rule = rule._replace(weights=_relative(rule, high - low))
        yield _two_sided(mesh, residuals, rule, np.stack([leaves, leaves]), rule.points)


def _two_sided(
    mesh: Mesh, residuals: Residuals, rule: Rule, leaves: Numbers, beyond: Array, is_flat: bool = False
) -> Points:
    """`leaves` is (2, faces), and `beyond` are the rule's points as the second side has them."""
    region, signs, sides = mesh.region, mesh.form.materials.signs, np.stack([rule.points, beyond])
    outward = np.abs(list(region.domain.values())).max(axis=1) * np.stack([-rule.normals, rule.normals])
    far, close = sides + SIDE * outward, sides + CLOSE * outward
    is_same = np.all([(signs(a) == signs(b)).all(axis=0) for a, b in zip(far, close, strict=True)], axis=0)
    near = np.where(is_same[:, None], close, far)
    cells = np.stack([mesh.cell_in(*side) for side in zip(leaves[:, rule.box], near, strict=True)])
    kept = (cells >= 0).all(axis=0) & (cells[0] != cells[1])
    for side in () if region.is_box else sides + 10 * SIDE * outward:
        # A face may lie on the boundary, with the region on one side only. A curve only grazes it.
        outside = np.flatnonzero(kept & ~region.inside(side[:, region.columns]))
        kept[outside] = is_flat and _is_on_curve(region, side[outside][:, region.columns])
    block = (rule.box * len(mesh) + cells[0]) * len(mesh) + cells[1]
    columns, places = [_columns(mesh, side, rule.normals) for side in near], sides[..., mesh.axes]
    return Points(residuals, "face", block, cells, columns, places, rule.weights, len(mesh.axes) - 1).only(
        kept
    )


def _is_on_curve(region: Region, x: Array) -> Mask:
    found = np.zeros(len(x), dtype=bool)
    for piece in region.pieces if len(x) else ():
        if not isinstance(piece.patch, Flat | Facets):
            found |= region.touches(piece, x, 100 * SIDE)
    return found
