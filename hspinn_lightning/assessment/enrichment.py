"""What the ways to a better solution share. Its distance from the given one estimates that one's error."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.assessment.allowance import Allowance
from hspinn_lightning.assessment.probes import Probes, worst
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.driver import MOST_BYTES
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.space import MOST_BY_MODES, PatchSpace
from hspinn_lightning.patches.splitting import scores
from hspinn_lightning.patches.tree import Cell

RAISES = (2, 1, -1, -2)
"""Of the degree and the moments: the first that can be afforded. Poorer patches overstate the error."""
ENOUGH = 0.35
"""The share of the residual that the richer patches may leave. Above it their cells are split."""
MOST_LEFTOVER = 0.8
"""A better solution that keeps more than this share shows too little of the error."""
POORER = 5 / 3
"""A poorer solution is taken to have at least so many times the error."""
ROUNDING = 1e-11
CUT_SOLID = 3e4
"""The work for each point and unit of a cut cell in three dimensions, whose quadrature is slow to find."""
UNSOLVED = "richer patches found no solution near this one"


class Richer(NamedTuple):
    solution: Approximation
    leftover: float = 0.0  # the share of the error that the better of the two is thought to have too
    trouble: str | None = None  # why it cannot be trusted, if it cannot
    is_poorer: bool = False  # if nothing richer could be afforded
    findings: dict[str, Any] | None = None  # of its fit to the readings, if it made its own

    def as_poorer(self) -> "Richer":
        """Its residual is the larger one. The error is taken to be 0.5 to 1.5 times its distance."""
        return self._replace(leftover=1 / min(max(self.leftover, POORER), 3), is_poorer=True)


def trees(patchwork: Patchwork) -> list[Cell]:
    """Each window's tree. Below its leaves the stored nodes only tell materials apart."""
    axis, at, children = (each.tolist() for each in (patchwork.axis, patchwork.at, patchwork.children))

    def grown(cell: Cell, node: int) -> Cell:
        if children[node][0] == node or axis[node] >= len(patchwork.box):
            return cell
        cell = cell.split(axis[node], at[node])
        return cell._replace(halves=tuple(map(grown, cell.halves, children[node])))

    ends = patchwork.box.values()
    box = Cell(tuple(low for low, _ in ends), tuple(high for _, high in ends))
    return [grown(box, root) for root in patchwork.roots.tolist()]


def solves(newton: Newton, error: float, allowance: Allowance) -> bool:
    """Solve to well below the `error` that is to be measured."""
    outcome = "going"
    while outcome == "going":
        outcome = newton.step(max(1e-3 * error, 1e-14), max(0.03 * error, ROUNDING), most_factors=4)
        allowance.spend(newton.work)
    return outcome == "solved"


def cost_of(space: PatchSpace, by_roots: bool = False) -> float:
    if space.bytes >= MOST_BYTES:
        return np.inf
    factor = (1 + 2 * (by_roots or space.is_delicate)) * space.factor_work
    cut = int(space.tiling.is_cut[space.tiling.interior.block].sum()) * (len(space.tree.low) > 2)
    return factor + 5 * space.solve_work + CUT_SOLID * cut * space.units


def raised(space: PatchSpace, by: int) -> PatchSpace:
    moments = space.moments + by * space.blueprint.marches
    moments = min(moments, MOST_BY_MODES) if space.by_modes else moments
    return replace(space, degree=space.degree + by * bool(space.blueprint.box), moments=moments)


def space_of(solution: Approximation, blueprint: Blueprint, tree: Cell, allowance: Allowance) -> PatchSpace:
    assert isinstance(solution.network, Patched)
    patchwork, start = solution.network.patchwork, replace(solution, network=solution.network.network)
    moments = max(patchwork.weights.shape[2] - 1, 1)
    return PatchSpace(
        blueprint, start, patchwork.with_network, allowance.team, patchwork.degree, moments, tree
    )


def jumps_of(newton: Newton) -> float:
    return float(np.linalg.norm(scores(newton.space, newton.roughness(newton.amplitudes)[1])))


def share_moved(before: Approximation, after: Approximation, probes: Probes) -> float:
    """As a share of the distance from the probes' solution."""
    return worst(Probes(before).errors(after)) / max(worst(probes.errors(after)), ROUNDING)
