"""What a run set out to do and how far it has come, as plain data and tensors for the checkpoint."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

Steps = dict[str, int | None]


@dataclass(frozen=True)
class Plan:
    """Stored, so that a later change of defaults alters no saved run."""

    steps: Steps  # by stage. 0 skips it, and None leaves the end to the stage
    network: dict[str, Any] | None  # the first MLP, unless the network is the user's
    widths: list[int]  # those that it may grow to
    restarts: list[dict[str, Any]]  # those that it may start over with
    reserve: Steps = field(default_factory=dict)  # the stages that take over if the last one falls short

    def with_steps(self, asked: Steps) -> "Plan":
        """The plan of a resumed run. A stage that is newer than the plan runs only if it is asked for."""
        steps = {stage: self.steps.get(stage, 0) for stage in asked}
        if any(count is not None for count in asked.values()):
            steps = {stage: (steps[stage] or 0) if count is None else count for stage, count in asked.items()}
        return replace(self, steps=steps)


@dataclass
class Progress:
    """What the stages share. Each keeps the rest for itself."""

    weights: Tensor  # of the loss terms
    network: dict[str, Any] | None
    stage: str
    done: dict[str, int] = field(default_factory=dict)  # steps, by stage
    adaptive_points: Tensor | None = None  # those chosen by their residual, (inputs, points)
    drawn_at: int = 0  # the step of the batch in use
    seconds: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    best: dict[str, Any] | None = None  # step, residual, network and x
    stopped_by: str | None = None
    shortfall: float | None = None  # the last estimate over `model.accuracy`, if that was missed
    estimate_below: float = math.inf  # the residual at which the next one is worth its cost
    owes_estimate: bool = False  # the run was stopped inside one that `model.accuracy` asked for

    @property
    def step(self) -> int:
        return sum(self.done.values())

    @property
    def lowest(self) -> float:
        """The residual of the best solution."""
        return self.best["residual"] if self.best else math.inf
