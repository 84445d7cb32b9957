"""A second solution, whose distance from the given one estimates that one's error.

If the better of the two keeps a share ρ of the other's error, then that error is at most their distance over
1 - ρ. This is the saturation assumption of hierarchical estimates (Bank and Smith 1993). ρ is taken to be the
ratio of their error indicators.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import MOST_DIAGONALISED, Space
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.estimate.allowance import Allowance
from hspinn_lightning.estimate.probes import Probes, worst
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.newton import cost_of
from hspinn_lightning.solvers.replay import ROUNDING

RAISES = (2, 1, -1, -2)
"""Of the degree and the stages: the first that can be afforded is taken."""
ENOUGH = 0.35
"""A saturation below this needs no further enrichment."""
MOST_SATURATION = 0.8
"""A better solution that keeps more than this share shows too little of the error."""
COARSER = (5 / 3, 3)
"""The range in which a coarser solution's error is taken to lie, over that of the given one."""
UNSOLVED = "an enriched space gave no solution near this one"


class Comparison(NamedTuple):
    solution: Approximation
    saturation: float = 0.0  # ρ
    trouble: str | None = None  # why it cannot be trusted, if it cannot
    is_coarser: bool = False  # whether it is the worse of the two, since nothing better could be afforded
    findings: dict[str, Any] | None = None  # of its fit to the readings, if it made its own
    lowers_residuals: bool = False  # whether the better of the two is already known to do so

    def as_coarser(self, trust: float = 0.0) -> "Comparison":
        """For one whose indicators are `saturation` times those of the given solution.

        Its error is taken to be at least `trust` times that ratio larger, even if that lies beyond `COARSER`.
        """
        ratio = max(float(np.clip(self.saturation, *COARSER)), trust * self.saturation)
        return self._replace(saturation=1 / ratio, is_coarser=True)


def space_of(solution: Approximation, form: Form, tree: Cell, allowance: Allowance) -> Space:
    """The space of a solution by patches, on one of its trees."""
    patchwork, start = solution.network.patchwork, replace(solution, network=solution.network.base)
    assert patchwork
    stages = patchwork.weights.shape[2] - 1 if form.evolution else 1
    return Space(
        form, start, patchwork.with_network, allowance.team, patchwork.degree, stages, tree, allowance.memory
    )


def enriched(space: Space, by: int) -> Space:
    """With the degree in space and in time raised by so much, or lowered."""
    stages = space.stages + by * bool(space.form.evolution)
    stages = min(stages, MOST_DIAGONALISED) if space.is_diagonalised else stages
    return replace(space, degree=space.degree + by * bool(space.form.box), stages=stages)


def solve_work(space: Space) -> float:
    """About the work of one solve from a good guess; infinite if it does not fit into memory."""
    cost = cost_of(space)
    return cost.layout + cost.factor + min(cost.digits / 2, 12) * cost.correction if cost.fits else np.inf


def share_moved(before: Approximation, after: Approximation, probes: Probes) -> float:
    """The distance between two comparisons, over that of the second from the probes' solution."""
    return worst(Probes(before).errors(after)) / max(worst(probes.errors(after)), ROUNDING)
