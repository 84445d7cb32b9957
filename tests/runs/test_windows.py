"""What Windows does differently, mocked."""

import itertools
import os
import sys

import pytest
from lightning.pytorch.callbacks import LambdaCallback

import hspinn_lightning as hs
from hspinn_lightning.callbacks import checkpoints, message
from hspinn_lightning.files import checkpoint

SMALL = {"network": {"width": 3}, "adam": {"steps": 4}}


@pytest.fixture
def hold(monkeypatch):
    """From now on a file is held open whenever `is_held()`."""

    def hold(is_held):
        def guarded(*paths):
            if is_held():
                raise PermissionError(13, "Access is denied")
            replace(*paths)

        monkeypatch.setattr(os, "replace", guarded)

    replace = os.replace
    monkeypatch.setattr(checkpoint, "PAUSES", (0, 0, 0))
    monkeypatch.setattr(checkpoints, "SECONDS", 0)
    return hold


def test_a_file_that_is_held_for_a_moment_is_tried_again(train, hold):
    hold(itertools.cycle([True, True, False]).__next__)
    run = train(hs.Burgers(sampling={"interior": 16}), **SMALL)
    assert checkpoint.read_checkpoint(run.last)["global_step"] == 4


def test_a_file_that_is_held_for_long_costs_only_the_saves_in_between(train, hold):
    held = LambdaCallback(on_train_batch_start=lambda trainer, *_: hold(lambda: trainer.global_step < 3))
    run = train(hs.Burgers(sampling={"interior": 16}), {"callbacks": [held]}, **SMALL)
    assert checkpoint.read_checkpoint(run.last)["global_step"] == 4
    hold(lambda: True)
    with pytest.raises(hs.InputError, match="last.ckpt: cannot be replaced"):
        train(hs.Burgers(), **SMALL)


def test_a_printed_command_is_quoted_for_the_shell(monkeypatch):
    paths = r"C:\runs\last.ckpt", r"C:\R&D runs\last.ckpt"
    monkeypatch.setattr(sys, "platform", "win32")
    assert list(map(message.quoted, paths)) == [paths[0], f'"{paths[1]}"']
    monkeypatch.setattr(sys, "platform", "linux")
    assert message.quoted("my runs") == "'my runs'"
