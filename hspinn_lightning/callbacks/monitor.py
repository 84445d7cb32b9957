"""Passing a run's checks on to Lightning's loggers, and to its callbacks that watch a metric."""

import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from hspinn_lightning.callbacks.logs import writing_logs
from hspinn_lightning.errors import InputError
from hspinn_lightning.run.state import Run


class RunModule(LightningModule):
    """What callbacks know of `HSPINN`."""

    run: Run


def scalars(values: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    """Nested numbers under tags such as `error/u/rel_l2`. A slash in a user's name opens no folder."""
    flat: dict[str, float] = {}
    for name, value in values.items():
        tag = prefix + re.sub(r"[/\\]", "_", name)
        value = {"re": value.real, "im": value.imag} if isinstance(value, complex) else value
        if isinstance(value, Mapping):
            flat |= scalars(value, f"{tag}/")
        elif value is not None:
            flat[tag] = value
    return flat


def record(trainer: Trainer, run: Run, measured: Mapping[str, Any]) -> None:
    """Log what was measured, and flush it if it is a check's. If that fails, all ranks leave together."""
    if not measured:
        return
    failure = None
    try:
        with writing_logs(trainer):
            for logger in trainer.loggers:
                logger.log_metrics(scalars(measured), run.progress.step)
                if "residual" in measured:
                    logger.save()
    except InputError as error:
        failure = error
    if run.team.any(bool(failure), run.x.data):
        raise trainer.strategy.broadcast(failure) or InputError(
            failure or "Another process cannot write its log."
        )


def stop(trainer: Trainer) -> None:
    """End the run after this step. `min_steps` holds back a callback, but not the run's end or a signal."""
    trainer.should_stop, trainer.fit_loop.epoch_loop.min_steps = True, None


class Monitor(Callback):
    """A run is one endless epoch, so each check is the end of an epoch to the callbacks that wait for one."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: RunModule, outputs: Any, *batch: Any) -> None:  # type: ignore[override]
        # Under manual optimisation ModelCheckpoint ignores `train_time_interval`, and warns that it saves
        # the weights from after the step, which are the ones that were checked.
        automatic: Any = SimpleNamespace(automatic_optimization=True)
        for callback in [*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks]:
            is_plain = type(callback).on_train_batch_end is ModelCheckpoint.on_train_batch_end
            if is_plain and outputs["is_sound"]:
                callback.on_train_batch_end(trainer, automatic, outputs, *batch)
            if isinstance(callback, EarlyStopping | ModelCheckpoint) and outputs["is_checked"]:
                callback.on_train_epoch_end(trainer, pl_module)
