"""A progress bar with the stage, the loss, the residual and the error."""

import sys
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm

from hspinn_lightning.callbacks.monitor import RunModule


class StageBar(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._is_enabled = True
        self._bar: Any = None

    def enable(self) -> None:
        self._is_enabled = True

    def disable(self) -> None:
        self._is_enabled = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: RunModule, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        if not (self._is_enabled and outputs["is_sound"]):
            return
        progress, steps = pl_module.run.progress, pl_module.run.plan.steps.values()
        if self._bar is None:
            total = None if None in steps else sum(filter(None, steps))
            pause = 0.2 if sys.stderr.isatty() else 10.0  # a log file needs few lines
            self._bar = tqdm(
                total=total,
                initial=progress.step - 1,
                unit=" steps",
                leave=False,
                mininterval=pause,
                miniters=1,
            )
        check = progress.history[-1]
        numbers = {"loss": outputs["value"], "residual": check["residual"]}
        if errors := [error for error in check["errors"].values() if error is not None]:
            numbers["error"] = max(errors)
        stage = pl_module.run.stage
        shown = [f"{name} {value:.1e}" for name, value in numbers.items()]
        shown += [f"{name} {value:g}" for name, value in stage.scalars().items()]
        self._bar.set_description_str(stage.label.replace("–", "-"), refresh=False)  # for any terminal
        self._bar.set_postfix_str(", ".join(shown), refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
