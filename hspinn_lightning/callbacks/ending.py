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

from hspinn_lightning.callbacks import slurm
from hspinn_lightning.callbacks.checkpoints import Checkpoints
from hspinn_lightning.callbacks.folders import release_folder
from hspinn_lightning.callbacks.message import ClosingMessage
from hspinn_lightning.callbacks.monitor import RunModule, record, stop
from hspinn_lightning.callbacks.report import summarise, write_figures, write_summary
from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.estimate.verdict import Verdict, judge
from hspinn_lightning.optim.team import Alarm, Stopped
from hspinn_lightning.run.state import Run

UNFINISHED = "the run had not finished its estimate when this was written"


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

    def on_train_batch_end(self, trainer: Trainer, pl_module: RunModule, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        run = pl_module.run
        if not outputs.get("next_is_brief") and run.team.any(self._alarm.rings, run.x.data):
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

    def on_train_end(self, trainer: Trainer, pl_module: RunModule) -> None:  # type: ignore[override]
        run, folder = pl_module.run, Path(trainer.log_dir or trainer.default_root_dir)
        run.progress.stopped_by = run.progress.stopped_by or self._reason(trainer)
        checked = self._save(trainer, run)
        verdict, summary = _report(trainer, run, self._estimate(trainer, run, folder), folder)
        quantities = {name: each["value"] for name, each in summary["quantities"].items()}
        estimated = {"estimated_error": summary["estimated_errors"] or {}, "quantity": quantities}
        record(trainer, run, checked | estimated)
        last = self._checkpoints.last_model_path if self._checkpoints else None
        message = str(ClosingMessage(run, verdict, summary, folder, last))  # on every rank: it may sum a loss
        if trainer.is_global_zero:
            write_figures(trainer, run, verdict, folder)
            print(message, flush=True)
        trainer.strategy.barrier()
        if run.progress.stopped_by == "requeue" and trainer.is_global_zero:
            slurm.requeue()  # last of all, since SLURM then ends the job

    def _save(self, trainer: Trainer, run: Run) -> dict[str, Any]:
        """Write the last checkpoints. Returns what to log of the last check, if one was left to make."""
        progress, checkpoints = run.progress, self._checkpoints
        if checkpoints and progress.stopped_by != "nan":
            checkpoints.save(trainer, "last")
        if progress.stopped_by == "requeue":
            trainer.save_checkpoint(slurm.job_checkpoint(trainer), weights_only=False)
        elif progress.stopped_by != "sigterm" and slurm.requeue_signal(trainer) and trainer.is_global_zero:
            slurm.job_checkpoint(trainer).unlink(missing_ok=True)  # SLURM itself may requeue after SIGTERM
        # After `last`, so that where a run was stopped leaves no trace in how it goes on.
        checked = run.check() if progress.history[-1]["step"] != progress.step else {}
        if checkpoints:
            checkpoints.save(trainer, "best")
        return checked

    def _estimate(self, trainer: Trainer, run: Run, folder: Path) -> Estimate:
        """A run that was told to end does not wait for it, and a signal or `max_time` cuts it short."""
        if not run.settings["estimate"]:
            return Estimate()
        if run.progress.stopped_by == "nan":
            return Estimate(reason="the loss was not finite")
        if known := run.estimator.known():
            return known
        try:
            with self._alarm.heeded():
                run.team.poll()
            _report(
                trainer, run, Estimate(reason=UNFINISHED), folder
            )  # for a job that is killed from here on
            if run.progress.seconds > 20 and trainer.is_global_zero:
                print("Estimating the error. Ctrl-C skips that.", flush=True)
            estimate = run.estimator.made()
        except Stopped:
            is_signalled = run.team.any(bool(self._alarm.signal), run.x.data)
            return Estimate(
                reason="the run was interrupted" if is_signalled else "trainer.max_time was reached"
            )
        if self._checkpoints:
            self._checkpoints.save(trainer, "best")
        return estimate

    def teardown(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._alarm.signal, self._alarm.deadline = 0, math.inf  # an estimate that is asked for later is free
        if trainer.state.fn == "fit":
            release_folder(trainer)

    on_exception = teardown


def _report(trainer: Trainer, run: Run, estimate: Estimate, folder: Path) -> tuple[Verdict, dict[str, Any]]:
    """Judge the best solution, and write the summary."""
    verdict = judge(run.best, estimate, run.settings["accuracy"], run.stage.findings)
    summary = summarise(run, run.best, verdict)
    if trainer.is_global_zero:
        write_summary(summary, folder)
    return verdict, summary
