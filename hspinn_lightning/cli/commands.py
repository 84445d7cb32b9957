"""The commands that need a problem and a solver: fit, test and check."""

import logging
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins.environments import (
    LSFEnvironment,
    MPIEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from hspinn_lightning.callbacks.bar import StageBar
from hspinn_lightning.callbacks.folders import open_folder
from hspinn_lightning.callbacks.logs import quiet_writers, writing_logs
from hspinn_lightning.cli.allocator import keep_freed_memory
from hspinn_lightning.cli.main import COMMANDS, PROGRAM
from hspinn_lightning.cli.parser import Parser, anchor_tables
from hspinn_lightning.cli.stored import stored_config
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.checkpoint import locate
from hspinn_lightning.module import HSPINN
from hspinn_lightning.pdes.pde import PDE
from hspinn_lightning.pdes.sources import move_files

EXIT_STATUS = {"nan": 1, "interrupt": 130, "sigterm": 143}

_PDE = "hspinn_lightning.PDE"
_USAGE = {
    "fit": "(--config FILE | --data NAME | --ckpt_path CKPT)",
    "check": "(--config FILE | --data NAME) [--output check.png]",
    "test": "--ckpt_path CKPT",
}


def fit(arguments: list[str]) -> int:
    keep_freed_memory()
    cli = CommandLine("fit", arguments)
    tensorboard = cli.config.trainer.logger in (None, True) and not cli.trainer.barebones
    folder = open_folder(cli.trainer, cli.saved_config, tensorboard)
    try:
        with quiet_writers(), writing_logs(cli.trainer):  # Lightning itself opens and closes the logs
            cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=cli.config.ckpt_path, weights_only=True)
    except (InputError, MisconfigurationException) as error:
        if folder and not any(folder.glob("checkpoints/*.ckpt")):
            shutil.rmtree(folder, ignore_errors=True)
        raise InputError(str(error)) from None
    # A launcher kills the first process, still at its figures, if another ends with a failure.
    return EXIT_STATUS.get(str(cli.model.progress.stopped_by), 0) if cli.trainer.is_global_zero else 0


def test(arguments: list[str]) -> int:
    cli = CommandLine("test", arguments)
    cli.trainer.test(cli.model, datamodule=cli.datamodule, ckpt_path=cli.config.ckpt_path, weights_only=True)
    return 0


def check(arguments: list[str]) -> int:
    from hspinn_lightning.check import check

    cli = CommandLine("check", arguments)
    print(check(cli.datamodule, cli.model, Path(cli.config.output)))
    return 0


def own_network(config: str, checkpoint: str) -> nn.Module | None:
    """The user's module, if the config names one."""
    network = CommandLine("test", [f"--config={config}", f"--ckpt_path={checkpoint}"]).model.network
    return network if isinstance(network, nn.Module) else None


class CommandLine(LightningCLI):
    """Reads one command's arguments, and builds its problem, solver and trainer."""

    def __init__(self, command: str, arguments: list[str]) -> None:
        self.command = command
        _quieten()
        super().__init__(
            HSPINN,
            PDE,
            subclass_mode_data=True,
            seed_everything_default=0,
            trainer_defaults={"max_epochs": -1, "enable_model_summary": False},
            save_config_callback=None,
            parser_class=Parser,
            parser_kwargs={
                "prog": f"{PROGRAM} {command}",
                "usage": f"{PROGRAM} {command} {_USAGE[command]} [--SETTING VALUE ...]",
                "description": COMMANDS[command][1],
            },
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({"data": {"class_path": _PDE}})
        parser.add_argument("--ckpt_path", type=str | None, default=None)
        if self.command == "check":
            parser.add_argument("--output", type=str, default="check.png")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """The user's settings, over those of the checkpoint if one is named."""
        # --print_config would print as soon as one file is read, so it goes last.
        printing = [argument for argument in args if argument.startswith("--print_config")]
        settings = [argument for argument in args if argument not in printing]
        config = parser.parse_args(settings)
        has_problem = _states_problem(config.data)
        if config.ckpt_path:
            path = locate(config.ckpt_path, "last") if self.command == "fit" else locate(config.ckpt_path)
            with_weighting = self.command == "fit" and config.model.weighting is None
            stored = parser.parse_object(stored_config(path, not has_problem, with_weighting))
            config = parser.parse_args([*settings, f"--ckpt_path={path}", *printing], namespace=stored)
        elif printing:
            parser.parse_args([*settings, *printing])
        elif self.command == "test":
            raise InputError("test needs --ckpt_path: a checkpoint, or a run's folder.")
        elif not has_problem:
            raise InputError("No problem is given. Pass --config problem.yaml, or try --data Poisson.")
        if not 0 <= config.seed_everything < 2**32:
            raise InputError(f"seed_everything: '{config.seed_everything}' must be from 0 to {2**32 - 1}.")
        anchor_tables(config.data)
        self.config = config

    def saved_config(self, folder: Path) -> str:
        """The config of the run in `folder`, which outlives the run that it was resumed from."""
        config = self.config.clone()
        if self.trainer.checkpoint_callbacks:
            own = os.path.abspath(folder / "checkpoints" / "last.ckpt")
            move_files(config.data.get("init_args", {}), lambda path: own if path.endswith(".ckpt") else path)
        config.ckpt_path = None  # where to resume from is said each time
        return self.parser.dump(config, skip_unset=False)

    def instantiate_classes(self) -> None:
        try:
            self.config_init = self.parser.instantiate(self.config)
        except ValueError as error:
            # jsonargparse wraps what a constructor raises in a list of the types that it tried.
            cause: BaseException | None = error
            while cause and not isinstance(cause, InputError):
                cause = cause.__cause__
            if cause is None:
                raise
            raise cause from None
        self.datamodule, self.model = self.config_init.data, self.config_init.model
        self.trainer = self.instantiate_trainer()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        kwargs["accelerator"] = _accelerator(settings.accelerator, self.config.model.dtype)
        if self.command != "fit" or settings.logger in (None, True):
            kwargs["logger"] = False  # `fit` adds one once it has claimed a folder
        if self.command != "fit":
            kwargs |= {"devices": 1, "num_nodes": 1, "enable_progress_bar": False}
        elif settings.devices == "auto" and TorchElasticEnvironment.detect():
            local = int(os.environ["LOCAL_WORLD_SIZE"])
            kwargs |= {"devices": local, "num_nodes": int(os.environ["WORLD_SIZE"]) // local}
        elif settings.devices == "auto" and not _wants_several(settings):
            kwargs["devices"] = 1  # the default batch is too small to gain from more
        callbacks = settings.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        has_bar = settings.barebones or any(isinstance(callback, ProgressBar) for callback in callbacks)
        if kwargs.get("enable_progress_bar", settings.enable_progress_bar) is not False and not has_bar:
            kwargs["callbacks"] = [*callbacks, StageBar()]
        try:
            return super().instantiate_trainer(**kwargs)
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(f"trainer: {error}") from None


def _wants_several(settings: Any) -> bool:
    """Whether the trainer's settings or a launcher speak for more than one process."""
    launchers = SLURMEnvironment, LSFEnvironment, MPIEnvironment
    return settings.strategy != "auto" or settings.num_nodes > 1 or any(each.detect() for each in launchers)


def _states_problem(data: Any) -> bool:
    """Whether a `data` section is more than changes to a problem that is stated elsewhere."""
    arguments = data.get("init_args", {}) if data else {}
    return bool(data) and (data.class_path != _PDE or any(map(arguments.get, ("domain", "equations"))))


def _accelerator(asked: Any, dtype: str) -> Any:
    if dtype == "float64" and asked in ("auto", "gpu", "mps") and MPSAccelerator.is_available():
        if asked == "auto":
            return "cpu"
        raise InputError(
            f"trainer.accelerator: '{asked}' has no float64 on a Mac. Use cpu, or set model.dtype to float32."
        )
    return asked


def _quieten() -> None:
    """Leave out the libraries' tips and deprecations, which a user of a config cannot act on."""
    for name in "lightning.pytorch", "lightning.fabric":
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch.profilers").setLevel(logging.INFO)  # the report that was asked for
    os.environ.setdefault("JSONARGPARSE_DEPRECATION_WARNINGS", "off")
    warnings.filterwarnings("ignore", category=FutureWarning, module=r"(lightning|torch|jsonargparse)\b")
    warnings.filterwarnings("ignore", message=r"GPU available but not used")
