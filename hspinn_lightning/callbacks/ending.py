"""The end of a run, for whatever reason: the last checkpoints, the summary, the figures and a message."""

import math
import signal
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer

from hspinn_lightning.assessment.estimate import Estimate
from hspinn_lightning.assessment.verdict import judge
from hspinn_lightning.callbacks import slurm
from hspinn_lightning.callbacks.checkpoints import Checkpoints
from hspinn_lightning.callbacks.message import ClosingMessage
from hspinn_lightning.callbacks.monitor import RunModule, record, stop
from hspinn_lightning.callbacks.report import summarise, write_figures, write_summary
from hspinn_lightning.optim.team import Alarm, Stopped
from hspinn_lightning.run.state import Run


def _signals(trainer: Trainer) -> dict[int, str]:
    """Those that end a run, each with its `stopped_by`."""
    reasons: dict[int, str] = {signal.SIGINT: "interrupt", signal.SIGTERM: "sigterm"}
    return reasons | ({number: "requeue"} if (number := slurm.requeue_signal(trainer)) else {})


class Ending(Callback):
    """Ctrl-C, SIGTERM, SLURM's signal and `max_time` end a run at its next poll, on all ranks together.

    Lightning's own handlers leave in mid-step, or communicate from inside the handler, which can hang.
    """

    def __init__(self, checkpoints: Checkpoints | None) -> None:
        self._checkpoints, self._alarm = checkpoints, Alarm()

    def on_train_start(self, trainer: Trainer, pl_module: RunModule) -> None:  # type: ignore[override]
        self._alarm = pl_module.run.team.alarm
        left = [each.time_remaining() for each in trainer.callbacks if isinstance(each, Timer)]  # type: ignore[attr-defined]
        self._alarm.deadline = time.monotonic() + min((s for s in left if s is not None), default=math.inf)
        if threading.current_thread() is threading.main_thread():
            for number in _signals(trainer):  # when `fit` ends, Lightning puts the old handlers back
                signal.signal(number, self._receive)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self._alarm.signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._alarm.signal = number

    def on_train_batch_end(self, trainer: Trainer, pl_module: RunModule, *_: Any) -> None:  # type: ignore[override]
        if pl_module.run.team.any(self._alarm.rings, pl_module.run.x.data):
            stop(trainer)

    def _reason(self, trainer: Trainer) -> str:
        is_at_limit = trainer.global_step == trainer.max_steps
        for number, reason in _signals(trainer).items():
            if trainer.strategy.reduce_boolean_decision(self._alarm.signal == number, all=False):
                return "max_steps" if is_at_limit and reason == "requeue" else reason
        if is_at_limit:
            return "max_steps"
        return (
            "max_time"
            if trainer.strategy.reduce_boolean_decision(self._alarm.rings, all=False)
            else "trainer"
        )

    def _estimate(self, trainer: Trainer, run: Run) -> Estimate:
        """A run that was told to end does not wait for it, and a signal cuts it short."""
        if not run.settings["estimate"]:
            return Estimate()
        if run.progress.stopped_by in ("nan", *_signals(trainer).values()):
            cause = (
                "the loss was not finite" if run.progress.stopped_by == "nan" else "the run was interrupted"
            )
            return Estimate(reason=cause)
        if run.progress.seconds > 20 and trainer.is_global_zero and not run.estimator.known():
            print("Estimating the error. Ctrl-C skips that.", flush=True)
        try:
            return run.estimator.made()
        except Stopped:
            is_signalled = run.team.any(bool(self._alarm.signal), run.x.data)
            return Estimate(
                reason="the run was interrupted" if is_signalled else "trainer.max_time was reached"
            )

    def on_train_end(self, trainer: Trainer, pl_module: RunModule) -> None:  # type: ignore[override]
        run, progress, checkpoints = pl_module.run, pl_module.run.progress, self._checkpoints
        progress.stopped_by = progress.stopped_by or self._reason(trainer)
        if checkpoints and progress.stopped_by != "nan":
            checkpoints.save(trainer, "last")
        if progress.stopped_by == "requeue":
            trainer.save_checkpoint(slurm.job_checkpoint(trainer), weights_only=False)
        elif progress.stopped_by != "sigterm" and slurm.requeue_signal(trainer) and trainer.is_global_zero:
            slurm.job_checkpoint(trainer).unlink(missing_ok=True)  # SLURM itself may requeue after SIGTERM
        # After `last`, so that where a run was stopped leaves no trace in how it goes on.
        if progress.history[-1]["step"] != progress.step:
            record(trainer, run, run.check())
        if checkpoints:
            checkpoints.save(trainer, "best")
        estimate = self._estimate(trainer, run)
        if checkpoints and run.estimator.known():
            checkpoints.save(trainer, "best")
        verdict = judge(run.best, estimate, run.settings["accuracy"], run.stage.findings)
        summary, folder = summarise(run, run.best, verdict), Path(trainer.log_dir or trainer.default_root_dir)
        quantities = {name: each["value"] for name, each in summary["quantities"].items()}
        record(trainer, run, {"estimated_error": summary["estimated_errors"] or {}, "quantity": quantities})
        last = checkpoints.last_model_path if checkpoints else None
        message = str(ClosingMessage(run, verdict, summary, folder, last))  # on every rank: it may sum a loss
        if trainer.is_global_zero:
            write_summary(summary, folder)
            write_figures(trainer, run, verdict, folder)
            print(message, flush=True)
        trainer.strategy.barrier()
        if progress.stopped_by == "requeue" and trainer.is_global_zero:
            slurm.requeue()  # last of all, since SLURM then ends the job

    def teardown(self, *_: Any, **__: Any) -> None:
        self._alarm.signal, self._alarm.deadline = 0, math.inf  # an estimate that is asked for later is free

    on_exception = teardown
