"""Gauss–Newton on a small network, which widens or starts over when it stalls."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Network
from hspinn_lightning.ansatz.networks import MLP
from hspinn_lightning.estimate.verdict import THRESHOLD
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.optim.gauss_newton import GaussNewton
from hspinn_lightning.problem.sampling import Draw, Sampling
from hspinn_lightning.run.options import NetworkSettings, require_number
from hspinn_lightning.run.stage import Move
from hspinn_lightning.run.workspace import Workspace
from hspinn_lightning.stages.network_stage import NetworkStage

SIZES = (650, 1300, 2400)
"""About how many weights the default network has at first, and after each widening."""
ROWS_PER_WEIGHT = 1.5
MOST_WORK_A_STEP = 4e10
MOST_BYTES = 2 * 2**30
WINDOW, GAIN_TO_STAY, GAIN_TO_GO_ON = 8, 2.0, 1.3
"""Over this many checks the best residual must fall by the first factor, or the network widens. At its
full width, or while a restart is at hand, it must fall by the second, or the stage has stalled."""
RESTART_ABOVE = 0.02
"""A run that stalls above this residual has found nothing to refine, and starts over another way."""
RESTARTS = ({"output_scale": 30.0}, {"input_scale": 30.0}, {"output_scale": 3000.0})
"""The ways: for a solution that is far larger than its data suggest, and for one that oscillates."""
MARCH = 48
"""The steps over which a restart lets its points advance from the first moment to the last."""
BUDGET = 4e12
"""The work, in floating-point operations, after which the stage ends if it chooses its own steps."""


@dataclass
class GaussNewtonSettings:
    """The third stage, which buys the digits on a small network.

    Args:
        steps: Jacobians, each on fresh points.
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        require_number("gauss_newton.steps", self.steps, 0, whole=True)


class GaussNewtonStage(NetworkStage):
    name, label, Settings = "gauss_newton", "Gauss–Newton", GaussNewtonSettings
    check_every, sampler = 4, "residual"

    def __init__(self, run: Workspace) -> None:
        super().__init__(run)
        self.spent = 0.0  # of the budget
        self.recent: list[float] = []  # the checks' residuals at this width
        self.lowest_when_widened = math.inf
        self.restarts = 0
        self.marching = 0  # the steps until the points reach the last moment

    def state_dict(self) -> dict[str, Any]:
        keys = "recent", "lowest_when_widened", "restarts", "marching"
        return {"work": self.spent} | {key: getattr(self, key) for key in keys}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state, spent=state["work"])

    @property
    def work(self) -> float:
        """With the points beyond the usual ones, which the budget leaves out."""
        run, size = self.run, self.run.network(self.run.progress.network).size
        given, usual = (self.rows(run.formulation, size, each) for each in (run.sampling, Sampling()))
        return self.spent * max(given / usual, 1)

    @staticmethod
    def widths(mlp: MLP) -> list[int]:
        """The first width, and those to grow to."""
        widths = range(max(8, 2 * mlp.outputs), 10**4, 2)
        return sorted({next(w for w in widths if replace(mlp, width=w).size >= size) for size in SIZES})

    @staticmethod
    def alternatives(mlp: MLP, given: NetworkSettings) -> list[dict[str, Any]]:
        """The networks to start over with."""
        return [asdict(mlp) | each for each in RESTARTS if not (given.input_scale and "input_scale" in each)]

    @classmethod
    def usual_points(cls, formulation: Formulation, size: int) -> int:
        rows = max(1024, min(ROWS_PER_WEIGHT * size, math.sqrt(MOST_WORK_A_STEP / size)))
        return max(512, round(rows / len(formulation.problem.equations)))

    @classmethod
    def unsuited(cls, formulation: Formulation, network: Network, sampling: Sampling) -> str | None:
        if not isinstance(network, MLP):
            return "It needs the built-in network, not a module of your own."
        rows = cls.rows(formulation, network.size, sampling)
        side = min(rows, network.size)
        # The matrix and its factor, and with JJᵀ the Jacobian, in blocks and whole.
        needed = 8 * (2 * side**2 + (2 * rows * network.size if rows < network.size else 0))
        if needed <= MOST_BYTES:
            return None
        return (
            f"With {network.size:,} weights and {rows:,} residuals it would need {needed / 2**30:,.1f} GiB, "
            f"and the limit is {MOST_BYTES // 2**30}. "
            "Leave out model.network, or use one like {width: 24, depth: 4}."
        )

    @cached_property
    def optimizer(self) -> GaussNewton:
        return GaussNewton(self.run.x)

    def step(self, draw: Draw, move: Move) -> dict[str, Any]:
        marching = max(self.marching - 1, 0)
        objective = self.prepare(draw, horizon=1 - marching / (MARCH + 1))
        value = move(lambda: objective)
        self.marching = marching
        self.spent += self._cost(objective.rows, objective.network.size)
        return {"value": value}

    def _cost(self, rows: int, size: int) -> float:
        """About what the step cost: its linear algebra, and its passes through the network.

        Points beyond the usual ones are free, or asking for more would leave fewer steps.
        """
        formulation, n = self.run.formulation, len(self.run.x)
        counted = min(rows, self.rows(formulation, size, Sampling()))
        algebra = self.optimizer.work * (counted / rows) * (min(counted, n) / min(rows, n)) ** 2
        return algebra + 250 * counted * n * self.channels + 5e8

    def after_check(self) -> None:
        """Start over or widen, if the residual has stalled."""
        run, progress = self.run, self.run.progress
        if not self.marching:
            self.recent.append(progress.history[-1]["residual"])
        restart = self._next_restart()
        if self._gained(GAIN_TO_GO_ON if restart else GAIN_TO_STAY):
            return
        if restart:
            network = MLP(**restart)
            self._adopt(network, run.formulation.initial(network).to(run.x.data))
            self.restarts += 1
            self.marching = MARCH if run.formulation.problem.evolves else 0
            self.optimizer.state.clear()
        elif width := self._next_width():
            now = run.solution(best=self.restarts > 0 and progress.lowest < min(self.recent))
            assert isinstance(now.network, MLP)
            wider, weights = now.network.widened(
                now.x[: now.network.size], width, run.formulation.settings.seed
            )
            self._adopt(wider, torch.cat([weights, now.x[now.network.size :]]))
            self.lowest_when_widened = progress.lowest

    def _adopt(self, network: MLP, x: Tensor) -> None:
        self.run.x.data, self.run.x.grad = self.run.team.agree(x), None
        self.run.progress.network, self.recent = asdict(network), []

    def _gained(self, factor: float) -> bool:
        earlier = self.recent[:-WINDOW]
        return not earlier or factor * min(self.recent) < min(earlier)

    def _next_restart(self) -> dict[str, Any] | None:
        left = self.run.plan.restarts[self.restarts :]
        is_early = self.spent < BUDGET / 4  # what it starts must have most of the budget to get anywhere
        return left[0] if left and is_early and self.run.progress.lowest > RESTART_ABOVE else None

    def _next_width(self) -> int | None:
        progress = self.run.progress
        if self.lowest_when_widened / GAIN_TO_GO_ON < progress.lowest < THRESHOLD:
            return None  # the last widening was in vain, as at the noise of some readings
        return next(
            (w for w in self.run.plan.widths if progress.network and w > progress.network["width"]), None
        )

    def reason_to_end(self) -> str | None:
        if self.planned is not None:
            return super().reason_to_end()
        if self.spent > BUDGET:
            return "budget"
        return (
            None if self._next_restart() or self._next_width() or self._gained(GAIN_TO_GO_ON) else "stalled"
        )

    def explain(self, reason: str) -> str:
        return {"stalled": "the residual no longer fell", "budget": "the solver's budget of work was spent"}[
            reason
        ]
