"""No run takes a folder that holds another, and a log that cannot be written gives one message."""

import errno
import os
from pathlib import Path

import pytest
import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.summary.writer.record_writer import RecordWriter

import hspinn_lightning as hs
from hspinn_lightning.callbacks.processes import Watchdog
from hspinn_lightning.cli.main import main

SMALL = {"network": {"width": 3, "depth": 1}, "adam": {"steps": 1}, "estimate": False}
COMMAND = [
    "fit",
    "--data=Poisson",
    "--model.network.width=3",
    "--model.adam.steps=3",
    "--model.estimate=false",
]
COMMAND += ["--data.sampling.interior=16", "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]


def problem(source=1):
    return hs.PDE({"x": [0, 1]}, [f"-u_xx = {source}"], ["u = 0 on boundary"], sampling={"interior": 16})


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", [None, TensorBoardLogger, CSVLogger], ids=["slurm", "named", "named csv"])
def test_a_second_fit_leaves_the_first_untouched(train, tmp_path, kind):
    def fit(source):
        return train(problem(source), {"logger": kind(tmp_path, version="mine") if kind else True}, **SMALL)

    if not kind:  # `train` restores the environment
        names = {"NTASKS": 1, "JOB_NAME": "sweep", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
        os.environ.update({f"SLURM_{name}": str(value) for name, value in names.items()})
    first = fit(1).folder
    written = contents(first)
    assert first.name == ("mine" if kind else "version_7") and not list(first.glob(".*"))
    assert fit(2).folder != first and contents(first) == written


@pytest.mark.parametrize("logger", [True, False])
def test_a_trainer_that_is_used_again_takes_a_new_folder(train, logger):
    first = train(problem(), {"logger": logger}, **SMALL)
    written = contents(first.folder)
    first.trainer.fit(hs.HSPINN(**SMALL), problem(), ckpt_path=first.last)
    assert Path(first.trainer.log_dir, "summary.json").exists() and contents(first.folder) == written


def test_a_folder_is_taken_before_anything_is_saved_in_it(train, tmp_path):
    def settings(*callbacks):
        logger = TensorBoardLogger(tmp_path, version=3)
        return {"logger": logger, "enable_checkpointing": False, "callbacks": list(callbacks)}

    inner = []
    meanwhile = LambdaCallback(on_train_start=lambda *_: inner.append(train(problem(2), settings(), **SMALL)))
    outer = train(problem(), settings(meanwhile), **SMALL)
    assert (outer.folder.name, inner[0].folder.name) == ("version_3", "version_4")


def test_the_command_keeps_the_config_of_a_run_whose_version_is_named_again(train, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logger = "--trainer.logger={class_path: CSVLogger, init_args: {save_dir: ., name: runs, version: mine}}"
    assert main([*COMMAND, logger]) == 0
    written = contents("runs/mine")
    assert main([*COMMAND, logger, "--model.adam.lr=0.5"]) == 0
    assert contents("runs/mine") == written and "lr: 0.5" in Path("runs/version_0/config.yaml").read_text()


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("hook", [None, "on_train_batch_end"])
def test_a_log_that_cannot_be_written_gives_one_message(train, tmp_path, monkeypatch, capsys, hook):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill(*_):
        monkeypatch.setattr(RecordWriter, "write", full)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hs.HSPINN, hook, fill) if hook else fill()
    assert main(COMMAND) == 2
    [message] = capsys.readouterr().err.splitlines()
    assert "the log cannot be written (No space left on device)" in message
    assert bool(list(tmp_path.rglob("summary.json"))) == bool(hook)


def test_the_watchdog_asks_for_no_libuv_which_windows_lacks(monkeypatch):
    asked = []
    monkeypatch.setattr(dist, "TCPStore", lambda *_, use_libuv=True: asked.append(use_libuv))
    monkeypatch.setattr(Trainer, "global_rank", 1)
    monkeypatch.setattr(os, "environ", os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1"})
    watchdog = Watchdog()
    watchdog.teardown()  # so that its thread ends at once
    watchdog.setup(Trainer(accelerator="cpu", logger=False), None, "fit")
    assert asked == [False]
