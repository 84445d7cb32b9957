"""Where a family keeps its members: on the common cells, and in the interpolant."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.estimate.members import middle_of
from hspinn_lightning.estimate.probes import CONSTANT
from hspinn_lightning.families.common_cells import CommonCells, Projection
from hspinn_lightning.families.interpolant import Interpolant
from hspinn_lightning.families.member_solver import MemberSolver, Solved, Unsolved
from hspinn_lightning.families.moving_borders import motion_of
from hspinn_lightning.families.sparse_grid import Levels, SparseGrid

Offer = dict[str, Any]
"""A member on some common cells, as tensors and plain data that pass between the ranks."""


class Pending(NamedTuple):
    """A member, as far as it can be stored before its turn has come."""

    solved: Solved
    sizes: Tensor  # of its fields
    projection: Projection  # on the common cells as they were then

    @property
    def offer(self) -> Offer:
        cells, coefficients, in_space, in_time = self.projection
        layout = {"tree": cells.space.tree.plain(), "degree": cells.space.degree, "times": list(cells.times)}
        return {
            "coefficients": coefficients,
            "quantities": self.solved.quantities,
            "error": self.solved.error,
            "sizes": self.sizes.tolist(),
            "misfits": (in_space.sum(1) + in_time.sum(1)).sqrt().tolist(),
            "stalled_at": 0.0,  # the relative misfit, if splitting could not lower it enough
            "layout": layout | {"masked": cells.masked},
        }


class MemberStore:
    """The rank that solved a member has it `prepared`, and all ranks `add` its offer in its turn.

    If the store no longer `takes` that offer, the same rank makes one that is `fitted`.
    """

    def __init__(self, solver: MemberSolver) -> None:
        self._solver, self._like = solver, solver.untrained.x
        self.interpolant: Interpolant | None = None
        self.sizes: list[float] = []  # of the fields: the widest range in any member
        self.misfit = 0.0  # the least that splitting the common cells has come to
        self._layout: dict[str, Any] = {}  # of the common cells, as plain data
        self._cells: CommonCells | None = None
        self._fitted: CommonCells | None = None  # those that this rank fitted its last member on

    def prepared(self, solved: Solved, probes: Mapping[str, Tensor]) -> Pending:
        values = solved.sampled(probes)[0]
        if not values.isfinite().all():
            raise Unsolved("it is not finite everywhere")
        expected = values.new_tensor([each.amplitude for each in solved.family.scales.values()])
        sizes = torch.maximum(2 * values.std(1), CONSTANT * (values.abs().amax(1) + expected))
        return Pending(solved, sizes, (self._common or _first_cells(solved)).projected(solved.sampled))

    def takes(self, offer: Offer, accuracy: float) -> bool:
        """Whether a member fits the common cells as it is. Plain numbers make all ranks decide alike."""
        if not self._layout or _key(self._layout) != _key(offer["layout"]):
            return False
        sizes = map(max, offer["sizes"], self.sizes)
        misfit = math.hypot(*(each / size for each, size in zip(offer["misfits"], sizes, strict=True)))
        return misfit <= self._allowed(accuracy, offer["error"])

    def _allowed(self, accuracy: float, error: float) -> float:
        """The misfit on the common cells, for a member that has this error of its own."""
        return max(accuracy, error / 2, self.misfit)

    def fitted(self, prepared: Pending, accuracy: float) -> Offer:
        """On common cells that are split as far as this member needs."""
        solved, sizes, early = prepared
        sizes = torch.maximum(sizes, sizes.new_tensor(self.sizes or 0.0))
        allowed = self._allowed(accuracy, solved.error)
        fit = (self._common or early.cells).fitted(solved.sampled, early, sizes, allowed)
        self._fitted, misfit = fit.cells, fit.misfit(sizes)
        return Pending(solved, sizes, fit).offer | {"stalled_at": misfit if misfit > allowed else 0.0}

    def add(self, grid: SparseGrid, index: Levels, offer: Offer, accuracy: float) -> None:
        own, quantities = (offer[key].to(self._like) for key in ("coefficients", "quantities"))
        coarse, cells = self._common, self._laid_out(offer["layout"])
        self.interpolant = self.interpolant or Interpolant.empty(cells, len(quantities))
        if coarse and coarse is not cells:
            self.interpolant.move(coarse, cells)
        self._cells, self._layout = cells, offer["layout"]
        self.sizes = list(map(max, offer["sizes"], self.sizes or offer["sizes"]))
        self.misfit = max(self.misfit, 1.5 * offer["stalled_at"])
        sizes, allowed = own.new_tensor(self.sizes), max(accuracy, self.misfit) / 3
        self.interpolant.add(grid, index, cells, own, quantities, sizes, allowed)

    @cached_property
    def _middle(self) -> Space:
        return self._solver.first_space(middle_of(self._solver.untrained.formulation.problem))

    @property
    def _common(self) -> CommonCells | None:
        if self._layout and not self._cells:
            self._cells = self._laid_out(self._layout)
        return self._cells

    def _laid_out(self, layout: Mapping[str, Any]) -> CommonCells:
        for known in filter(None, [self._cells, self._fitted]):
            if (known.space.tree.plain(), list(known.times)) == _key(layout):
                return known
        first = self._middle
        space = replace(
            first, tree=Cell(*first.tree[:2]).restored(iter(layout["tree"])), degree=layout["degree"]
        )
        return CommonCells(space, layout["times"], layout["masked"].to(space.like.device))

    def state_dict(self) -> dict[str, Any]:
        interpolant = self.interpolant and self.interpolant.plain()
        return {
            "layout": self._layout,
            "interpolant": interpolant,
            "sizes": self.sizes,
            "misfit": self.misfit,
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._layout, self.sizes, self.misfit = stored["layout"], stored["sizes"], stored["misfit"]
        self.interpolant = stored["interpolant"] and Interpolant.restored(stored["interpolant"], self._like)


def _key(layout: Mapping[str, Any]) -> tuple[list[float], list[float]]:
    return layout["tree"], layout["times"]


def _first_cells(middle: Solved) -> CommonCells:
    """Those of the middle member, with a third of its windows. They end where the map has a seam."""
    problem, space, patchwork = middle.family.problem, middle.space, middle.solution.network.patchwork
    assert patchwork
    seams = motion.seams if (motion := motion_of(problem)) else {}

    def split(leaf: Cell) -> Cell:
        margins = 1e-9 * leaf.widths
        inner = (
            (k, at) for k, x in enumerate(space.form.box) for at in seams.get(x, ())
            if leaf.low[k] + margins[k] < at < leaf.high[k] - margins[k]
        )  # fmt: skip
        return leaf.split(*found) if (found := next(inner, None)) else leaf

    space, times = space.on(space.tree.grown(split)), []
    if space.form.evolution:
        ends = problem.domain["t"]
        times = sorted(
            {
                *ends,
                *space.form.materials.planes["t"],
                *patchwork.times[3:-2:3].tolist(),
                *seams.get("t", ()),
            }
        )
        times = [
            a for a, b in zip(times, [*times[1:], math.inf], strict=True) if b - a > 1e-13 * np.ptp(ends)
        ]
    masked = torch.from_numpy(space.mesh.masked).to(space.like.device) & (not problem.moving)
    return CommonCells(space, times, masked)
