"""One run's state: the objective of each step, and the checks between steps."""

import math
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Network
from hspinn_lightning.ansatz.networks import MLP, UserNetwork
from hspinn_lightning.assessment.true_errors import TrueErrors
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.collocation import breed, draw_points
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import Array, Columns, Draw, Sampling, sobol_near_faces
from hspinn_lightning.training.plan import Plan, point_counts
from hspinn_lightning.training.progress import GAIN_TO_GO_ON, GAIN_TO_STAY, MARCH, Progress

HELD_OUT = 4096
BREED_EVERY = {"adam": 10, "lbfgs": 1, "gauss_newton": 1}
OBSERVATIONS = 1e-2
"""Readings are noisy and the equations are not, so the equations must win where the two disagree."""


class Solver:
    """`x` is the parameter that the optimisers move: the network's weights, then the unknowns."""

    def __init__(
        self,
        formulation: Formulation,
        plan: Plan,
        progress: Progress,
        sampling: Sampling,
        x: Tensor,
        team: Team,
        own: UserNetwork | None = None,
    ) -> None:
        self.formulation, self.plan, self.progress, self.sampling = formulation, plan, progress, sampling
        self.x, self.team, self._own = x, team, own
        self.errors = TrueErrors(formulation, x.detach(), team)
        self.not_finite: list[str] = []
        self._batch: Batch | None = None
        progress.weights = progress.weights.to(x.detach())
        self._priors = self._by_kind(regulariser=formulation.settings.regulariser)

    def _by_kind(self, regulariser: float) -> Tensor:
        weights = {"observations": OBSERVATIONS, "regulariser": regulariser}
        return self.x.new_tensor([weights.get(kind, 1.0) for kind in self.formulation.terms.values()])

    def _network(self, described: dict[str, Any] | None) -> Network:
        return self._own or MLP(**described or {})

    @property
    def current(self) -> Approximation:
        return Approximation(self.formulation, self._network(self.progress.network), self.x.detach())

    @property
    def best(self) -> Approximation:
        if (best := self.progress.best) is None:
            return self.current
        return Approximation(self.formulation, self._network(best["network"]), best["x"].to(self.x.detach()))

    def objective(self, draw: Draw, fresh: bool) -> Objective:
        """The loss on the points of this step or, unless `fresh`, on the batch in use."""
        progress, network = self.progress, self.current.network
        if fresh or self._batch is None:
            method = self.sampling.method or ("residual" if progress.stage == "gauss_newton" else "sobol")
            counts = point_counts(self.formulation, network.size, progress.stage, self.sampling)
            if fresh:
                progress.drawn_at = draw.step
                progress.marching = max(progress.marching - 1, 0)
                self._breed(draw, counts[0], method == "residual" and not progress.marching)
            bred = None if progress.bred is None else progress.bred.cpu().numpy()
            points = draw_points(
                self.formulation, draw.at(progress.drawn_at), method, counts, bred, progress.horizon
            )
            self._batch = Batch(self.formulation, points, self.x.detach(), self.team)
        return Objective(self._batch, network, self._priors * progress.weights)

    def _breed(self, draw: Draw, count: int, is_wanted: bool) -> None:
        progress, now = self.progress, self.current

        def score(pool: Columns) -> Array:
            batch = Batch(self.formulation, [pool], now.x, self.team)
            return batch.by_group(now.network, now.x, 0).norm(dim=1).cpu().double().numpy()

        parents = None if progress.bred is None else progress.bred.cpu().numpy()
        is_current = parents is not None and parents.shape[1] == count // 2
        if not is_wanted:
            progress.bred = None
        elif not is_current or progress.done[progress.stage] % BREED_EVERY[progress.stage] == 0:
            progress.bred = torch.from_numpy(breed(self.formulation, draw, count, parents, score))

    @cached_property
    def _held_out(self) -> Batch:
        random = np.random.default_rng([self.formulation.settings.seed, 2**40])
        counts = [
            HELD_OUT // (1 if g.role in ("interior", "observations") else 8) for g in self.formulation.groups
        ]
        points = [
            g.points(n, sobol_near_faces, random)
            for g, n in zip(self.formulation.groups, counts, strict=True)
        ]
        return Batch(self.formulation, points, self.x.detach(), self.team)

    def check(self) -> dict[str, Any]:
        """Measure the present weights on points never trained on, and keep them if they are the best."""
        progress, now = self.progress, self.current
        objective = Objective(self._held_out, now.network, self._by_kind(regulariser=0.0))
        losses = objective.losses(now.x)
        residual = float((losses @ objective.term_weights).sqrt())
        if residual < progress.lowest:
            x = now.x.to("cpu", copy=True)
            progress.best = {"step": progress.step, "residual": residual, "network": progress.network, "x": x}
        errors = self.errors.of_fields(now.network, now.x)
        entry = {
            "step": progress.step,
            "seconds": progress.seconds,
            "stage": progress.stage,
            "residual": residual,
            "errors": {name: error["rel_l2"] for name, error in errors.items()},
            "weights": dict(zip(self.formulation.terms, progress.weights.tolist(), strict=True)),
        }
        progress.history.append(entry)
        return {
            "residual": {"total": residual}
            | dict(zip(self.formulation.terms, losses.sqrt().tolist(), strict=True)),
            "error": errors,
            "condition_error": self.errors.of_conditions(now.network, now.x),
            "unknown": now.unknowns,
        }

    def blame(self, objective: Objective) -> None:
        losses = zip(self.formulation.terms, objective.losses(self.x).tolist(), strict=True)
        self.not_finite = [term for term, loss in losses if not math.isfinite(loss)]

    def remedy_a_stall(self) -> bool:
        """Start over or widen, if Gauss–Newton has stalled. Returns whether it started over."""
        progress, seed = self.progress, self.formulation.settings.seed
        if not progress.marching:
            progress.recent.append(progress.history[-1]["residual"])
        restart = progress.next_restart(self.plan)
        if progress.gained(GAIN_TO_GO_ON if restart else GAIN_TO_STAY):
            return False
        if restart:
            network = MLP(**restart)
            self._adopt(network, self.formulation.initial(network).to(self.x.data))
            progress.restarts += 1
            progress.marching = MARCH if self.formulation.problem.evolves else 0
        elif width := progress.next_width(self.plan):
            now = self.best if progress.restarts and progress.lowest < min(progress.recent) else self.current
            assert isinstance(now.network, MLP)
            wider, weights = now.network.widened(now.x[: now.network.size], width, seed)
            self._adopt(wider, torch.cat([weights, now.x[now.network.size :]]))
            progress.lowest_when_widened = progress.lowest
        return bool(restart)

    def _adopt(self, network: MLP, x: Tensor) -> None:
        self.x.data, self.x.grad = x, None
        self.progress.network, self.progress.recent = asdict(network), []

    def count_work(self, objective: Objective, algebra: float) -> None:
        """About what a Gauss–Newton step costs: its linear algebra, and its passes through the network."""
        channels = len(self.formulation.evaluators[0].basis) / len(self.formulation.problem.equations)
        self.progress.work += algebra + 250 * objective.rows * len(self.x) * channels + 5e8
