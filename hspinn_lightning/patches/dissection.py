"""Where each row of the least-squares problem goes, and the order in which the joints are eliminated.

Each row of a joint is written once for each of its two cells, against a new unknown: the trace. Then a cell's
weights occur in its own rows alone. A trace is eliminated at the lowest node of the tree above both its
cells, which is nested dissection.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.optim.team import Team
from hspinn_lightning.patches.blocks import Blocks, size_class
from hspinn_lightning.patches.tiling import Tiling
from hspinn_lightning.patches.tree import Numbers


class Stack(NamedTuple):
    """Cells whose rows are padded to one height: first `own` rows, then one for each trace."""

    cells: Numbers
    first: int  # row
    own: int
    traces: Tensor  # (cells, joint rows)

    @property
    def height(self) -> int:
        return self.own + self.traces.shape[1]

    def of(self, rows: Tensor) -> Tensor:
        return rows[self.first : self.first + len(self.cells) * self.height].unflatten(0, (-1, self.height))


class Merge(NamedTuple):
    """Nodes of one height whose fronts have the same sizes. Cells count as the first nodes."""

    nodes: list[int]
    children: list[tuple[int, int]]
    sizes: tuple[int, int]  # of the two children's fronts
    inner: Tensor  # (nodes, traces) that are eliminated here, which lead both children's fronts
    outer: Tensor  # the others, in rising order
    order: Tensor  # the positions of those among what the first child and then the second leaves
    is_shared: bool  # among ranks


class Dissection:
    """This rank holds the rows of its share of the cells. The last row and the last trace take the waste."""

    def __init__(self, tiling: Tiling, every: Sequence[Blocks], moments: int) -> None:
        self.team, self._device, self.cells = tiling.team, every[0].like.device, len(tiling)
        self._mine, self.is_cut = tiling.is_mine, tiling.is_cut
        self._forks = self._pruned(tiling)

        heights = [moments * sum(blocks.row_counts) for blocks in every]
        cell = np.concatenate([blocks.owners.ravel() for blocks in every])
        height = np.repeat(heights, [blocks.owners.size for blocks in every])
        trace = self._first_traces(every, heights)
        is_joint = trace >= 0
        own, shared = (
            np.bincount(cell, height * kind, len(tiling)).astype(int) for kind in (~is_joint, is_joint)
        )
        self.heights, self.front_sizes = own + shared, shared

        # Within a cell, own rows come first and joints follow in the order of their traces.
        order = np.lexsort((trace, cell))
        position = np.empty_like(height)
        position[order] = np.cumsum(height[order]) - height[order]
        position -= (np.cumsum(self.heights) - self.heights)[cell] + own[cell] * is_joint
        joints = order[is_joint[order]]
        fronts = np.split(_ranges(trace[joints], height[joints]), np.cumsum(shared)[:-1])
        first = self._stack(own, fronts)
        start = np.where(self._mine[cell], first[is_joint.astype(int), cell] + position, -1)

        self.blocks: list[tuple[Blocks, Tensor]] = []
        starts = np.split(start, np.cumsum([blocks.owners.size for blocks in every])[:-1])
        for blocks, each in zip(every, starts, strict=True):
            if (kept := blocks.is_mine).any():
                rows = self._rows(blocks, each.reshape(blocks.owners.shape)[:, kept].ravel(), moments)
                self.blocks.append((blocks.mine, rows))
        self.merges = list(self._merges(fronts))

    def _tensor(self, array: Numbers) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def _pruned(self, tiling: Tiling) -> Numbers:
        """The nodes with cells under both children, children first: (lower, upper, first, middle, stop)."""
        forks: list[tuple[int, ...]] = []
        spans: list[tuple[int, int, int] | None] = []  # a node, and its cells
        for number, (_, _, lower, upper, cell) in enumerate(tiling.nodes[0]):
            if lower == number:
                spans.append((cell, cell, cell + 1) if cell >= 0 else None)
            elif (a := spans[lower]) and (b := spans[upper]):
                spans.append((len(tiling) + len(forks), a[1], b[2]))
                forks.append((a[0], b[0], a[1], b[1], b[2]))
            else:
                spans.append(spans[lower] or spans[upper])
        return np.array(forks, dtype=np.intp).reshape(-1, 5)

    def _first_traces(self, every: Sequence[Blocks], heights: Sequence[int]) -> Numbers:
        """For each side of each block its first trace, or -1. Traces count in the order of elimination."""
        pairs = np.hstack([np.sort(blocks.owners[[0, -1]], axis=0) for blocks in every])
        counts = [len(blocks.chosen) for blocks in every]
        height = np.repeat(heights, counts) * (pairs[0] != pairs[1])
        node = np.where(height > 0, len(self._forks) - 1, -1)
        moving = np.flatnonzero(height)
        while len(moving):
            lower, upper, _, middle, _ = self._forks[node[moving]].T
            below, above = pairs[1, moving] < middle, pairs[0, moving] >= middle
            node[moving[below]], node[moving[above]] = lower[below] - self.cells, upper[above] - self.cells
            moving = moving[below | above]
        order, first = np.argsort(node, kind="stable"), np.empty_like(height)
        first[order] = np.cumsum(height[order]) - height[order]
        self.traces = int(height.sum())
        self._inner_sizes = np.bincount(node + 1, height, len(self._forks) + 1)[1:].astype(int)
        parts = np.split(np.where(height > 0, first, -1), np.cumsum(counts)[:-1])
        return np.concatenate([np.tile(part, len(b.owners)) for part, b in zip(parts, every, strict=True)])

    def _stack(self, own: Numbers, fronts: Sequence[Numbers]) -> Numbers:
        """Stack this rank's cells. Returns for each cell its first own row, and its first joint row."""
        self.stacks: list[Stack] = []
        self.rows, first = 0, np.zeros((2, self.cells), dtype=np.intp)
        classes = size_class(own + self.front_sizes, 1.3) * 1000 + size_class(self.front_sizes, 1.4)
        for each in np.unique(classes[self._mine]):
            cells = np.flatnonzero(self._mine & (classes == each))
            traces = np.full((len(cells), self.front_sizes[cells].max()), self.traces)
            for row, cell in zip(traces, cells.tolist(), strict=True):
                row[: len(fronts[cell])] = fronts[cell]
            self.stacks.append(stack := Stack(cells, self.rows, int(own[cells].max()), self._tensor(traces)))
            first[:, cells] = self.rows + stack.height * np.arange(len(cells)) + [[0], [stack.own]]
            self.rows += stack.height * len(cells)
        return first

    def _rows(self, blocks: Blocks, start: Numbers, moments: int) -> Tensor:
        """(blocks, residuals, moments, rows): where each goes."""
        counts = blocks.row_counts
        used = np.arange(max(counts)) < np.array(counts)[:, None, None].repeat(moments, axis=1)
        rows = start[:, None, None, None] + np.cumsum(used).reshape(used.shape) - 1
        return self._tensor(np.where(used & (start >= 0)[:, None, None, None], rows, self.rows))

    def _merges(self, fronts: list[Numbers]) -> Iterator[Merge]:
        levels, alike = [0] * self.cells, defaultdict(list)
        self.merge_work = self.merge_entries = self.largest_front = 0
        for (lower, upper, first, _, stop), size in zip(
            self._forks.tolist(), self._inner_sizes.tolist(), strict=True
        ):
            a, b = fronts[lower], fronts[upper]
            rest = np.concatenate([a[size:], b[size:]])
            order = np.argsort(rest, kind="stable")
            fronts.append(rest[order])
            levels.append(1 + max(levels[lower], levels[upper]))
            self.merge_work += size**3 // 3 + size * len(rest) * (size + 2 * len(rest)) + 100 * len(rest) ** 2
            self.merge_entries += size * (size + len(rest))
            self.largest_front = max(self.largest_front, size + len(rest))
            shares = (Team(rank, self.team.size).share(self.cells) for rank in range(self.team.size))
            is_shared = not any(share.start <= first and stop <= share.stop for share in shares)
            if is_shared or self._mine[first]:
                key = is_shared, levels[-1], size, len(a), len(b)
                alike[key].append((len(fronts) - 1, (lower, upper), a[:size], fronts[-1], order))
        for key in sorted(alike):
            nodes, children, *arrays = zip(*alike[key], strict=True)
            inner, outer, positions = (self._tensor(np.stack(each)) for each in arrays)
            yield Merge(list(nodes), list(children), key[3:], inner, outer, positions, key[0])


def _ranges(starts: Numbers, lengths: Numbers) -> Numbers:
    """The ranges one after the other."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
