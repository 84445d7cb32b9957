"""The cells that a tree makes of the region."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from hspinn_lightning.algebra.plain import to_plain
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.geometry import quadrature
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.nodes import as_level
from hspinn_lightning.optim.team import Team
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.tree import Cell, Numbers
from hspinn_lightning.problem.sampling import Columns


class Partition:
    """A leaf of the tree is one cell, or one for each material if an interface divides it."""

    def __init__(self, blueprint: Blueprint, tree: Cell, degree: int, team: Team) -> None:
        self.blueprint, self.tree, self.degree, self.team = blueprint, tree, degree, team
        self.region, self.order = blueprint.problem.region, degree + 2
        self._axes = [list(self.region.domain).index(x) for x in blueprint.box]
        self.leaves = tree.leaves()
        self._low = self._in_domain([leaf.low for leaf in self.leaves])
        self._high = self._in_domain([leaf.high for leaf in self.leaves])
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
    def fades(self) -> Array:
        """For each cell of a tree over all coordinates: 1 far from singular places, and less near them."""
        fade = as_level(self.blueprint.problem, self.blueprint.formulation.lifted.fade)
        return np.nan_to_num(fade((self.low + self.high) / 2), nan=1)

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
