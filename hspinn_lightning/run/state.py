"""One run: its solution, its way through the stages, and the checks between steps."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hspinn_lightning.estimate.outputs import constants
from hspinn_lightning.estimate.true_errors import TrueErrors
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Stopped
from hspinn_lightning.problem.sampling import Draw
from hspinn_lightning.run.estimator import Estimator
from hspinn_lightning.run.stage import Move, Stage
from hspinn_lightning.run.workspace import Workspace


@dataclass(eq=False, kw_only=True)
class Run(Workspace):
    """A workspace with its stages."""

    kinds: Sequence[type[Stage]]
    clock: float = field(default_factory=time.perf_counter)  # up to here the time is counted

    def __post_init__(self) -> None:
        self.progress.weights = self.progress.weights.to(self.x.detach())
        self.progress.done = {kind.name: self.progress.done.get(kind.name, 0) for kind in self.kinds}
        self.stages = {kind.name: kind(self) for kind in self.kinds}
        self.estimator = Estimator(self, self.stages)

    def solution(self, best: bool) -> Approximation:
        solution = super().solution(best)
        for stage in self.stages.values():
            solution = stage.extend(solution)
        return solution

    @property
    def stage(self) -> Stage:
        """The one that took the last step."""
        return self.stages[self.progress.stage]

    def next_stage(self) -> Stage | None:
        """The one that takes the next step. A run never goes back to an earlier stage."""
        stages = list(self.stages.values())
        return next((each for each in stages[stages.index(self.stage) :] if not each.reason_to_end()), None)

    def advance(self) -> Stage:
        """Move on to the stage of the next step."""
        if (stage := self.next_stage() or self.stage) is not self.stage:
            self.stage.optimizer.state.clear()
            self.progress.stage = stage.name
        return stage

    def begin(self) -> dict[str, Any]:
        """Check a new run, and see whether a resumed one has anything left to do. Returns what to log."""
        progress, accuracy = self.progress, self.settings["accuracy"]
        measured = {} if progress.history else self.check()
        self.stop_if_done()
        if accuracy and (progress.owes_estimate or progress.stopped_by == "tolerance"):
            measured |= self._stop_if_accurate(accuracy)
        return measured

    def take_step(self, draw: Draw, move: Move) -> dict[str, Any] | None:
        """The stage's outputs, or None if the run was told to end. Then a resumed run takes the same step."""
        progress = self.progress
        batch = progress.drawn_at, progress.adaptive_points
        try:
            with self.team.alarm.heeded():
                return self.stage.step(draw, move)
        except Stopped:
            progress.drawn_at, progress.adaptive_points = batch
            self._tick()
            return None

    def finish_step(self, value: float, with_losses: bool) -> dict[str, Any]:
        """Count a step that ended at the loss `value`, and check it if that is due. Returns what to log."""
        stage = self.stage
        measured: dict[str, Any] = {}
        if not math.isfinite(value):
            self.progress.stopped_by = "nan"
            return measured
        self.progress.done[stage.name] += 1
        is_due = stage.is_due()
        if is_due or with_losses:
            weights = dict(zip(self.formulation.terms, self.progress.weights.tolist(), strict=True))
            measured |= {"loss": stage.losses(), "weight": weights} | stage.scalars()
        if is_due or self.next_stage() not in (stage, None):
            measured |= self.check()
        if is_due:
            stage.after_check()
        self.stop_if_done()
        if "residual" in measured and (accuracy := self.settings["accuracy"]):
            measured |= self._stop_if_accurate(accuracy)
        return measured

    def stop_if_done(self) -> None:
        """A small residual ends no run whose error is known to miss `model.accuracy`."""
        self._tick()
        following = self.next_stage()
        reason = None if following else self.stage.reason_to_end()
        is_short = self.settings["accuracy"] and self.progress.shortfall
        is_accurate = reason != "steps" and not is_short and (following or self.stage).meets_tolerance()
        self.progress.stopped_by = "tolerance" if is_accurate else reason

    def _stop_if_accurate(self, accuracy: float) -> dict[str, Any]:
        """Estimate the error if the run would end, or might by the stage's word. Returns what to log."""
        progress = self.progress
        if not (progress.stopped_by or progress.owes_estimate or self.stage.may_be_accurate(accuracy)):
            return {}
        try:
            estimate, progress.owes_estimate = self.estimator.made(), False
        except Stopped:
            progress.stopped_by, progress.owes_estimate = None, True
            return {}
        if estimate.errors and estimate.seen <= accuracy:
            progress.stopped_by = "accuracy"
        else:
            progress.shortfall = estimate.seen / accuracy if estimate.seen > accuracy else None
            self.stage.fell_short(progress.shortfall or 10.0)
            self.clock += estimate.seconds  # counted below, unless it is the final one
            self.stop_if_done()
            progress.seconds += 0 if progress.stopped_by else estimate.seconds
        return {"estimated_error": estimate.errors or {}}

    def _tick(self) -> None:
        self.clock, before = time.perf_counter(), self.clock
        self.progress.seconds += self.clock - before

    @cached_property
    def errors(self) -> TrueErrors:
        return TrueErrors(self.formulation, self.x.detach(), self.team)

    def check(self) -> dict[str, Any]:
        """Measure the present solution, and keep it if the stage accepts it. Returns what to log."""
        self._tick()
        progress, now, terms = self.progress, self.current, self.formulation.terms
        losses = self.stage.measure(now)
        residual = float(self.team.agree((losses @ self.priors(0.0)).sqrt()))
        if self.stage.accept(residual):
            x = self.x.detach().to("cpu", copy=True)
            progress.best = {"step": progress.step, "residual": residual, "network": progress.network, "x": x}
        errors = self.errors.of_fields(now.network, now.x, quickly=True)
        weights = dict(zip(terms, progress.weights.tolist(), strict=True))
        entry = {
            "step": progress.step,
            "seconds": progress.seconds,
            "stage": progress.stage,
            "residual": residual,
            "errors": {name: error["rel_l2"] for name, error in errors.items()},
            "weights": weights,
        }
        progress.history.append(entry)
        return {
            "residual": {"total": residual} | dict(zip(terms, losses.sqrt().tolist(), strict=True)),
            "error": errors,
            "condition_error": self.errors.of_conditions(now.network, now.x),
            "unknown": constants(now),
            "weight": weights,
            "stage": list(self.stages).index(progress.stage),
        }
