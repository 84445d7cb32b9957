"""The sparsity pattern: which cell each row belongs to, and which rows tie two cells together.

The problem is to minimise Σ ‖M d + r - E t‖² over the cells, where d are the cell's unknowns and r its
residuals. A row that ties two cells is written once for each, against a common face unknown t, and E picks
those of the cell. So d occurs in the rows of its own cell alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hspinn_lightning.optim.team import Team

Numbers = NDArray[np.intp]

PADDING = 1.3
"""Arrays whose sizes lie within this factor are padded to one size, and are then worked on as one batch."""


def size_class(sizes: Numbers, factor: float = PADDING) -> Numbers:
    """The same number for sizes that lie within a factor of each other."""
    return np.ceil(np.log(sizes + 0.5) / math.log(factor)).astype(np.intp)


def ranges(starts: Numbers, lengths: Numbers) -> Numbers:
    """The ranges [start, start + length), one after the other."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def padded(values: Numbers, starts: Numbers, lengths: Numbers, filler: int) -> Numbers:
    """(ranges, greatest length): each range of the values as a row, filled up at its end."""
    table = np.full((len(starts), lengths.max(initial=0)), filler)
    table[np.arange(table.shape[1]) < lengths[:, None]] = values[ranges(starts, lengths)]
    return table


def ranks_of(cells: int, team: Team) -> Numbers:
    """The rank of each cell. Each takes a run of cells in the order of the tree."""
    starts = [Team(rank, team.size).share(cells).start for rank in range(team.size)]
    return np.searchsorted(starts, np.arange(cells), side="right") - 1


class RowSet(NamedTuple):
    """Blocks of rows with one shape. A block lies in one cell, or on a face with a cell on either side."""

    cells: Numbers  # (sides, blocks)
    degrees: Numbers  # (rows of a block,): the degree of the moment that each is, or -1 for an unused row


class Stack(NamedTuple):
    """Cells with equally many unknowns, whose rows are padded to one height."""

    cells: Numbers
    width: int  # the unknowns of a cell
    rows: Numbers  # (cells, height): first those of the cell alone, then those of its faces
    faces: Numbers  # (cells, rows of faces): the face unknown of each of the latter


class Pattern:
    """Each rank holds the rows of every block that touches its share of the cells.

    A vector of rows runs over the sets, then the sides, the blocks and the rows of a block. It has one spare
    entry at its end, to which padding points. So has a vector of face unknowns, which is whole on every rank.

    Args:
        forks: (forks, 5), the inner nodes of the tree, children first. A row holds the two children, then the
            first cell of the lower child, the first of the upper, and the end of the upper. Cells count as
            the first nodes.
        widths: The number of unknowns in each cell.
    """

    def __init__(self, forks: Numbers, widths: Numbers, sets: Sequence[RowSet], team: Team) -> None:
        self.forks, self.widths, self.team, self.cells = forks, widths, team, len(widths)
        self.ranks = ranks_of(self.cells, team)
        self.is_mine = self.ranks == team.rank
        self.heights, self.face_heights = np.zeros((2, self.cells), dtype=np.intp)
        self.set_rows: list[Numbers] = []  # for each set that this rank has: (sides · blocks, rows)
        self.rows = self.face_unknowns = 0
        entries = [self._number(each) for each in sets]
        faces = [each for each in sets if len(each.cells) == 2]
        used = [np.tile(each.degrees[each.degrees >= 0], (each.cells.shape[1], 1)) for each in faces]
        none = np.zeros(0, dtype=np.intp)
        self.face_cells = np.hstack([none.reshape(2, 0), *(each.cells for each in faces)])  # (2, faces)
        self.face_sizes = np.concatenate([none, *(np.full(*each.shape) for each in used)])
        self.face_degrees = np.concatenate([none, *(each.ravel() for each in used)])  # by face unknown
        self.stacks = self._stack(*np.hstack(entries))

    def _number(self, rows: RowSet) -> Numbers:
        """Number a set. Returns (3, rows of this rank's cells): the row, its cell, its face unknown or -1."""
        (sides, blocks), used = rows.cells.shape, np.flatnonzero(rows.degrees >= 0)
        heights = np.bincount(rows.cells.ravel(), minlength=self.cells) * len(used)
        self.heights += heights
        unknowns = np.full((blocks, len(used)), -1)
        if sides == 2:
            unknowns = self.face_unknowns + np.arange(unknowns.size).reshape(unknowns.shape)
            self.face_heights += heights
            self.face_unknowns += unknowns.size
        kept = self.is_mine[rows.cells].any(axis=0)
        cells = rows.cells[:, kept].ravel()
        numbers = self.rows + np.arange(len(cells) * len(rows.degrees)).reshape(-1, len(rows.degrees))
        self.rows += numbers.size
        self.set_rows += [numbers] if len(cells) else []
        table = np.broadcast_arrays(numbers[:, used], cells[:, None], np.tile(unknowns[kept], (sides, 1)))
        return np.stack(table)[:, self.is_mine[cells]].reshape(3, -1)

    def _stack(self, rows: Numbers, cells: Numbers, unknowns: Numbers) -> list[Stack]:
        self.is_used = np.zeros(self.rows + 1, dtype=bool)  # on this rank
        self.is_used[rows] = True
        order = np.argsort(2 * cells + (unknowns >= 0), kind="stable")
        rows, unknowns = rows[order], unknowns[order]
        shared, own = self.face_heights, self.heights - self.face_heights
        first = np.cumsum(self.heights * self.is_mine) - self.heights
        classes = (self.widths * 1000 + size_class(self.heights)) * 1000 + size_class(shared)
        stacks = []
        for each in np.unique(classes[self.is_mine]):
            some = np.flatnonzero(self.is_mine & (classes == each))
            inside, on_faces = (first[some], own[some]), (first[some] + own[some], shared[some])
            table = np.hstack([padded(rows, *inside, self.rows), padded(rows, *on_faces, self.rows)])
            faces = padded(unknowns, *on_faces, self.face_unknowns)
            stacks.append(Stack(some, int(self.widths[some[0]]), table, faces))
        return stacks
