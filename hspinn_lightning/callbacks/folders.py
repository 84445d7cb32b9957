"""The folder of a run."""

import itertools
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.loggers.logger import DummyLogger

from hspinn_lightning.errors import InputError

IN_USE = ".running"
"""The file that marks a folder as taken until its run has ended."""


def claim(parent: Path) -> Path:
    """A new `version_N` in `parent`. Making it is the claim: of runs that start at once, one succeeds."""
    parent.mkdir(parents=True, exist_ok=True)
    taken = [
        int(found[1]) for path in parent.iterdir() if (found := re.fullmatch(r"version_(\d+)", path.name))
    ]
    numbers = itertools.count(max(taken, default=-1) + 1)
    while True:
        folder = parent / f"version_{next(numbers)}"
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            continue


def require_local(path: Any) -> None:
    if "://" in str(path):
        raise InputError(
            f"'{path}' is a URL, and a run is written only to a folder, where a file can be replaced whole. "
            "Set trainer.default_root_dir to a local or mounted folder, and copy the run afterwards."
        )


class RunFolder(DummyLogger):
    """Logs nothing. Lightning takes a run's folder from its first logger, so this one goes first.

    `trainer.logger.experiment` and the like still reach the logger that was first before.
    """

    def __init__(self, folder: Path, displaced: Logger | None) -> None:
        super().__init__()
        self.folder, self.displaced = folder, displaced

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    @property
    def experiment(self) -> Any:
        return getattr(self.displaced, "experiment", self._experiment)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("displaced"), name)


def move_to(trainer: Trainer, folder: Path) -> None:
    """Make `folder` the trainer's `log_dir`."""
    trainer.loggers = [RunFolder(folder, trainer.logger), *trainer.loggers]


def _unwritable(error: OSError, folder: Path) -> InputError:
    return InputError(
        f"{error.filename or folder}: the run cannot be written there ({error.strerror}). "
        "Choose another place with --trainer.default_root_dir."
    )


def _holds_run(folder: Path) -> bool:
    return any(any(folder.glob(each)) for each in (IN_USE, "summary.json", "checkpoints/*.ckpt"))


def _renew(logger: TensorBoardLogger | CSVLogger) -> None:
    """Let the logger choose the next free `version_N`. Lightning has no public way."""
    logger._version = logger._experiment = None


def leave_taken_folder(trainer: Trainer) -> None:
    """Turn away from a folder that holds a run, before a logger opens it: `CSVLogger` would empty its file.

    A trainer may be used twice, a logger may name its version, and under SLURM that is the job's number.
    """
    while isinstance(first := trainer.logger, RunFolder) and _holds_run(first.folder):
        trainer.loggers = trainer.loggers[1:]
    if isinstance(first, TensorBoardLogger | CSVLogger) and _holds_run(Path(first.log_dir)):
        _renew(first)


def _take(folder: Path) -> bool:
    """Of runs that try at once, one succeeds."""
    if _holds_run(folder):
        return False
    folder.mkdir(parents=True, exist_ok=True)
    try:
        (folder / IN_USE).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def ensure_folder(trainer: Trainer) -> None:
    """Give the run a folder of its own: its logger's, if that has one."""
    logger, folder = trainer.logger, Path(trainer.default_root_dir, "lightning_logs")
    try:
        if isinstance(logger, TensorBoardLogger | CSVLogger):
            while trainer.is_global_zero and not _take(Path(logger.log_dir)):
                logger.finalize("failed")
                _renew(logger)
        elif not isinstance(logger, RunFolder):
            move_to(trainer, trainer.strategy.broadcast(claim(folder) if trainer.is_global_zero else folder))
    except OSError as error:
        raise _unwritable(error, folder) from None


def release_folder(trainer: Trainer) -> None:
    """From here on its checkpoints and summary show that it is taken. If the run left none, it is free."""
    if trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger | CSVLogger):
        with suppress(OSError):
            Path(trainer.logger.log_dir, IN_USE).unlink()


def open_folder(trainer: Trainer, config_for: Callable[[Path], str], tensorboard: bool) -> Path | None:
    """Give the trainer a folder that holds its config. Returns the folder if this process claimed it."""
    require_local(trainer.default_root_dir)
    own = trainer.logger if isinstance(trainer.logger, TensorBoardLogger | CSVLogger) else None
    # Only the first process writes; Lightning tells the others where.
    folder = Path(trainer.default_root_dir, "lightning_logs", "elsewhere")
    if trainer.is_global_zero:
        try:
            if own:
                require_local(own.save_dir)
                leave_taken_folder(trainer)
                _ = own.experiment  # makes the folder, and would warn of a config that is there already
            folder = Path(own.log_dir) if own else claim(folder.parent)
            (folder / "config.yaml").write_text(config_for(folder), encoding="utf-8")
        except OSError as error:
            raise _unwritable(error, folder) from None
    if tensorboard:
        version = folder.name
        trainer.logger = TensorBoardLogger(trainer.default_root_dir, version=version, default_hp_metric=False)
    elif not own:
        move_to(trainer, folder)
    return folder if trainer.is_global_zero and not own else None
