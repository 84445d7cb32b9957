"""The quadrature points of every term, cell by cell."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import normal, symbol
from hspinn_lightning.geometry import quadrature
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.quadrature import Level, Rule
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.lifting.survey import count
from hspinn_lightning.loss.nodes import as_level, place_nodes
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.patches.breaks import fixed_switches
from hspinn_lightning.patches.partition import Partition
from hspinn_lightning.patches.programs import Residuals
from hspinn_lightning.patches.subsampling import thinned
from hspinn_lightning.patches.tree import Numbers, neighbours
from hspinn_lightning.problem.sampling import Columns

READINGS = 1e-2
"""The weight of a field's readings, all together. They are noisy, so the equations must win."""
MOST_POINTS = {2: 3.5, 3: 1.3}
"""By dimension: in a cut cell, over those in a whole one."""
SIDE, CLOSE = 2e-13, 4e-15
"""How far from a joint its two sides are looked up, relative to the coordinates. That leaves a jump of its
own size, which no estimate sees, so the second is taken wherever it finds the same data as the first."""

Kind = Literal["equations", "condition", "readings", "joint", "integral"]


class Points(NamedTuple):
    """The points of some residuals. Those with one `block` lie in one cell, or on one joint of two."""

    residuals: Residuals
    kind: Kind
    block: Numbers  # (points,)
    cells: Numbers  # (sides, points)
    columns: list[Columns]  # for each side, what the residuals read
    places: Array  # (sides, points, axes): where the patches are evaluated
    weights: Array  # (points,), relative to the cell
    group: Group | None = None


class Tiling(Partition):
    """The cells with their points, which are laid out when they are first needed."""

    def _columns(self, points: Array, normals: Array) -> Columns:
        names = list(self.region.domain)
        return {
            **{names[axis]: points[:, axis] for axis in self._axes},
            **{normal(name).name: column for name, column in zip(names, normals.T, strict=True)},
        }

    def _relative(self, rule: Rule, widths: Array) -> Array:
        """The weights as if each box were a unit cube. A flat axis has the width 0."""
        widths = np.where(widths > 0, widths, 1)[rule.box]
        across = np.linalg.norm(rule.normals * widths, axis=1)
        return rule.weights * np.where(across > 0, across, 1) / widths.prod(axis=1)

    @cached_property
    def interior(self) -> Points:
        rule, cells = self._inside
        residuals = self.blueprint.residuals([row.residual for row in self.blueprint.groups[0].rows])
        columns, weights = (
            self._columns(rule.points, rule.normals),
            self._relative(rule, self._high - self._low),
        )
        places = rule.points[None, :, self._axes]
        return self._thinned(
            Points(
                residuals,
                "equations",
                cells,
                cells[None],
                [columns],
                places,
                weights,
                self.blueprint.groups[0],
            )
        )

    @cached_property
    def points(self) -> list[Points]:
        conditions = [each for group in self.blueprint.groups[1:] for each in self._of_group(group)]
        every = [self.interior, *conditions, *self._faces(), *self._interfaces()]
        return [
            every[0],
            *(self._thinned(each) for each in every[1:] if len(each.block) and len(each.residuals)),
        ]

    def _thinned(self, points: Points) -> Points:
        dimension = len(self._axes)
        if dimension < 2 or points.kind == "readings":
            return points
        most = MOST_POINTS[dimension] * self.order ** (dimension - (points.kind != "equations") / 2)
        kept, weights = thinned(points.block, points.places[0], points.weights, round(most))
        if len(kept) == len(points.block):
            return points
        columns = [{name: column[kept] for name, column in each.items()} for each in points.columns]
        return points._replace(
            block=points.block[kept],
            cells=points.cells[:, kept],
            columns=columns,
            places=points.places[:, kept],
            weights=weights,
        )

    def _of_group(self, group: Group) -> Iterator[Points]:
        expressions, place = [row.residual for row in group.rows], group.source
        if isinstance(place, dict):
            weights = np.full(count(place), READINGS / count(place))
            yield self._scattered(self.blueprint.residuals(expressions), "readings", place, weights)._replace(
                group=group
            )
            return
        wheres = [where for _, where in place.parts] if isinstance(place, Boundary) else [place.where]
        for where in dict.fromkeys(wheres):
            gated, fixed = expressions, where
            if self.blueprint.marches and where.has(symbol("t")):
                gated, fixed = [sympy.Piecewise((each, where), (0, True)) for each in gated], sympy.true
            kinks = fixed_switches(self.blueprint.problem, [fixed, *expressions])
            kinks = [
                k
                for k in kinks
                if len(k.free_symbols) > 1 and {x.name for x in k.free_symbols} <= self.blueprint.box.keys()
            ]
            levels = [*self.blueprint.levels, *(as_level(self.blueprint.problem, k) for k in kinks)]
            parts = list(self._rules(place, where, levels))
            leaf, points, normals, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
            cells = self._cell(leaf, points)
            block = cells + len(self) * np.repeat(range(len(parts)), [len(part[0]) for part in parts])
            kept = cells >= 0
            if fixed != sympy.true:
                kept &= as_level(self.blueprint.problem, fixed)(points).astype(bool)
            columns, places = self._columns(points[kept], normals[kept]), points[kept][None, :, self._axes]
            residuals = self.blueprint.residuals(gated)
            yield Points(
                residuals,
                "condition",
                block[kept],
                cells[None, kept],
                [columns],
                places,
                weights[kept],
                group,
            )

    def _rules(
        self, place: Boundary | Section, where: sympy.Basic, levels: Sequence[Level]
    ) -> Iterator[tuple]:
        """For each smooth part of a place: the leaves, points, normals and relative weights."""
        leaves, low, high = self._used, self._low[self._used], self._high[self._used]
        if isinstance(place, Boundary):
            for piece in (piece for piece, own in place.parts if own == where):
                rule = quadrature.boundary_rule(self.region, piece, low, high, self.order, levels)
                yield leaves[rule.box], rule.points, rule.normals, self._relative(rule, high - low)
            return
        meets = self._meets(place, low, high)
        leaves, low, high = leaves[meets], low[meets], high[meets]
        for name, value in place.fixed:
            axis = list(self.region.domain).index(name)
            low[:, axis] = high[:, axis] = value
        rule = quadrature.volume_rule(self.region, low, high, self.order, levels)
        outward = place.map(np.full((1, len(self.region.domain) + 1), 0.5))[1]
        yield leaves[rule.box], rule.points, rule.normals + outward, self._relative(rule, high - low)

    def _scattered(self, residuals: Residuals, kind: Kind, columns: Columns, weights: Array) -> Points:
        """Points that do not come from the cells."""
        for name in self.region.periodic:
            low, high = self.region.domain[name]
            columns = columns | {name: low + (columns[name] - low) % (high - low)}
        cells = self.locate(columns)
        kept = cells >= 0
        columns = {name: column[kept] for name, column in columns.items()}
        places = np.reshape([columns[x] for x in self.blueprint.box], (len(self._axes), kept.sum())).T[None]
        return Points(residuals, kind, cells[kept], cells[None, kept], [columns], places, weights[kept])

    @cached_property
    def integrands(self) -> dict[str, list[Points]]:
        """For each integral its nodes, with their true weights."""
        found: dict[str, list[Points]] = {}
        boxes = self._low[self._used], self._high[self._used]
        for name, integral in self.blueprint.integrals.items():
            found[name] = []
            for nodes in place_nodes(
                self.blueprint.problem, integral.place, [integral.integrand], "steady", boxes
            ):
                residuals = self.blueprint.residuals(
                    [sympy.Piecewise((integral.integrand, nodes.where), (0, True))]
                )
                if len(nodes.weights):
                    found[name].append(self._scattered(residuals, "integral", nodes.columns, nodes.weights))
        return found

    def _faces(self) -> Iterator[Points]:
        """The joints between neighbours. The two faces of a periodic coordinate are one."""
        low, high = self._low[self._used], self._high[self._used]
        for k, (name, axis) in enumerate(zip(self.blueprint.box, self._axes, strict=True)):
            period = self.region.domain[name] if name in self.region.periodic else None
            lower, upper = neighbours(low[:, self._axes], high[:, self._axes], k, period)
            first, last = np.maximum(low[lower], low[upper]), np.minimum(high[lower], high[upper])
            first[:, axis] = last[:, axis] = high[lower, axis]
            rule = quadrature.volume_rule(self.region, first, last, self.order, self.blueprint.levels)
            beyond = rule.points.copy()
            beyond[:, axis] = low[upper[rule.box], axis]
            leaves = self._used[np.stack([lower, upper])[:, rule.box]]
            across = rule.normals + np.eye(len(self.region.domain))[axis]
            sides, weights = np.stack([rule.points, beyond]), self._relative(rule, last - first)
            yield self._joints(self.blueprint.across_faces[k], rule.box, leaves, sides, across, weights)

    def _interfaces(self) -> Iterator[Points]:
        leaves, levels = np.flatnonzero(np.bincount(self.leaf) > 1), self.blueprint.levels
        low, high = self._low[leaves], self._high[leaves]
        for level, residuals in (
            zip(levels, self.blueprint.across_interfaces, strict=True) if len(leaves) else ()
        ):
            others = [each for each in levels if each is not level]
            rule = quadrature.level_rule(self.region, level, low, high, self.order, others)
            both, weights = np.stack([leaves[rule.box]] * 2), self._relative(rule, high - low)
            yield self._joints(residuals, rule.box, both, np.stack([rule.points] * 2), rule.normals, weights)

    def _joints(
        self,
        residuals: Residuals,
        face: Numbers,
        leaves: Numbers,
        sides: Array,
        across: Array,
        weights: Array,
    ) -> Points:
        outward = np.abs(list(self.region.domain.values())).max(axis=1) * np.stack([-across, across])
        far, close = sides + SIDE * outward, sides + CLOSE * outward
        is_same = np.ones(len(face), dtype=bool)
        for switch in self.blueprint.switches:
            for each, other in zip(far, close, strict=True):
                is_same &= np.sign(switch(each)) == np.sign(switch(other))
        near = np.where(is_same[:, None], close, far)
        cells = np.stack([self._cell(*side) for side in zip(leaves, near, strict=True)])
        kept = (cells >= 0).all(axis=0) & (cells[0] != cells[1])
        if not self.region.is_box:  # a face may lie on the boundary, with the region on one side only
            for side in sides + 10 * SIDE * outward:
                kept &= self.region.inside(side[:, self.region.columns])
        block = (face * len(self) + cells[0]) * len(self) + cells[1]
        columns = [self._columns(side[kept], across[kept]) for side in near]
        places = sides[:, kept][..., self._axes]
        return Points(residuals, "joint", block[kept], cells[:, kept], columns, places, weights[kept])
