"""What the stages that train the global network share: a batch of random points, and the loss on it."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.loss.collocation import blocks, draw_points, point_counts, resample
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import Array, Columns, Draw, Sampling
from hspinn_lightning.run.stage import Stage

PASS_WORK, STEP_WORK = 8, 1e8
"""The operations of a gradient for each residual, weight and derivative, and those of a step of any size."""


class NetworkStage(Stage):
    points: ClassVar[int]  # in the interior, unless the user says
    sampler: ClassVar[str] = "sobol"  # likewise
    resample_every: ClassVar[int] = 1  # steps between two choices of the adaptive points

    objective: Objective | None = None  # of the last step

    @classmethod
    def usual_points(cls, formulation: Formulation, size: int) -> int:
        """The interior points for a network of `size` weights."""
        return cls.points

    @classmethod
    def rows(cls, formulation: Formulation, size: int, sampling: Sampling) -> int:
        """The residuals in a batch."""
        counts = point_counts(formulation, cls.usual_points(formulation, size), sampling)
        return sum(count * len(group.rows) for count, group in zip(counts, formulation.groups, strict=True))

    @property
    def channels(self) -> float:
        """The derivatives that pass through the network for each residual."""
        formulation = self.run.formulation
        return len(formulation.evaluators[0].basis) / len(formulation.problem.equations)

    @property
    def work(self) -> float:
        """About one gradient a step."""
        run, size = self.run, self.run.network(self.run.plan.network).size
        rows = self.rows(run.formulation, size, run.sampling)
        return self.done * (PASS_WORK * rows * size * self.channels + STEP_WORK)

    @cached_property
    def _priors(self) -> Tensor:
        return self.run.priors(self.run.formulation.settings.regulariser)

    def prepare(self, draw: Draw, fresh: bool = True, horizon: float = 1.0) -> Objective:
        """The loss on new points in the first fraction `horizon` of the time, or on the batch in use."""
        run, progress, formulation = self.run, self.run.progress, self.run.formulation
        network, method = run.network(progress.network), run.sampling.method or self.sampler
        if fresh or self.objective is None:
            counts = point_counts(formulation, self.usual_points(formulation, network.size), run.sampling)
            if fresh:
                progress.drawn_at = draw.step
                self._resample(draw, counts[0], method == "residual" and horizon == 1)
            points = draw_points(
                formulation,
                draw.at(progress.drawn_at),
                method,
                counts,
                self._adaptive_points(),
                horizon,
                run.team,
            )
            batch = Batch(formulation, points, run.x.detach(), run.team)
        else:
            batch = self.objective.batch
        self.objective = Objective(batch, network, self._priors * progress.weights)
        return self.objective

    def _adaptive_points(self) -> Array | None:
        points = self.run.progress.adaptive_points
        return None if points is None else points.cpu().numpy()

    def _resample(self, draw: Draw, count: int, is_wanted: bool) -> None:
        progress, last = self.run.progress, self._adaptive_points()
        if not is_wanted:
            progress.adaptive_points = None
        elif last is None or last.shape[1] != count // 2 or self.done % self.resample_every == 0:
            progress.adaptive_points = self._chosen(draw, count, last)

    def _chosen(self, draw: Draw, count: int, last: Array | None) -> Tensor:
        """The ranks score a single block together. Of several, each takes some for itself."""
        run, x, every = self.run, self.run.x.detach(), blocks(count)
        scorers, owners = (run.team, Team()) if len(every) == 1 else (Team(), run.team)

        def score(pool: Columns) -> Array:
            batch, network = Batch(run.formulation, [pool], x, scorers), run.network(run.progress.network)
            return batch.by_group(network, x, 0).norm(dim=1).cpu().double().numpy()

        mine = [
            resample(run.formulation, draw, count, last, score, b) for b in every[owners.share(len(every))]
        ]
        points = torch.from_numpy(np.hstack([np.empty((len(run.formulation.problem.inputs), 0)), *mine]))
        return points if owners.size == 1 else owners.gather(points.T.to(x.device)).T.cpu()

    def losses(self) -> dict[str, float]:
        assert self.objective
        losses = self.objective.losses(self.run.x)
        by_term = dict(zip(self.run.formulation.terms, losses.tolist(), strict=True))
        return {"total": float(losses @ self.objective.term_weights)} | by_term
