"""Nested dissection (George 1973): the order in which face unknowns are eliminated.

The unknowns of a face are eliminated at the lowest node of the tree that lies above both of its cells. A
node's front is the list of unknowns on the boundary of its cells that are still left.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hspinn_lightning.linalg.pattern import Numbers, Pattern, ranges, size_class

COPY = 100
"""The work of moving one entry of a front to its parent, in floating-point operations."""
SMALL = 2**13
"""A node with fewer entries costs less than a call does, so it may be padded to twice its sides."""


class Merge(NamedTuple):
    """Nodes whose fronts have the same sizes, and are factorised as one batch."""

    nodes: list[int]
    children: list[tuple[int, int]]
    sizes: tuple[int, int]  # of the two children's fronts
    inner: int  # the number of unknowns that are eliminated here. They lead both children's fronts
    order: Numbers  # (nodes, outer): where the others stand, among the first child's and then the second's


class Level(NamedTuple):
    """Merges that do not depend on each other. They are padded to one size, and solved as one batch."""

    merges: list[Merge]
    inner: Numbers  # (nodes, unknowns that are eliminated)
    outer: Numbers  # (nodes, unknowns that are left), in rising order
    is_shared: bool  # whether the nodes lie above cells of several ranks


class Dissection:
    """Of the face unknowns whose moments have at most the given degree.

    Those are renumbered in the order of their elimination: `number` maps each face unknown to its new number,
    and all the others to `size`.
    """

    def __init__(self, pattern: Pattern, degree: int) -> None:
        self.pattern, self.degree = pattern, degree
        is_kept = pattern.face_degrees <= degree
        face = np.repeat(np.arange(len(pattern.face_sizes)), pattern.face_sizes)[is_kept]
        self._counts = np.bincount(face, minlength=len(pattern.face_sizes))
        self._paths = self._descend()
        order = np.argsort(self._nodes, kind="stable")
        self._first = np.empty_like(self._counts)
        self._first[order] = np.cumsum(self._counts[order]) - self._counts[order]
        self.size = len(face)
        self.is_whole = self.size == pattern.face_unknowns
        self.number = np.full(pattern.face_unknowns + 1, self.size)
        self.number[:-1][is_kept] = ranges(self._first, self._counts)

        forks = len(pattern.forks)
        self._inner = np.bincount(self._nodes, self._counts, forks).astype(np.intp)
        sides = np.bincount(pattern.face_cells.ravel(), np.tile(self._counts, 2), pattern.cells)
        self.front_sizes = sides.astype(np.intp)  # of the cells
        # A node's outer unknowns are those of its cells, but for the ones that are eliminated at or below it.
        below = np.bincount(self._paths[0], self._counts[self._paths[1]], forks)
        totals = np.append(0, np.cumsum(sides))
        inner, outer = self._inner, totals[pattern.forks[:, 4]] - totals[pattern.forks[:, 2]] - 2 * below
        self.work = float((inner**3 / 3 + inner * outer * (inner + 2 * outer) + COPY * outer**2).sum())
        self.entries = float((inner * (inner + outer)).sum())  # of the factor
        self.passing_entries = float((sides**2).sum() + 4 * (inner + outer).max(initial=0) ** 2)  # of fronts

    def _descend(self) -> Numbers:
        """Find each face's node, from the root down. Returns the pairs (fork, face) that were passed."""
        pattern = self.pattern
        low, high = np.sort(pattern.face_cells, axis=0)
        self._nodes, moving = np.full(len(low), len(pattern.forks) - 1), np.arange(len(low))
        passed = [np.zeros((2, 0), dtype=np.intp)]
        while len(moving):
            passed.append(np.stack([self._nodes[moving], moving]))
            lower, upper, _, middle, _ = pattern.forks[self._nodes[moving]].T
            is_below, is_above = high[moving] < middle, low[moving] >= middle
            goes_on = is_below | is_above
            moving = moving[goes_on]
            self._nodes[moving] = np.where(is_below, lower, upper)[goes_on] - pattern.cells
        return np.hstack(passed)

    def _cell_fronts(self) -> list[Numbers]:
        cells = self.pattern.face_cells.ravel()
        first, counts = np.tile(self._first, 2), np.tile(self._counts, 2)
        order = np.lexsort((first, cells))
        return np.split(ranges(first[order], counts[order]), np.cumsum(self.front_sizes)[:-1])

    @cached_property
    def levels(self) -> list[Level]:
        """This rank's own nodes from the leaves up, and then those that all ranks work on."""
        pattern, fronts = self.pattern, self._cell_fronts()
        ranks = pattern.ranks[np.column_stack([pattern.forks[:, 2], pattern.forks[:, 4] - 1])]
        heights, groups = [0] * pattern.cells, defaultdict(list)
        for (lower, upper), inner, (first, last) in zip(
            pattern.forks[:, :2].tolist(), self._inner.tolist(), ranks.tolist(), strict=True
        ):
            a, b = fronts[lower], fronts[upper]
            outer = np.concatenate([a[inner:], b[inner:]])
            order = np.argsort(outer, kind="stable")
            fronts.append(outer[order])
            heights.append(1 + max(heights[lower], heights[upper]))
            if first != last or first == pattern.team.rank:
                node = len(fronts) - 1, (lower, upper), a[:inner], fronts[-1], order
                groups[first != last, heights[-1], inner, len(a), len(b)].append(node)
        batches = defaultdict(list)
        for key in sorted(groups):
            is_shared, height, inner, a_size, b_size = key
            nodes, children, eliminated, left, orders = zip(*groups[key], strict=True)
            merge = Merge(list(nodes), list(children), (a_size, b_size), inner, np.stack(orders))
            sizes = np.array([inner, a_size + b_size - inner])
            classes = [*size_class(sizes, 2).tolist(), *size_class(sizes * (sizes.prod() > SMALL)).tolist()]
            batches[is_shared, height, *classes].append((merge, eliminated, left))
        return [self._level(batches[key], bool(key[0])) for key in sorted(batches)]

    def _level(self, parts: list[tuple[Merge, tuple, tuple]], is_shared: bool) -> Level:
        def table(rows: list[Numbers]) -> Numbers:
            filled = np.full((len(rows), max(map(len, rows))), self.size)
            for row, values in zip(filled, rows, strict=True):
                row[: len(values)] = values
            return filled

        inner, outer = (table([row for part in parts for row in part[k]]) for k in (1, 2))
        return Level([part[0] for part in parts], inner, outer, is_shared)
