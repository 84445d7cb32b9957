"""The cells that a tree makes of the region."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch

from hspinn_lightning.algebra.plain import to_plain
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.geometry import quadrature
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.geometry.quadrature import Rule
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.linalg.pattern import Numbers, ranks_of
from hspinn_lightning.loss.nodes import as_level
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import Columns

EXTRA_POINTS = 2
"""The Gauss points along each axis beyond the degree: one for the highest test function, one to be exact."""
MOST_CONTRAST = 1e8
"""Between the stiffness of two materials, as far as the weights of the rows follow it."""


class Mesh:
    """A leaf of the tree is one cell, or one for each material if a curved interface divides it.

    Leaves outside the region have no cell. Arrays run over the cells, in the order of the tree:

    Attributes:
        leaf: The position of each cell's box among `leaves`.
        low, high: (cells, axes), the corners of that box.
        degrees: The degree of each cell's polynomials.
        volumes, shares: The measure of each cell, and that of its box over the whole box.
        is_cut: Whether the boundary or an interface passes through the box.
        is_mine: Whether this rank holds the cell's rows.
    """

    def __init__(self, form: Form, tree: Cell, degree: int, team: Team) -> None:
        self.form, self.tree, self.degree, self.team = form, tree, degree, team
        self.region, self.levels = form.problem.region, form.materials.levels
        self.axes = [list(self.region.domain).index(x) for x in form.box]  # among the coordinates
        self.is_solid = len(form.problem.space) == 3  # then cut cells get rough rules, which are far cheaper
        self.leaves = tree.leaves()
        self.leaf_degrees = degree - np.array([leaf.drop for leaf in self.leaves])
        self.leaf_low = self._in_domain([leaf.low for leaf in self.leaves])
        self.leaf_high = self._in_domain([leaf.high for leaf in self.leaves])
        self.rule = self.volume_rule(self.leaf_low, self.leaf_high, self.leaf_degrees)
        self._keys, self.rule_cells = np.unique(
            self._key(self.rule.box, self.rule.points), return_inverse=True
        )
        self.leaf = self._keys >> len(self.levels)
        self.used_leaves, self.degrees = np.unique(self.leaf), self.leaf_degrees[self.leaf]
        self.low, self.high = self.leaf_low[self.leaf][:, self.axes], self.leaf_high[self.leaf][:, self.axes]
        self.volumes, boxes = (
            np.bincount(self.rule_cells, self.rule.weights),
            (self.high - self.low).prod(axis=1),
        )
        self.is_cut = abs(self.volumes / boxes - 1) > 1e-12
        self.is_cut |= np.bincount(self.rule_cells) != (self.degrees + EXTRA_POINTS) ** len(self.axes)
        self.is_mine = ranks_of(len(self), team) == team.rank
        self.shares = boxes / tree.widths.prod()

    def __len__(self) -> int:
        return len(self.leaf)

    def _in_domain(self, corners: Sequence[Sequence[float]]) -> Array:
        """With a column for every coordinate. That for the time of a march holds its first value."""
        table = np.tile([low for low, _ in self.region.domain.values()], (len(corners), 1))
        table[:, self.axes] = corners
        return table

    def volume_rule(self, low: Array, high: Array, degrees: Numbers) -> Rule:
        """On the region's part of some boxes, which may be flat, for polynomials of these degrees."""
        return by_degree(
            lambda some, order: quadrature.volume_rule(
                self.region, low[some], high[some], order, self.levels, rough=self.is_solid
            ),
            degrees,
        )

    def _key(self, leaf: Numbers, points: Array) -> Numbers:
        """The number of the leaf, followed by one bit for the side of each curved interface."""
        key = leaf.astype(np.int64)
        for level in self.levels:
            key = 2 * key + (level(points) > 0)
        return key

    def cell_in(self, leaf: Numbers, points: Array) -> Numbers:
        """The cell that holds each point of a known leaf, or -1."""
        key = self._key(leaf, points)
        found = np.searchsorted(self._keys, key).clip(max=len(self) - 1)
        return np.where(self._keys[found] == key, found, -1)

    def locate(self, columns: Columns) -> Numbers:
        """The cell that holds each point, or -1."""
        return self.skeleton.locate(
            {x: torch.from_numpy(np.array(each)) for x, each in columns.items()}
        ).numpy()

    def meets(self, place: Section, leaves: Numbers) -> Mask:
        """Whether each of these leaves touches the planes of a section."""
        meets, low, high = np.ones(len(leaves), dtype=bool), self.leaf_low[leaves], self.leaf_high[leaves]
        for name, value in place.fixed:
            axis = list(self.region.domain).index(name)
            slack = 1e-9 * (high[:, axis] - low[:, axis])
            meets &= (low[:, axis] - slack <= value) & (value <= high[:, axis] + slack)
        return meets

    @cached_property
    def masked(self) -> Mask:
        """(cells, fields): whether the cell touches a place at which the field's mask vanishes."""
        low, high = self.leaf_low[self.leaf], self.leaf_high[self.leaf]
        masked, touches = np.zeros((len(self), len(self.form.fields)), dtype=bool), {}
        for field, place in self.form.masked_places:
            if isinstance(place, Section):
                masked[:, field] |= self.meets(place, self.leaf)
                continue
            for piece, _ in place.parts:
                if piece not in touches:
                    touches[piece] = quadrature.touching(self.region, piece, low, high)
                masked[:, field] |= touches[piece]
        return masked

    @cached_property
    def fades(self) -> Array:
        """The ansatz's fade in the middle of each cell: 1 far from singular places, and less near them."""
        fade = as_level(self.form.problem, self.form.formulation.lifted.fade)
        return np.nan_to_num(fade((self.leaf_low + self.leaf_high)[self.leaf] / 2), nan=1)

    @cached_property
    def stiffness(self) -> Array:
        """Each cell's mean conductivity, or the like, over the geometric mean of all."""
        if not (stiffness := self.form.materials.stiffness):
            return np.ones(len(self))
        values = np.nan_to_num(abs(stiffness(self.rule.points)) + 1e-300, nan=1)
        means = np.bincount(self.rule_cells, values) / np.bincount(self.rule_cells)
        means = means.clip(min=means.max() / MOST_CONTRAST)
        return means / np.exp(np.average(np.log(means), weights=self.volumes))

    @cached_property
    def skeleton(self) -> Patchwork:
        """The cells as part of a solution that has no coefficients yet."""
        (nodes, depth), tensor = self._nodes, torch.from_numpy
        axis, at, lower, upper, cell = np.array(nodes).T
        return Patchwork(
            box=self.form.box,
            periodic=self.form.problem.periodic,
            levels=to_plain([each.length for each in self.form.materials.curved]),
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
            degrees=tensor(self.degrees).long(),
            weights=tensor(np.zeros(0)),
        )

    @cached_property
    def forks(self) -> Numbers:
        """The nodes with cells below both children, as `Pattern` takes them."""
        forks: list[tuple[int, ...]] = []
        spans: list[tuple[int, int, int] | None] = []  # for each node: its fork or cell, and its run of cells
        for number, (_, _, lower, upper, cell) in enumerate(self._nodes[0]):
            if lower == number:
                spans.append((cell, cell, cell + 1) if cell >= 0 else None)
            elif (a := spans[lower]) and (b := spans[upper]):
                spans.append((len(self) + len(forks), a[1], b[2]))
                forks.append((a[0], b[0], a[1], b[1], b[2]))
            else:
                spans.append(spans[lower] or spans[upper])
        return np.array(forks, dtype=np.intp).reshape(-1, 5)

    @cached_property
    def _nodes(self) -> tuple[list[tuple[int, float, int, int, int]], int]:
        """The tree down to the cells, children first, as (axis, at, lower, upper, cell); and its depth.

        Below a leaf, the curved interfaces split it as further axes would. A cell is its own child.
        """
        nodes: list[tuple[int, float, int, int, int]] = []
        bits, keys = len(self.levels), self._keys.tolist()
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
                len(self.axes) + bits - 1 - bit, 0.0, materials(first, middle), materials(middle, stop)
            )

        def visit(cell: Cell) -> tuple[int, int]:
            if not cell.halves:
                return materials(next(ends), next(ends))
            return fork(cell.axis, cell.halves[0].high[cell.axis], *map(visit, cell.halves))

        depth = visit(self.tree)[1]
        return nodes, depth


def by_degree(make: Callable[[Numbers, int], Rule], degrees: Numbers) -> Rule:
    """One rule from several. `make` gives that for some of the boxes, with so many points along each axis."""
    parts = []
    for degree in np.unique(degrees).tolist() or [0]:
        some = np.flatnonzero(degrees == degree)
        rule = make(some, degree + EXTRA_POINTS)
        parts.append(rule._replace(box=some[rule.box]))
    return parts[0] if len(parts) == 1 else Rule(*map(np.concatenate, zip(*parts, strict=True)))
