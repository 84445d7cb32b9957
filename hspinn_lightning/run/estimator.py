"""A run's estimate of its error: made when it is asked for, and kept until the next step."""

import time
from collections.abc import Mapping
from typing import Any

import torch

from hspinn_lightning.estimate.allowance import Allowance
from hspinn_lightning.estimate.estimate import Estimate, estimate_error
from hspinn_lightning.run.stage import Stage
from hspinn_lightning.run.workspace import Workspace

SHARE = 0.5
"""Of the training's work, which an estimate may take."""
LEAST_WORK = 6e10
"""The operations that an estimate may take however short the training was: some seconds on one thread."""


class Estimator:
    """`best` chooses between the best solution and the present one, as in `Run.solution`."""

    def __init__(self, run: Workspace, stages: Mapping[str, Stage]) -> None:
        self.run, self._stages = run, stages
        self._step = -1
        self._kept: Estimate | None = None
        self._stored: dict[str, Any] | None = None  # the same, until it is needed

    @property
    def findings(self) -> dict[str, Any]:
        """Those of the stage that took the last step."""
        return self._stages[self.run.progress.stage].findings

    @property
    def results(self) -> dict[str, Any]:
        """What the stages add to the summary."""
        return {key: value for stage in self._stages.values() for key, value in stage.results().items()}

    def _is_best(self, best: bool) -> bool:
        kept = self.run.progress.best
        return best or not kept or torch.equal(kept["x"].cpu().double(), self.run.x.detach().cpu().double())

    def known(self, best: bool = True) -> Estimate | None:
        """The estimate, if it was made already."""
        if own := self._stages[self.run.progress.stage].estimate():
            return own
        if self._step != self.run.progress.step or not self._is_best(best):
            return None
        if self._stored and not self._kept:
            self._kept = Estimate.restored(self._stored, self.run.best)
        return self._kept

    def made(self, best: bool = True) -> Estimate:
        """It may take half the work of the training. Every rank must call this.

        Raises `Stopped` if the run is told to end meanwhile.
        """
        if known := self.known(best):
            return known
        run, clock = self.run, time.perf_counter()
        work = max(SHARE * sum(stage.work for stage in self._stages.values()), LEAST_WORK)
        allowance = Allowance(work, run.team, memory=run.settings["memory"])
        residual = run.progress.lowest if self._is_best(best) else run.progress.history[-1]["residual"]
        solution, stage = run.solution(best), self._stages[run.progress.stage]
        with run.team.alarm.heeded():
            run.team.poll()
            estimate = estimate_error(
                solution,
                residual,
                run.priors(0.0),
                run.unpatchable,
                allowance,
                known=stage.form,
                earlier=stage.earlier,
            )
        estimate.findings = self.findings or estimate.findings
        estimate.seconds = time.perf_counter() - clock
        if self._is_best(best):
            self._step, self._kept, self._stored = run.progress.step, estimate, None
        return estimate

    def state_dict(self) -> dict[str, Any] | None:
        if self._step != self.run.progress.step:
            return None
        return self._kept.plain() if self._kept else self._stored

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._step, self._kept, self._stored = self.run.progress.step, None, state
