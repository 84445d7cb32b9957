"""The patches' part of u: a polynomial on each cell of a tree, and in each window of time.

A cell that touches a field's Dirichlet boundary is masked: there u = h + m·(v + p), with v the global
network and p the patch. Elsewhere the mask has no work to do, and u = p, or u = h + m·v + p if the global
network takes part. So a lifting or a mask that is awkward far from its boundary costs nothing.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from hspinn_lightning.algebra.plain import from_plain
from hspinn_lightning.algebra.program import Compiled, Program
from hspinn_lightning.ansatz.jets import Basis
from hspinn_lightning.ansatz.legendre import as_series, sums
from hspinn_lightning.ansatz.networks import MLP, UserNetwork

NUDGES = (1e-12, 3e-6)
"""How far a point in no cell looks for one, in widths of the box: it may lie on the boundary, or as far
beyond it as the region tolerates."""
LEVELS = 8
"""A descent drops the points that have arrived after so many levels, since few reach the deepest cells."""
BLOCK = 128
"""The most points that are evaluated as one block."""


@dataclass(frozen=True, eq=False)
class Patchwork:
    """Plain data and tensors. The tree's leaves point to themselves, so that a descent can stay there."""

    box: dict[str, tuple[float, float]]  # the coordinates that the tree divides
    periodic: tuple[str, ...]
    levels: list[list[Any]]  # of the curved interfaces, which the tree treats as further coordinates
    degree: int
    with_network: bool
    depth: int
    axis: Tensor  # (nodes,): a point goes to the second child if this coordinate is above `at`
    at: Tensor
    children: Tensor  # (nodes, 2)
    cell: Tensor  # (nodes,): a leaf's cell, or -1 outside the region
    roots: Tensor  # (windows,)
    times: Tensor  # (windows + 1,), in the order of the march; empty if there is none
    jumps: Tensor  # (windows,): of the values and fluxes between cells, relative to the fields
    middle: Tensor  # (cells, coordinates)
    half: Tensor
    masked: Tensor  # (cells, fields)
    degrees: Tensor  # (cells,): at most `degree`
    weights: Tensor  # the coefficients: (cells, fields, Legendre polynomials in time, basis functions)
    eigenvalues: Tensor | None = None  # (modes, re and im). With them, `weights` has modes in place of time
    front_width: float = 0.0  # to which fronts were widened, over the box's width; 0 if none were

    @property
    def last_cells(self) -> int:
        """The number of cells in the last window."""
        first_node = int(self.roots[-2]) + 1 if len(self.roots) > 1 else 0
        return int((self.cell[first_node:] >= 0).sum())

    def plain(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def to(self, like: Tensor) -> "Patchwork":
        moved: dict[str, Any] = {
            name: value.to(like) if value.is_floating_point() else value.to(like.device)
            for name, value in self.plain().items()
            if isinstance(value, Tensor)
        }
        return replace(self, **moved)

    @staticmethod
    def joined(parts: Sequence["Patchwork"]) -> "Patchwork":
        """Consecutive stretches of time as one."""
        nodes = [0, *itertools.accumulate(len(part.axis) for part in parts)]
        cells = [0, *itertools.accumulate(len(part.middle) for part in parts)]
        shifted = [
            part.plain()
            | {
                "children": part.children + node,
                "roots": part.roots + node,
                "cell": torch.where(part.cell < 0, -1, part.cell + cell),
                "times": part.times[1:] if node else part.times,
            }
            for part, node, cell in zip(parts, nodes, cells, strict=False)
        ]
        tensors: dict[str, Any] = {
            name: torch.cat([each[name] for each in shifted])
            for name, value in shifted[0].items()
            if isinstance(value, Tensor)
        }
        return replace(parts[0], depth=max(part.depth for part in parts), **tensors)

    @cached_property
    def _levels(self) -> Compiled:
        return Program().compile(from_plain(self.levels))

    def _wrapped(self, columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The two faces of a periodic coordinate are the same points."""
        wrapped = dict(columns)
        for name in self.periodic:
            x, (low, high) = columns[name], self.box[name]
            wrapped[name] = torch.where((x >= low) & (x < high), x, low + (x - low) % (high - low))
        return wrapped

    def _window(self, columns: Mapping[str, Tensor]) -> Tensor:
        like = next(iter(columns.values()))
        if len(self.roots) == 1:
            return torch.zeros_like(like, dtype=torch.long)
        forward = torch.sign(self.times[1] - self.times[0])
        return torch.searchsorted(forward * self.times[1:-1], forward * columns["t"].detach())

    def _descend(self, node: Tensor, table: Tensor, depth: int) -> Tensor:
        """Each point's cell, from its node and its row of the table."""
        children = self.children.flatten()
        levels = depth if torch.compiler.is_exporting() else min(depth, LEVELS)
        for _ in range(levels):
            value = table.gather(1, self.axis.index_select(0, node)[:, None])[:, 0]
            node = children.index_select(0, torch.add(value > self.at.index_select(0, node), node, alpha=2))
        cells = self.cell.index_select(0, node)
        if depth > levels and len(going := (children.index_select(0, 2 * node) != node).nonzero()[:, 0]):
            cells[going] = self._descend(node[going], table.index_select(0, going), depth - levels)
        return cells

    def locate(self, columns: Mapping[str, Tensor]) -> Tensor:
        """Each point's cell, or -1."""
        return self._cells(self._wrapped(columns), self._window(columns))

    def _cells(self, columns: Mapping[str, Tensor], window: Tensor) -> Tensor:
        roots = self.roots.index_select(0, window)
        if not self.box:
            return self.cell[roots]
        table = torch.stack([*(columns[name] for name in self.box), *self._levels(columns)], dim=1).detach()
        cells = self._descend(roots, table, self.depth)
        if torch.compiler.is_exporting():
            return torch.where(cells < 0, self._nearby(roots, table), cells)
        if len(missed := (cells < 0).nonzero()[:, 0]):
            cells[missed] = self._nearby(roots[missed], table[missed])
        return cells

    def _nearby(self, roots: Tensor, table: Tensor) -> Tensor:
        corners = list(itertools.product(*((low - high, high - low) for low, high in self.box.values())))
        shifts = table.new_tensor([[size * width for width in each] for size in NUDGES for each in corners])
        shifts = torch.nn.functional.pad(shifts, (0, table.shape[1] - len(self.box)))
        found = self._descend(roots.repeat(len(shifts)), (table + shifts[:, None]).flatten(0, 1), self.depth)
        found = found.view(len(shifts), -1)
        return found.gather(0, (found >= 0).byte().argmax(0, keepdim=True))[0]

    def jet(self, columns: Mapping[str, Tensor], basis: Basis) -> tuple[Tensor, Tensor]:
        """p, as (channels, points, fields), and where it is masked. It is NaN beyond the time reached."""
        columns, window = self._wrapped(columns), self._window(columns)
        cells = self._cells(columns, window).clamp(min=0)
        if torch.compiler.is_exporting() or not len(cells):  # no shape may depend on the points' values
            p = self._in_blocks({x: each[:, None] for x, each in columns.items()}, cells, window, basis)
            return p[..., 0], self.masked[cells]
        points, slots = _blocks(cells)
        blocks = {x: each.take(points) for x, each in columns.items() if x in self.box or x == "t"}
        p = (
            self._in_blocks(blocks, cells[points[:, 0]], window[points[:, 0]], basis)
            .transpose(1, 2)
            .flatten(2)
        )
        return p.gather(2, slots.expand(*p.shape[:2], -1)).mT, self.masked[cells]

    def _in_blocks(
        self, columns: Mapping[str, Tensor], cells: Tensor, window: Tensor, basis: Basis
    ) -> Tensor:
        """(channels, blocks, fields, points), from columns of (blocks, points) and each block's cell."""
        series = as_series(self.weights.index_select(0, cells), len(self.box), self.degree)
        middle, half = self.middle[cells], self.half[cells]
        halves = {x: half[:, k, None] for k, x in enumerate(self.box)}
        position = [(columns[x] - middle[:, k, None]) / halves[x] for k, x in enumerate(self.box)]
        if len(self.times):
            halves = {"t": self.times.diff()[window][:, None] / 2} | halves
            moment = (columns["t"] - self.times[window][:, None]) / halves["t"] - 1
            slack = NUDGES[-1] * (self.times[-1] - self.times[0]) / halves["t"]
            position.insert(0, torch.where(moment > 1 + slack, torch.nan, moment))
        else:
            series = series[:, :, 0]
        indices = sorted({index for each in basis.channels for index in each})
        found = sums(series, torch.stack(position), [tuple(map(each.count, halves)) for each in indices])
        derivatives = {
            index: reduce(torch.div, (halves[x][:, None] for x in index), each)
            for index, each in zip(indices, found, strict=True)
        }
        return torch.stack(
            [reduce(torch.add, (k * derivatives[i] for i, k in c.items())) for c in basis.channels]
        )


def _blocks(cells: Tensor) -> tuple[Tensor, Tensor]:
    """The points in blocks of one cell each, as (blocks, size), and each point's place among those.

    The points of a block share their weights, which turns most of the work into products of matrices. A
    cell's last block is filled up with its last point.
    """
    ordered, order = torch.sort(cells.int(), stable=True)
    counts = torch.unique_consecutive(ordered, return_counts=True)[1]
    size = min(-(-len(cells) // (2 * len(counts))), BLOCK)
    padding = -counts % size
    slots = (padding.cumsum(0) - padding).repeat_interleave(counts, output_size=len(cells))
    ranks = torch.arange(len(cells), device=cells.device)
    slots += ranks
    filled = ranks.new_zeros(len(cells) + int(padding.sum())).scatter_(0, slots, ranks).cummax(0)[0]
    return order.take(filled).view(-1, size), torch.empty_like(slots).scatter_(0, order, slots)


@dataclass(frozen=True)
class Patched:
    """The global network with its patches."""

    base: MLP | UserNetwork
    patchwork: Patchwork

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return self.base.shapes

    @property
    def size(self) -> int:
        return self.base.size
