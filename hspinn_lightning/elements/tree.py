"""A binary tree of boxes. Trees are values: splitting or merging gives a new one."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.linalg.pattern import Numbers, ranges


class Cell(NamedTuple):
    """A box. Unless it is a leaf, it is split along `axis` into two `halves`, which need not be equal."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    axis: int = -1
    halves: tuple["Cell", ...] = ()
    drop: int = 0  # by how much the degree of a leaf lies below that of its space

    @property
    def widths(self) -> Array:
        return np.subtract(self.high, self.low)

    def leaves(self) -> list["Cell"]:
        return [leaf for half in self.halves for leaf in half.leaves()] or [self]

    def forks(self) -> list[tuple[tuple[float, ...], tuple[float, ...]]]:
        """The low and the high corner of each box that is split."""
        return [(self.low, self.high), *(fork for half in self.halves for fork in half.forks())] * bool(
            self.halves
        )

    def split(self, axis: int, at: float | None = None) -> "Cell":
        at = (self.low[axis] + self.high[axis]) / 2 if at is None else float(at)
        lower = Cell(self.low, (*self.high[:axis], at, *self.high[axis + 1 :]), drop=self.drop)
        upper = Cell((*self.low[:axis], at, *self.low[axis + 1 :]), self.high, drop=self.drop)
        return Cell(self.low, self.high, axis, (lower, upper))

    def mapped(self, change: Callable[["Cell"], "Cell"]) -> "Cell":
        """The tree with each leaf changed, in their order."""
        if not self.halves:
            return change(self)
        return self._replace(halves=tuple(half.mapped(change) for half in self.halves))

    def grown(self, change: Callable[["Cell"], "Cell"]) -> "Cell":
        """The same, again and again, until no leaf splits."""
        return self.mapped(lambda leaf: new.grown(change) if (new := change(leaf)).halves else leaf)

    def merged(self, is_wanted: Callable[["Cell"], bool]) -> "Cell":
        """The tree with some of the boxes whose halves are both leaves made leaves."""
        if self.halves and not any(half.halves for half in self.halves) and is_wanted(self):
            return Cell(self.low, self.high)
        return self._replace(halves=tuple(half.merged(is_wanted) for half in self.halves))

    def plain(self) -> list[float]:
        """To store: the axis and the place of each split, parents first, and -1 - `drop` for a leaf."""
        if not self.halves:
            return [-1 - self.drop]
        lower, upper = self.halves
        return [self.axis, lower.high[self.axis], *lower.plain(), *upper.plain()]

    def restored(self, plain: Iterator[float]) -> "Cell":
        """This box, split as `plain` says."""
        axis = int(next(plain))
        if axis < 0:
            return Cell(self.low, self.high, drop=-1 - axis)
        return self.split(axis, next(plain)).mapped(lambda half: half.restored(plain))


def box_cell(box: dict[str, tuple[float, float]]) -> Cell:
    return Cell(tuple(low for low, _ in box.values()), tuple(high for _, high in box.values()))


def trees(patchwork: Patchwork) -> list[Cell]:
    """The tree of each window of a solution."""
    tensors = patchwork.axis, patchwork.at, patchwork.children, patchwork.cell, patchwork.degrees
    axis, at, children, cells, degrees = (each.tolist() for each in tensors)

    def grown(cell: Cell, node: int) -> Cell:
        if children[node][0] != node and axis[node] < len(patchwork.box):
            cell = cell.split(axis[node], at[node])
            return cell._replace(halves=tuple(map(grown, cell.halves, children[node])))
        while children[node][0] != node:  # the nodes below a leaf only tell its materials apart
            node = children[node][0]
        return cell._replace(drop=patchwork.degree - degrees[cells[node]] if cells[node] >= 0 else 0)

    return [grown(box_cell(patchwork.box), root) for root in patchwork.roots.tolist()]


def neighbours(low: Array, high: Array, axis: int, period: Sequence[float] | None) -> tuple[Numbers, Numbers]:
    """The pairs of boxes that share part of a face across `axis`: the lower ones, and the upper ones.

    The corners are (boxes, axes). With a `period`, the two ends of the axis are one.
    """
    ends = high[:, axis] if period is None else np.where(high[:, axis] == period[1], period[0], high[:, axis])
    order = np.argsort(low[:, axis], kind="stable")
    first, last = (np.searchsorted(low[order, axis], ends, side) for side in ("left", "right"))  # type: ignore[call-overload]
    lower, upper = np.repeat(np.arange(len(low)), last - first), order[ranges(first, last - first)]
    overlap = np.minimum(high[lower], high[upper]) > np.maximum(low[lower], low[upper])
    meet = np.delete(overlap, axis, axis=1).all(axis=1)
    return lower[meet], upper[meet]
