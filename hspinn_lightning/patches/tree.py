"""A binary tree of boxes. Trees are values: splitting or merging gives a new one."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hspinn_lightning.geometry.surfaces import Array

Numbers = NDArray[np.intp]


class Cell(NamedTuple):
    low: tuple[float, ...]
    high: tuple[float, ...]
    axis: int = -1
    halves: tuple["Cell", ...] = ()

    @property
    def widths(self) -> Array:
        return np.subtract(self.high, self.low)

    def leaves(self) -> list["Cell"]:
        return [leaf for half in self.halves for leaf in half.leaves()] or [self]

    def forks(self) -> list[tuple[tuple[float, ...], tuple[float, ...]]]:
        """The corners of the cells that are split."""
        return (
            [(self.low, self.high), *self.halves[0].forks(), *self.halves[1].forks()] if self.halves else []
        )

    def split(self, axis: int, at: float | None = None) -> "Cell":
        at = (self.low[axis] + self.high[axis]) / 2 if at is None else float(at)
        lower = Cell(self.low, (*self.high[:axis], at, *self.high[axis + 1 :]))
        upper = Cell((*self.low[:axis], at, *self.low[axis + 1 :]), self.high)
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
        """The tree with some of the cells whose halves are both leaves made leaves."""
        if self.halves and not any(half.halves for half in self.halves) and is_wanted(self):
            return Cell(self.low, self.high)
        return self._replace(halves=tuple(half.merged(is_wanted) for half in self.halves))

    def plain(self) -> list[float]:
        """The axis and the place of each cut, parents first; -1 for a leaf."""
        if not self.halves:
            return [-1]
        lower, upper = self.halves
        return [self.axis, lower.high[self.axis], *lower.plain(), *upper.plain()]

    def restored(self, plain: Iterator[float]) -> "Cell":
        axis = int(next(plain))
        if axis < 0:
            return Cell(self.low, self.high)
        return self.split(axis, next(plain)).mapped(lambda half: half.restored(plain))


def neighbours(low: Array, high: Array, axis: int, period: Sequence[float] | None) -> tuple[Numbers, Numbers]:
    """The pairs of boxes that share part of a face across `axis`: the lower ones, and the upper ones."""
    ends = high[:, axis] if period is None else np.where(high[:, axis] == period[1], period[0], high[:, axis])
    order = np.argsort(low[:, axis], kind="stable")
    first, last = (np.searchsorted(low[order, axis], ends, side) for side in ("left", "right"))  # type: ignore[call-overload]
    lower = np.repeat(np.arange(len(low)), last - first)
    upper = order[np.arange(len(lower)) + np.repeat(last - np.cumsum(last - first), last - first)]
    overlap = np.minimum(high[lower], high[upper]) > np.maximum(low[lower], low[upper])
    meet = np.delete(overlap, axis, axis=1).all(axis=1)
    return lower[meet], upper[meet]
