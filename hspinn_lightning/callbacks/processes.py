"""What several processes need beyond Lightning: to exit with the first, and to hand a run to their parent."""

import gc
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher

from hspinn_lightning.callbacks.folders import move_to
from hspinn_lightning.callbacks.monitor import RunModule
from hspinn_lightning.run.storage import store

PATIENCE = 2.0
"""Seconds between two looks at the first rank, and before a rank that has lost it exits."""


class Watchdog(Callback):
    """Exits when the first rank has died. Under NCCL the others would wait for it, and keep their GPUs."""

    def __init__(self) -> None:
        self._finished = threading.Event()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.global_rank > 0 and {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
            # The ranks met through this store, which lives in the first of them or in their launcher.
            address = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
            meeting = dist.TCPStore(*address, use_libuv=False)  # only a server uses it, and Windows has none
            threading.Thread(target=self._watch, args=[meeting], daemon=True).start()

    def _watch(self, meeting: dist.Store) -> None:
        with suppress(RuntimeError):
            while not self._finished.wait(PATIENCE):
                meeting.num_keys()
        if not self._finished.wait(PATIENCE):
            print("error: The first process has gone, so this one exits.", file=sys.stderr, flush=True)
            os._exit(1)  # the main thread may be stuck in a collective

    def teardown(self, *_: Any, **__: Any) -> None:
        self._finished.set()

    on_exception = teardown


class Handover(Callback):
    """`ddp_fork`, `ddp_notebook` and `ddp_spawn` send back only the `state_dict`, so the run joins it."""

    def on_fit_end(self, trainer: Trainer, pl_module: RunModule) -> None:  # type: ignore[override]
        if isinstance(trainer.strategy.launcher, _MultiProcessingLauncher):
            run = store(pl_module.run) | {"progress": vars(pl_module.run.progress), "folder": trainer.log_dir}
            pl_module.register_state_dict_post_hook(lambda _, state, *__: state.update(hspinn=run))


def take_over(module: LightningModule, folder: str) -> None:
    """In the parent, point the module's trainer at the folder that its processes wrote.

    Lightning calls no hook in the parent, and attaches no trainer to the module there: hence the search.
    """
    for each in gc.get_objects():
        if issubclass(type(each), Trainer) and each.training and each.lightning_module is module:
            move_to(each, Path(folder))
