"""The functions that the patches on one tree can be: fitting to them, and handing them out as a solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import Partial, symbol
from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Team
from hspinn_lightning.patches.blocks import Blocks, batches
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.dissection import Dissection
from hspinn_lightning.patches.moments import Moments, radau, to_series
from hspinn_lightning.patches.rows import Guess, Rows
from hspinn_lightning.patches.tiling import Tiling
from hspinn_lightning.patches.tree import Cell

STEADY = {1: ((16, 1), (16, 1)), 2: ((12, 1), (10, 1)), 3: ((6, 1), (5, 1))}
MARCHING = {0: ((0, 12), (0, 12)), 1: ((16, 8), (12, 6)), 2: ((8, 6), (7, 4))}
"""By the dimension of the tree: the degree and the moments of a window, for few fields and for many."""
MOST_BY_MODES = 6
"""Of the moments. The modes of more are so nearly parallel that a march of waves becomes unstable."""


@dataclass(frozen=True, eq=False)
class PatchSpace:
    blueprint: Blueprint
    start: Approximation  # the global network's solution, which may be the lifting alone
    with_network: bool  # whether the patches add to that, or take its place
    team: Team
    degree: int
    moments: int  # in a window; 1 if there are none
    tree: Cell
    is_delicate: bool = False  # so ill-conditioned that it needs QR throughout, and stricter conservation

    @classmethod
    def first(
        cls, blueprint: Blueprint, start: Approximation, with_network: bool, team: Team
    ) -> "PatchSpace":
        """A system gets lower degrees, since a cell's cost is the cube of its unknowns."""
        single, system = (MARCHING if blueprint.marches else STEADY)[len(blueprint.box)]
        degree, moments = single if len(blueprint.fields) < 2 + (len(blueprint.box) < 2) else system
        degree = degree and max(degree, 2 * blueprint.order)
        space = cls(blueprint, start, with_network, team, degree, moments, blueprint.first_tree)
        return replace(space, moments=3) if space.coupled > 1 and len(blueprint.box) > 1 else space

    def on(self, tree: Cell) -> "PatchSpace":
        return self if tree == self.tree else replace(self, tree=tree)

    @property
    def like(self) -> Tensor:
        return self.start.x

    @cached_property
    def expected(self) -> Tensor:
        """The fields' amplitudes, as the problem's data suggest them."""
        return self.like.new_tensor([each.amplitude for each in self.blueprint.formulation.scales.values()])

    @property
    def units(self) -> int:
        return len(exponents(len(self.tree.low), self.degree))

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.blueprint, self.tree, self.degree, self.team)

    @cached_property
    def _interior(self) -> list[Blocks]:
        return list(batches(self.tiling, self.tiling.interior, self.like, self.is_delicate))

    @cached_property
    def dissection(self) -> Dissection:
        others = (
            blocks
            for each in self.tiling.points[1:]
            for blocks in batches(self.tiling, each, self.like, self.is_delicate)
        )
        return Dissection(self.tiling, [*self._interior, *others], self.coupled)

    @cached_property
    def integrands(self) -> dict[str, list[Blocks]]:
        """For each integral, its nodes in this rank's cells."""
        return {
            name: [
                b.mine
                for each in parts
                for b in batches(self.tiling, each, self.like, False)
                if b.is_mine.any()
            ]
            for name, parts in self.tiling.integrands.items()
        }

    @cached_property
    def by_modes(self) -> bool:
        """Whether a window is factorised mode by mode, with its coefficients frozen in time.

        That costs in proportion to the moments, not to their cube, but it needs more corrections.
        """
        masks = self.blueprint.formulation.ansatz.mask.values()
        if self.blueprint.integrals:
            return False
        return (
            self.blueprint.marches and len(self.tree.low) > 1 and not any(m.has(symbol("t")) for m in masks)
        )

    @property
    def coupled(self) -> int:
        """The moments in one factor."""
        return 1 if self.by_modes else self.moments

    @property
    def width(self) -> int:
        """The unknowns of one cell."""
        return len(self.blueprint.fields) * self.coupled * self.units

    @property
    def bytes(self) -> int:
        """About what a step needs on all ranks together, known before any of it is allocated."""
        plan, points = self.dissection, sum(each.cells.size for each in self.tiling.points)
        factors = (1.2 * plan.heights + self.width).sum() * self.width + plan.merge_entries
        fronts = (plan.front_sizes**2).sum() + 4 * plan.largest_front**2
        shared = (~self.tiling.is_cut).sum() * self.tiling.order ** len(self.tree.low)
        factors *= self.moments / self.coupled
        return int(8 * (factors + fronts + 4 * (points - shared) * self.units + 40 * points * self.moments))

    @property
    def factor_work(self) -> float:
        """About what a factor costs, in operations at the speed of a large product of matrices."""
        plan, points = self.dissection, sum(each.cells.size for each in self.tiling.points)
        cells = (plan.heights + self.width) * self.width * (5 * self.width + 250)
        assembly = points * self.units * len(self.blueprint.fields) * self.moments * 400
        cut = int(self.tiling.is_cut[self.tiling.interior.block].sum())
        assembly += cut * self.units * (20 * self.units + 3000)
        algebra = cells.sum() + plan.merge_work + 3e6 * len(self.tiling)
        return float(algebra * (1.5 * self.moments if self.by_modes else 1) + assembly + 1e8)

    @property
    def solve_work(self) -> float:
        """The same for the residuals and a solution with the factor."""
        plan, points = self.dissection, sum(each.cells.size for each in self.tiling.points)
        stored = (plan.heights.sum() * self.width + plan.merge_entries) * self.moments / self.coupled
        return float(40 * stored + 3000 * points * len(self.blueprint.fields) * self.moments + 4e7)

    def rows(self, blocks: Blocks, moments: Moments, indices: list | None = None) -> Rows:
        return Rows(blocks, moments, self.start if self.with_network else None, indices)

    def interior(self, moments: Moments, orders: int = 1) -> list[Rows]:
        """The fields, and `orders` - 1 derivatives in time, in this rank's cells."""
        indices = [("t",) * order for order in range(orders)]
        return [self.rows(blocks.mine, moments, indices) for blocks in self._interior if blocks.is_mine.any()]

    def zeros(self, values: int) -> Tensor:
        return self.like.new_zeros(len(self.tiling), len(self.blueprint.fields), values, self.units)

    def fitted(self, moments: Moments, source: Approximation) -> Tensor:
        """The weights for which the fields are nearest to the source's, at the moments."""
        blank = Guess(self.zeros(moments.rates.shape[2]), offsets_of(source))
        weights, fields = self.zeros(moments.rates.shape[1]), list(map(symbol, self.blueprint.fields))
        for rows in self.interior(moments):
            weights[rows.blocks.cells] = _nearest(rows, _values(source, fields, rows) - rows.jets(blank)[0])
        return self.team.sum(weights)

    def fitted_start(self, time: float, latest: Approximation | None) -> tuple[Tensor, Tensor]:
        """The weights of a window's start, and (cells, fields) by how much they miss the values.

        They are those of the `latest` window or, if there is none, the initial state.
        """
        source, given = (latest, {}) if latest else (self.start, self.blueprint.start)
        orders = range(max(self.blueprint.time_orders))
        wanted = [[Partial(field, ("t",) * order) for field in self.blueprint.fields] for order in orders]
        state = [[given.get(each, each.symbol) for each in row] for row in wanted]
        guess = Guess(self.zeros(len(state)), offsets_of(source))
        misfits = torch.zeros_like(guess.weights[:, :, 0, 0])
        for rows in self.interior(Moments.of_start(time, len(state)), len(state)):
            cells = rows.blocks.cells
            for order, expressions in enumerate(state):
                gap = _values(source, expressions, rows) - rows.jets(guess)[order]
                guess.weights[cells, :, order] = _nearest(rows, gap)[:, :, 0]
                if not order:
                    left = (gap - rows.change(guess.weights[:, :, :1]))[:, :, 0]
                    misfits[cells] = torch.linalg.vector_norm(left * rows.blocks.roots[:, None], dim=2)
        return self.team.sum(guess.weights), self.team.sum(misfits)

    def series(self, weights: Tensor) -> Tensor:
        """A window's weights as Legendre series in time. A field with no rate owes nothing to its start."""
        nodes = radau(self.moments)
        through_start = to_series(nodes)
        without_start = np.pad(to_series(nodes[1:]), ((0, 1), (1, 0)))
        matrices = np.stack(
            [through_start if order else without_start for order in self.blueprint.time_orders]
        )
        return weights.new_tensor(matrices) @ torch.cat(
            [weights[:, :, :1], weights[:, :, -self.moments :]], 2
        )

    def patchwork(self, weights: Tensor, window: Sequence[float] = (), jumps: float = 0.0) -> Patchwork:
        return replace(
            self.tiling.skeleton.to(self.like),
            with_network=self.with_network,
            times=self.like.new_tensor(window),
            jumps=self.like.new_tensor([jumps]),
            weights=self.series(weights) if window else weights,
        )

    def solution(self, patchwork: Patchwork, offsets: Tensor) -> Approximation:
        network = self.start.network
        assert not isinstance(network, Patched)
        x = torch.cat([self.start.x[: network.size], offsets])
        return replace(self.start, network=Patched(network, patchwork), x=x)


def offsets_of(solution: Approximation) -> Tensor:
    return solution.x[solution.network.size :]


@torch.no_grad()
def _values(source: Approximation, expressions: Sequence[sympy.Expr], rows: Rows) -> Tensor:
    """(blocks, expressions, moments, points)."""
    columns = {x: rows.columns[x].flatten() for x in source.formulation.problem.domain}
    return torch.stack([each.view(rows.shape) for each in source.tensors(expressions, columns)], dim=1)


def _nearest(rows: Rows, gap: Tensor) -> Tensor:
    """The weights whose patches best make up for a gap of shape (blocks, fields, moments, points)."""
    units, roots = rows.blocks.units[..., 0, :], rows.blocks.roots[:, None]
    target = (gap / rows.masks).nan_to_num(0, 0, 0).flatten(1, 2) * roots
    if units.ndim == 2:  # on a whole cell the units are orthonormal
        return ((target * roots) @ units).unflatten(1, gap.shape[1:3])
    damping = 1e-13 * roots.norm(dim=2, keepdim=True) * torch.diag(units.new_ones(units.shape[2]))
    q, r = torch.linalg.qr(torch.cat([units * roots.mT, damping], dim=1))
    solved = torch.linalg.solve_triangular(r, (target @ q[:, : units.shape[1]]).mT, upper=True)
    return solved.mT.unflatten(1, gap.shape[1:3])
