"""What the stages and the estimator know of their run: its problem, settings, weights and progress."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Network
from hspinn_lightning.ansatz.networks import MLP, Untrained, UserNetwork, unpack
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.held_out import part
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import Sampling, sobol_near_faces
from hspinn_lightning.run.progress import Plan, Progress

HELD_OUT = 4096
OBSERVATIONS = 1e-2
"""Readings are noisy and the equations are not, so the equations must win where the two disagree."""


@dataclass(eq=False)
class Workspace:
    formulation: Formulation
    plan: Plan
    progress: Progress
    settings: Mapping[str, Any]  # the arguments of HSPINN, as plain data
    sampling: Sampling
    x: Tensor  # the parameter that the optimisers move: the network's weights, then the unknowns
    team: Team = Team()
    own: UserNetwork | None = None
    unpatchable: Callable[[Approximation], str | None] = lambda _: "There are no patches."  # and why
    needs_term_gradients: bool = False  # for the weighting rule

    def network(self, described: dict[str, Any] | None) -> Network:
        """The global network of a description in `progress`."""
        return self.own or MLP(**described or {})

    def solution(self, best: bool) -> Approximation:
        """The best solution or the present one. Training, testing and `hs.load` all build it here."""
        kept = self.progress.best if best else None
        described, x = (kept["network"], kept["x"]) if kept else (self.progress.network, self.x)
        return Approximation(self.formulation, self.network(described), x.detach().to(self.x.detach()))

    @property
    def current(self) -> Approximation:
        return self.solution(best=False)

    @property
    def best(self) -> Approximation:
        return self.solution(best=True)

    def priors(self, regulariser: float) -> Tensor:
        """The fixed factor on each term's weight."""
        weights = {"observations": OBSERVATIONS, "regulariser": regulariser}
        return self.x.new_tensor([weights.get(kind, 1.0) for kind in self.formulation.terms.values()])

    @cached_property
    def _held_out(self) -> Batch:
        random = np.random.default_rng([self.formulation.settings.seed, 2**40])
        points = [
            part(g, held_out=True).points(
                HELD_OUT // (1 if g.role in ("interior", "observations") else 8), sobol_near_faces, random
            )
            for g in self.formulation.groups
        ]
        return Batch(self.formulation, points, self.x.detach(), self.team)

    def held_out_losses(self, solution: Approximation) -> Tensor:
        network = solution.network
        if isinstance(network, MLP) and not any(
            w.any() for w in unpack(solution.x[: network.size], network.shapes)[-2:]
        ):
            network = Untrained(**asdict(network))
        return Objective(self._held_out, network, self.priors(0.0)).losses(solution.x)
