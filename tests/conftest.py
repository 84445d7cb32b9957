import json
import logging
import os
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from lightning.pytorch import Trainer

import hspinn_lightning as hs
from hspinn_lightning.estimate import probes, residuals, true_errors
from hspinn_lightning.run import workspace


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Fit in this process, with no figures, no estimate and fewer points. Returns what the run left."""
    monkeypatch.setattr("hspinn_lightning.callbacks.ending.write_figures", lambda *_: None)
    monkeypatch.setattr(true_errors, "POINTS", 1024)
    monkeypatch.setattr(residuals, "POINTS", 2048)
    monkeypatch.setattr(probes, "POINTS", 2048)
    monkeypatch.setattr(workspace, "HELD_OUT", 1024)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)

    def train(pde, trainer=None, resume=None, **settings):
        model = hs.HSPINN(**{"estimate": "accuracy" in settings} | settings)
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "max_epochs": -1}
        trainer = Trainer(default_root_dir=tmp_path, **{"accelerator": "cpu"} | quiet | (trainer or {}))
        trainer.fit(model, pde, ckpt_path=resume)
        folder = Path(trainer.log_dir)
        summary = json.loads((folder / "summary.json").read_text())
        last = folder / "checkpoints" / "last.ckpt"
        return SimpleNamespace(model=model, trainer=trainer, folder=folder, summary=summary, last=last)

    with mock.patch.dict(os.environ, {"PL_GLOBAL_SEED": "0"}):
        yield train


@pytest.fixture
def solve(train):
    """Like `train`, without the estimate. The result also has the `solution`, and its worst `error`."""

    def solve(pde, trainer=None, resume=None, **settings):
        run = train(pde, trainer, resume, **{"estimate": False} | settings)
        errors = np.array([each["rel_l2"] for each in run.summary["errors"].values()], dtype=float)
        run.error = errors.max() if len(errors) else None
        run.solution = hs.Solution(run.model.run.best)
        return run

    return solve
