"""Adam, on fresh points at every step."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from hspinn_lightning.problem.sampling import Draw
from hspinn_lightning.run.options import require_number
from hspinn_lightning.run.stage import Move
from hspinn_lightning.stages.network_stage import NetworkStage


@dataclass
class AdamSettings:
    """The first stage, in which the weights of the terms adapt.

    Args:
        steps: If any stage is given steps, just those run. If none is, the solver chooses.
        lr: The learning rate.
    """

    steps: int | None = None
    lr: float = 1e-3

    def __post_init__(self) -> None:
        require_number("adam.steps", self.steps, 0, whole=True)
        require_number("adam.lr", self.lr, 0)


class AdamStage(NetworkStage):
    name, label, Settings = "adam", "Adam", AdamSettings
    check_every, points, resample_every = 250, 1024, 10

    @cached_property
    def optimizer(self) -> torch.optim.Adam:
        adam, lr = torch.optim.Adam([self.run.x], lr=self.settings.lr, eps=1e-12), self.settings.lr
        # A checkpoint brings its own rate, and the user's must win.
        adam.register_load_state_dict_post_hook(lambda loaded: loaded.param_groups[0].update(lr=lr))
        return adam

    def step(self, draw: Draw, move: Move) -> dict[str, Any]:
        """The weighting callback reads the losses and the norms, and changes the weights in place."""
        objective, run = self.prepare(draw), self.run
        losses, gradient, norms = objective.differentiate(run.x, by_term=run.needs_term_gradients)
        if math.isfinite(value := float(losses @ objective.term_weights)):
            run.x.grad = gradient
            move()
            run.team.agree(run.x.data)
        return {"value": value, "losses": losses, "gradient_norms": norms, "weights": run.progress.weights}
