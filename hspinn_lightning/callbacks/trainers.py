"""Fitting a `Trainer` to a run, which has steps and no epochs, and refusing what cannot work."""

import torch
from lightning.pytorch import Trainer

from hspinn_lightning.callbacks.checkpoints import AtomicIO
from hspinn_lightning.callbacks.folders import ensure_folder, leave_taken_folder, require_local
from hspinn_lightning.callbacks.slurm import resume_only_this_job
from hspinn_lightning.errors import InputError
from hspinn_lightning.run.options import HALF


def attach(trainer: Trainer) -> None:
    """What must be settled before Lightning calls its first hook."""
    if trainer.max_epochs is None:
        trainer.fit_loop.max_epochs = -1  # or Lightning warns that it takes 1000
    resume_only_this_job(trainer)
    if trainer.state.fn == "fit":
        for folder in trainer.default_root_dir, trainer.logger and trainer.logger.save_dir:
            require_local(folder)
        leave_taken_folder(trainer)


def prepare(trainer: Trainer, dtype: torch.dtype | str) -> None:
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(f"trainer.precision: '{trainer.precision}' is not offered. {HALF} Use model.dtype.")
    if trainer.precision == "64-true" and dtype != torch.float64:
        raise InputError("trainer.precision: '64-true' contradicts model.dtype: float32. Leave it out.")
    trainer.strategy.checkpoint_io = AtomicIO()
    if trainer.state.fn != "fit":
        return
    for key in "max_steps", "max_epochs", "limit_train_batches":
        if getattr(trainer, key) == 0:
            raise InputError(
                f"trainer.{key}: '0' would neither train nor save anything. Leave it out, "
                "and set model.adam.steps to 0 if you want the untrained network."
            )
    trainer.fit_loop.min_epochs = 0  # the one epoch never ends, so nothing could stop the run
    ensure_folder(trainer)
