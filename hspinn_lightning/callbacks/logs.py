"""Turning a logger's failure to write into one message."""

import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch import Trainer

from hspinn_lightning.errors import InputError

_WRITERS = (
    "tensorboard.",
    "torch.utils.tensorboard.",
    "lightning.fabric.loggers.",
    "lightning.pytorch.loggers.",
)


def _failed_write(error: BaseException | None) -> OSError | None:
    """The error of a logger's file that lies behind `error`. Lightning wraps it in a `ValueError`."""
    if not isinstance(error, OSError):
        return _failed_write(error.__cause__) if error else None
    frames = traceback.walk_tb(error.__traceback__)
    is_loggers = any(frame.f_globals.get("__name__", "").startswith(_WRITERS) for frame, _ in frames)
    return error if is_loggers else None


@contextmanager
def writing_logs(trainer: Trainer) -> Iterator[None]:
    """A write that a logger fails at in here is an `InputError`."""
    try:
        yield
    except (OSError, ValueError) as error:
        if not (cause := _failed_write(error)):
            raise
        place = cause.filename or getattr(trainer.logger, "log_dir", trainer.default_root_dir)
        raise InputError(
            f"{place}: the log cannot be written ({cause.strerror or cause}). What was saved before "
            "is intact. Make room, or choose another place with --trainer.default_root_dir."
        ) from None


@contextmanager
def quiet_writers() -> Iterator[None]:
    """TensorBoard writes in a thread, which prints a traceback before the run's next write fails too."""

    def report(failure: threading.ExceptHookArgs) -> None:
        if not _failed_write(failure.exc_value):
            usual(failure)

    usual, threading.excepthook = threading.excepthook, report
    try:
        yield
    finally:
        threading.excepthook = usual
