"""`last.ckpt` and `best.ckpt`, written whole, at regular intervals and whenever a run ends."""

import io
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from hspinn_lightning.callbacks.folders import require_local
from hspinn_lightning.callbacks.monitor import RunModule
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.checkpoint import HeldOpen, read_checkpoint, replacing
from hspinn_lightning.run.storage import as_best

SECONDS = 5.0
"""Between two saves, or as much longer as a save takes longer than a tenth of a second."""


class AtomicIO(TorchCheckpointIO):
    """Lightning's own writer moves files in from a temporary folder, which is not atomic across disks."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        require_local(path)
        if storage_options == "best":
            checkpoint = as_best(checkpoint)
        torch.save(checkpoint, buffer := io.BytesIO())
        with replacing(Path(path)) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class Checkpoints(ModelCheckpoint):
    """Takes the place of Lightning's default, which under manual optimisation saves stale states."""

    def __init__(self) -> None:
        super().__init__(save_top_k=0)
        self._due = time.monotonic() + SECONDS

    def state_dict(self) -> dict[str, Any]:
        return {}  # the module keeps the best weights, so that a resumed run's new folder gets them

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.dirpath = str(Path(trainer.log_dir or trainer.default_root_dir, "checkpoints"))
        self.last_model_path, self.best_model_path = (
            str(Path(self.dirpath, f"{x}.ckpt")) for x in ("last", "best")
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: RunModule, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        may_save = outputs["is_sound"] and not outputs.get("next_is_brief")
        if may_save and pl_module.run.team.any(time.monotonic() > self._due, pl_module.run.x.data):
            self._due = time.monotonic() + SECONDS
            with suppress(HeldOpen):  # the next save makes up for it
                self.save(trainer, "last", "best")

    def save(self, trainer: Trainer, *names: str) -> None:
        start = time.monotonic()
        for name in names:
            failure = None
            try:
                trainer.save_checkpoint(Path(str(self.dirpath), f"{name}.ckpt"), False, storage_options=name)
            except InputError as error:
                failure = error
                trainer.strategy.barrier()  # the other ranks wait at the end of `save_checkpoint`
            if failure := trainer.strategy.broadcast(failure):
                raise failure
        now = time.monotonic()
        self._due = now + SECONDS * max(1, 10 * (now - start))


def is_customised(callback: Any) -> bool:
    """Whether a ModelCheckpoint is the user's, and not the one that every Trainer gets."""
    default = vars(ModelCheckpoint())
    return any(
        value != default[key]
        for key, value in vars(callback).items()
        if key in default and key != "kth_value"
    )
