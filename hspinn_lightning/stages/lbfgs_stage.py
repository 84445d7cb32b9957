"""L-BFGS, on one fixed batch."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hspinn_lightning.optim.lbfgs import LBFGS
from hspinn_lightning.problem.sampling import Draw
from hspinn_lightning.run.options import require_number
from hspinn_lightning.run.stage import Move
from hspinn_lightning.stages.network_stage import NetworkStage


@dataclass
class LBFGSSettings:
    """The second stage, on one fixed batch.

    Args:
        steps: Iterations, each with a strong-Wolfe line search.
        history: The number of curvature pairs that are kept.
        refresh: Draw a new batch after this many steps. If left out, never.
    """

    steps: int | None = None
    history: int = 100
    refresh: int | None = None

    def __post_init__(self) -> None:
        require_number("lbfgs.steps", self.steps, 0, whole=True)
        require_number("lbfgs.history", self.history, 1, 5000, whole=True)
        require_number("lbfgs.refresh", self.refresh, 1, whole=True)


class LBFGSStage(NetworkStage):
    name, label, Settings = "lbfgs", "L-BFGS", LBFGSSettings
    check_every, points = 100, 2048

    @cached_property
    def optimizer(self) -> LBFGS:
        return LBFGS(self.run.x, self.settings.history, self.run.team)

    def step(self, draw: Draw, move: Move) -> dict[str, Any]:
        if fresh := self.done % (self.settings.refresh or math.inf) == 0:
            self.optimizer.forget_gradient()
        objective = self.prepare(draw, fresh)
        return {"value": move(lambda: objective)}
