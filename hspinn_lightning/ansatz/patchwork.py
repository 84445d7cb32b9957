"""The patches' part of u: a small network on each cell of a tree, and in each window of time.

A cell that touches a field's Dirichlet boundary is masked: there u = h + m·(v + p), with v the global
network and p the patch. Elsewhere the mask has no work to do, and u = p, or u = h + m·v + p if the global
network takes part. So a lifting or a mask that is awkward far from its boundary costs nothing.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hspinn_lightning.algebra.plain import from_plain
from hspinn_lightning.algebra.program import Compiled, Program
from hspinn_lightning.ansatz.jets import Basis
from hspinn_lightning.ansatz.legendre import hidden_layer
from hspinn_lightning.ansatz.networks import MLP, UserNetwork

NUDGES = (1e-12, 3e-6)
"""How far a point in no cell looks for one, in widths of the box: it may lie on the boundary, or as far
beyond it as the region tolerates."""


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
    weights: Tensor  # (cells, fields, Legendre polynomials in time, units)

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

    def _descend(self, node: Tensor, table: Tensor) -> Tensor:
        for _ in range(self.depth):
            above = table.gather(-1, self.axis[node][..., None])[..., 0] > self.at[node]
            node = self.children.flatten()[2 * node + above]
        return self.cell[node]

    def locate(self, columns: Mapping[str, Tensor]) -> Tensor:
        """Each point's cell, or -1."""
        roots, columns = self.roots[self._window(columns)], self._wrapped(columns)
        if not self.box:
            return self.cell[roots]
        table = torch.stack([*(columns[name] for name in self.box), *self._levels(columns)], dim=1).detach()
        cells = self._descend(roots, table)
        if torch.compiler.is_exporting():
            return torch.where(cells < 0, self._nearby(roots, table), cells)
        if len(missed := (cells < 0).nonzero()[:, 0]):
            cells[missed] = self._nearby(roots[missed], table[missed])
        return cells

    def _nearby(self, roots: Tensor, table: Tensor) -> Tensor:
        corners = list(itertools.product(*((low - high, high - low) for low, high in self.box.values())))
        shifts = table.new_tensor([[size * width for width in each] for size in NUDGES for each in corners])
        shifts = torch.nn.functional.pad(shifts, (0, table.shape[1] - len(self.box)))
        found = self._descend(roots.expand(len(shifts), -1), table + shifts[:, None])
        return found.gather(0, (found >= 0).byte().argmax(0, keepdim=True))[0]

    def jet(self, columns: Mapping[str, Tensor], basis: Basis) -> tuple[Tensor, Tensor]:
        """p, as (channels, points, fields), and where it is masked. It is NaN beyond the time reached."""
        cells, columns = self.locate(columns).clamp(min=0), self._wrapped(columns)
        half, indices = self.half[cells], sorted({index for each in basis.channels for index in each})
        position = torch.stack([columns[x] for x in self.box], 1) if self.box else half
        orders = [tuple(index.count(x) for x in self.box) for index in indices]
        distinct = sorted(set(orders))
        units = hidden_layer((position - self.middle[cells]) / half, self.degree, distinct)
        in_space = (self.weights.flatten(1, 2)[cells] @ units.mT).unflatten(1, self.weights.shape[1:3])
        in_time = [index.count("t") if len(self.times) else 0 for index in indices]
        series = self._series(columns, max(in_time))
        derivatives = {
            index: (in_space[..., distinct.index(each)] * series[:, rate, None]).sum(2)
            / (half ** half.new_tensor(each)).prod(1, keepdim=True)
            for index, each, rate in zip(indices, orders, in_time, strict=True)
        }
        channels = [torch.stack([k * derivatives[i] for i, k in c.items()]).sum(0) for c in basis.channels]
        return torch.stack(channels), self.masked[cells]

    def _series(self, columns: Mapping[str, Tensor], order: int) -> Tensor:
        """(points, derivatives, polynomials in time)."""
        if not len(self.times):
            return self.weights.new_ones(1, 1, 1)
        window = self._window(columns)
        start, half = self.times[window], self.times.diff()[window] / 2
        position = (columns["t"] - start) / half - 1
        slack = NUDGES[-1] * (self.times[-1] - self.times[0]) / half
        position = torch.where(position > 1 + slack, torch.nan, position)
        series = hidden_layer(position[:, None], self.weights.shape[2] - 1, [(n,) for n in range(order + 1)])
        return series / (half[:, None] ** half.new_tensor(range(order + 1)))[..., None]


@dataclass(frozen=True)
class Patched:
    """The global network with its patches."""

    network: MLP | UserNetwork
    patchwork: Patchwork

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return self.network.shapes

    @property
    def size(self) -> int:
        return self.network.size
