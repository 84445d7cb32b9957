"""How far a run has come, as plain data and tensors, and what follows from that."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from hspinn_lightning.assessment.verdict import THRESHOLD
from hspinn_lightning.training.plan import STAGES, Plan

CHECK_EVERY = {"adam": 250, "lbfgs": 100, "gauss_newton": 4}
"""Steps between two looks at the residual on points that are never trained on."""
WINDOW, GAIN_TO_STAY, GAIN_TO_GO_ON = 8, 2.0, 1.3
"""Over this many checks the best residual must fall by the first factor, or the network widens. At its
full width, or while it is lost, it must fall by the second, or the run has stalled."""
LOST = 0.02
"""A run that stalls above this residual has found nothing to refine, and starts over another way."""
MARCH = 48
"""The steps over which a restart lets its points advance from the first moment to the last."""
BUDGET = 4e12
"""The work, in floating-point operations, after which a run that chooses its own steps ends."""


@dataclass
class Progress:
    weights: Tensor  # of the loss terms
    network: dict[str, Any] | None
    stage: str = STAGES[0]
    done: dict[str, int] = field(default_factory=lambda: dict.fromkeys(STAGES, 0))
    bred: Tensor | None = None  # the points that were chosen by their residual
    drawn_at: int = 0  # the step of the batch in use
    work: float = 0.0
    seconds: float = 0.0
    recent: list[float] = field(default_factory=list)  # Gauss–Newton's residuals at this width
    lowest_when_widened: float = math.inf
    restarts: int = 0
    marching: int = 0  # the steps until the points reach the last moment
    history: list[dict[str, Any]] = field(default_factory=list)
    best: dict[str, Any] | None = None  # step, residual, network and x
    stopped_by: str | None = None

    @property
    def step(self) -> int:
        return sum(self.done.values())

    @property
    def lowest(self) -> float:
        return self.best["residual"] if self.best else math.inf

    def next_stage(self, plan: Plan) -> str | None:
        """A run never goes back to an earlier stage."""
        later = STAGES[STAGES.index(self.stage) :]
        return next((s for s in later if (steps := plan.steps[s]) is None or self.done[s] < steps), None)

    def gained(self, factor: float) -> bool:
        earlier = self.recent[:-WINDOW]
        return not earlier or factor * min(self.recent) < min(earlier)

    @property
    def horizon(self) -> float:
        """The fraction of the span of time in which points are drawn."""
        return 1 - self.marching / (MARCH + 1)

    def next_restart(self, plan: Plan) -> dict[str, Any] | None:
        return next(iter(plan.restarts[self.restarts :]), None) if self.lowest > LOST else None

    def next_width(self, plan: Plan) -> int | None:
        if self.lowest_when_widened / GAIN_TO_GO_ON < self.lowest < THRESHOLD:
            return None  # the last widening was in vain, as at the noise of some readings
        return next((width for width in plan.widths if self.network and width > self.network["width"]), None)

    def reason_to_stop(self, plan: Plan, tolerance: float) -> str | None:
        if (stage := self.next_stage(plan)) is None:
            return "steps"
        if self.step and self.lowest < tolerance:
            return "tolerance"
        if plan.steps[stage] is None and self.work > BUDGET:
            return "budget"
        has_remedy = self.next_restart(plan) or self.next_width(plan)
        if plan.steps[stage] is None and not has_remedy and not self.gained(GAIN_TO_GO_ON):
            return "stalled"
        return None
