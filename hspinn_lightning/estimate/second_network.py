"""Where patches cannot serve: a second network that is trained on the error of the first."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.jets import Basis
from hspinn_lightning.ansatz.networks import MLP, Tape, unpack
from hspinn_lightning.elements.space import offsets_of
from hspinn_lightning.estimate.allowance import TOO_COSTLY, Allowance, NoEstimate
from hspinn_lightning.estimate.comparison import MOST_SATURATION, Comparison
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.optim.gauss_newton import GaussNewton
from hspinn_lightning.problem.sampling import sobol_near_faces

WIDTHS, DEPTH = (32, 24, 16, 12), 3
FEWEST_STEPS, MOST_STEPS = 8, 40
ROWS_PER_WEIGHT = 4


@dataclass(frozen=True)
class SecondNetwork(MLP):
    """Its own weights are trained. The first network, which it adds to, is frozen."""

    first: Approximation | None = field(default=None, compare=False)

    def jet(
        self, weights: Sequence[Tensor], features: Tensor, basis: Basis, tape: Tape | None = None
    ) -> Tensor:
        assert self.first and isinstance(first := self.first.network, MLP)
        frozen = first.jet(unpack(self.first.x[: first.size], first.shapes), features, basis)
        return frozen + super().jet(weights, features, basis, tape)


def second_network(solution: Approximation, width: int, size: float) -> SecondNetwork:
    """One that adds about `size` to v when its weights are about one."""
    assert isinstance(first := solution.network, MLP)
    return SecondNetwork(first.inputs, first.outputs, width, DEPTH, "mixed", 3.0, size, solution)


def train_on_error(
    solution: Approximation, residual: float, priors: Tensor, allowance: Allowance
) -> Comparison:
    """Gauss–Newton steps on fresh points. What is left of the residual is measured before each."""
    formulation, first = solution.formulation, solution.network
    if not isinstance(first, MLP):
        raise NoEstimate("that needs patches, which do not serve this problem, or the built-in network")

    def cost(network: MLP) -> float:
        """Of a step: the normal equations, and some ten evaluations of both networks."""
        rows = ROWS_PER_WEIGHT * network.size
        return rows * (1.5 * network.size**2 + 120 * (2 + first.inputs) * (network.size + first.size))

    networks = (second_network(solution, width, min(max(residual, 1e-14), 1)) for width in WIDTHS)
    if not (network := next((each for each in networks if FEWEST_STEPS * cost(each) < allowance.left), None)):
        raise NoEstimate(TOO_COSTLY)
    seed, size = formulation.settings.seed, network.output_scale
    x = torch.cat([network.initial(seed + 1).to(solution.x), offsets_of(solution)])
    optimizer, count = GaussNewton(x), ROWS_PER_WEIGHT * network.size // len(formulation.groups[0].rows)
    best, lowest = x.clone(), 1.0
    for step in range(min(MOST_STEPS, int(allowance.left / cost(network))) + 1):
        random = np.random.default_rng([seed, 2**40 + 3, step])
        points = [
            group.points(
                count // (1 if group.role in ("interior", "observations") else 8), sobol_near_faces, random
            )
            for group in formulation.groups
        ]
        batch = Batch(formulation, points, x, allowance.team)
        objective = Objective(batch, network, priors / size**2)
        if step:
            before = Objective(batch, first, priors).losses(solution.x) @ priors
            if (share := float(allowance.team.agree(objective.losses(x) @ priors / before).sqrt())) < lowest:
                best, lowest = x.clone(), share
        if lowest < 0.1 or allowance.left < cost(network):
            break
        optimizer.step(partial(replace, objective))
        allowance.spend(cost(network))
    # What it leaves of the residual is the part that oscillates most, and so causes the least error.
    trouble = None if lowest < MOST_SATURATION else "a second network could not lower the residual enough"
    return Comparison(replace(solution, network=network, x=best), min(lowest, 0.5), trouble)
