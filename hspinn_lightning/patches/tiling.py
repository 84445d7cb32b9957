"""A tree's cells in the region, and the quadrature points of every term on them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import sympy
import torch
from numpy.typing import NDArray

from hspinn_lightning.algebra.plain import to_plain
from hspinn_lightning.algebra.symbols import normal, symbol
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.geometry import quadrature
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.quadrature import Level, Rule
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.lifting.survey import count, rows
from hspinn_lightning.loss.nodes import place_nodes
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.optim.team import Team
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.breaks import as_level, fixed_switches
from hspinn_lightning.patches.programs import Residuals
from hspinn_lightning.patches.subsampling import thinned
from hspinn_lightning.patches.tree import Cell, Numbers, neighbours
from hspinn_lightning.problem.sampling import Columns

READINGS = 1e-2
"""The weight of a field's readings, all together. They are noisy, so the equations must win."""
MOST_POINTS = {2: 3.5, 3: 1.3}
"""By dimension: in a cut cell, over those in a whole one."""
SIDE = 2e-13
"""How far from an interface its two materials are looked up, relative to the coordinates."""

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


class Tiling:
    """A leaf of the tree is one cell, or one for each material if an interface divides it."""

    def __init__(self, blueprint: Blueprint, tree: Cell, degree: int, team: Team) -> None:
        self.blueprint, self.tree, self.degree, self.team = blueprint, tree, degree, team
        self.region, self.order = blueprint.problem.region, degree + 2
        self._axes = [list(self.region.domain).index(x) for x in blueprint.box]
        self.leaves = tree.leaves()
        self._low, self._high = (self._in_domain([leaf[end] for leaf in self.leaves]) for end in (0, 1))
        rule = quadrature.volume_rule(self.region, self._low, self._high, self.order, blueprint.levels)
        self._keys, cells = np.unique(self._key(rule.box, rule.points), return_inverse=True)
        self._inside = rule, cells
        self.leaf = self._keys >> len(blueprint.levels)
        self._used = np.unique(self.leaf)
        self.low, self.high = self._low[self.leaf][:, self._axes], self._high[self.leaf][:, self._axes]
        self.volumes = np.bincount(cells, rule.weights)
        self.is_cut = abs(self.volumes / (self.high - self.low).prod(axis=1) - 1) > 1e-12
        self.is_cut |= np.bincount(cells) != self.order ** len(self._axes)
        self.is_mine = np.zeros(len(self), dtype=bool)
        self.is_mine[team.share(len(self))] = True
        self.shares = (self.high - self.low).prod(axis=1) / tree.widths.prod()  # of the box

    def __len__(self) -> int:
        return len(self.leaf)

    def _in_domain(self, corners: Sequence[Sequence[float]]) -> Array:
        """With a column for the time of a march, on which no cell depends."""
        table = np.tile([low for low, _ in self.region.domain.values()], (len(corners), 1))
        table[:, self._axes] = corners
        return table

    def _key(self, leaf: Numbers, points: Array) -> NDArray[np.int64]:
        key = leaf.astype(np.int64)
        for level in self.blueprint.levels:
            key = 2 * key + (level(points) > 0)
        return key

    def _cell(self, leaf: Numbers, points: Array) -> Numbers:
        """The cell that holds each point of a leaf, or -1."""
        key = self._key(leaf, points)
        found = np.searchsorted(self._keys, key).clip(max=len(self) - 1)
        return np.where(self._keys[found] == key, found, -1)

    @cached_property
    def masked(self) -> Mask:
        """(cells, fields): where a cell touches a place at which the field's mask vanishes."""
        low, high = self._low[self.leaf], self._high[self.leaf]
        masked = np.zeros((len(self), len(self.blueprint.fields)), dtype=bool)
        for field, place in self.blueprint.masked_places:
            if isinstance(place, Section):
                masked[:, field] |= self._meets(place, low, high)
            else:
                for piece, _ in place.parts:
                    masked[:, field] |= quadrature.touching(self.region, piece, low, high)
        return masked

    @cached_property
    def stiffness(self) -> Array:
        """Each cell's conductivity, or the like, over their geometric mean."""
        if not self.blueprint.stiffness:
            return np.ones(len(self))
        rule, cells = self._inside
        values = abs(self.blueprint.stiffness(rule.points)) + 1e-300
        means = np.bincount(cells, np.nan_to_num(values, nan=1)) / np.bincount(cells)
        means = means.clip(min=1e-8 * means.max())
        return means / np.exp(np.average(np.log(means), weights=self.volumes))

    def _meets(self, place: Section, low: Array, high: Array) -> Mask:
        meets = np.ones(len(low), dtype=bool)
        for name, value in place.fixed:
            axis = list(self.region.domain).index(name)
            slack = 1e-9 * (high[:, axis] - low[:, axis])
            meets &= (low[:, axis] - slack <= value) & (value <= high[:, axis] + slack)
        return meets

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
        columns = [rows(each, kept) for each in points.columns]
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

    def locate(self, columns: Columns) -> Numbers:
        """Each point's cell, or -1."""
        return self.skeleton.locate(
            {x: torch.from_numpy(np.array(each)) for x, each in columns.items()}
        ).numpy()

    @cached_property
    def skeleton(self) -> Patchwork:
        """The cells as part of a solution, with no weights yet."""
        (nodes, depth), tensor = self.nodes, torch.from_numpy
        axis, at, lower, upper, cell = np.array(nodes).T
        return Patchwork(
            box=self.blueprint.box,
            periodic=self.blueprint.problem.periodic,
            levels=to_plain([each.length for each in self.blueprint.curved]),
            degree=self.degree,
            with_network=False,
            depth=depth,
            axis=tensor(axis).long(),
            at=tensor(at.copy()),
            children=tensor(np.column_stack([lower, upper])).long(),
            cell=tensor(cell).long(),
            roots=tensor(np.array([len(nodes) - 1])).long(),
            times=tensor(np.zeros(0)),
            jumps=tensor(np.zeros(1)),
            middle=tensor((self.high + self.low) / 2),
            half=tensor((self.high - self.low) / 2),
            masked=tensor(self.masked),
            weights=tensor(np.zeros(0)),
        )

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
        step = SIDE * np.abs(list(self.region.domain.values())).max(axis=1) * across
        near = sides[0] - step, sides[1] + step
        cells = np.stack([self._cell(*side) for side in zip(leaves, near, strict=True)])
        kept = (cells >= 0).all(axis=0) & (cells[0] != cells[1])
        if not self.region.is_box:  # a face may lie on the boundary, with the region on one side only
            for side, sign in zip(sides, (-1, 1), strict=True):
                kept &= self.region.inside((side + sign * 10 * step)[:, self.region.columns])
        block = (face * len(self) + cells[0]) * len(self) + cells[1]
        columns = [self._columns(side[kept], across[kept]) for side in near]
        places = sides[:, kept][..., self._axes]
        return Points(residuals, "joint", block[kept], cells[:, kept], columns, places, weights[kept])

    @cached_property
    def nodes(self) -> tuple[list[tuple[int, float, int, int, int]], int]:
        """The tree down to the cells, children first, as (axis, at, lower, upper, cell); and its depth."""
        nodes: list[tuple[int, float, int, int, int]] = []
        bits, keys = len(self.blueprint.levels), self._keys.tolist()
        ends = iter(np.searchsorted(self.leaf, np.arange(len(self.leaves) + 1)).repeat(2)[1:].tolist())

        def fork(axis: int, at: float, lower: tuple[int, int], upper: tuple[int, int]) -> tuple[int, int]:
            nodes.append((axis, at, lower[0], upper[0], -1))
            return len(nodes) - 1, 1 + max(lower[1], upper[1])

        def materials(first: int, stop: int) -> tuple[int, int]:
            if stop - first < 2:
                nodes.append((0, 0.0, len(nodes), len(nodes), first if stop > first else -1))
                return len(nodes) - 1, 0
            bit = (keys[first] ^ keys[stop - 1]).bit_length() - 1
            middle = next(cell for cell in range(first, stop) if keys[cell] >> bit & 1)
            return fork(
                len(self._axes) + bits - 1 - bit, 0.0, materials(first, middle), materials(middle, stop)
            )

        def visit(cell: Cell) -> tuple[int, int]:
            if not cell.halves:
                return materials(next(ends), next(ends))
            return fork(cell.axis, cell.halves[0].high[cell.axis], *map(visit, cell.halves))

        depth = visit(self.tree)[1]
        return nodes, depth
