"""What users of Lightning expect of a LightningModule."""

import datetime
import logging
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger
from torch import nn

import hspinn_lightning as hs
from hspinn_lightning.cli.main import main
from hspinn_lightning.files.checkpoint import read_checkpoint

SMALL = {"network": {"width": 5, "depth": 1}, "gauss_newton": {"steps": 16}, "tolerance": 0}
X = np.linspace(0, 1, 5)


def problem(source=1):
    return hs.PDE(
        {"x": [0, 1]}, [f"-u_xx = {source}*exp(x)"], ["u = 0 on boundary"], sampling={"interior": 32}
    )


@pytest.fixture
def fit(train, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *more: main(
        ["fit", "--data=Burgers", "--model.network.width=4", "--model.adam.steps=2", *more]
    )


def test_a_trained_or_loaded_model_is_called_like_its_solution(train, capsys):
    with pytest.raises(hs.InputError, match="not trained"):
        hs.HSPINN()(x=X)
    run = train(problem(), weighting=hs.InverseShare(0.3), **SMALL)
    assert run.model(x=X)["u"].tolist() == hs.load(run.folder)(x=X)["u"].tolist()
    loaded = hs.HSPINN.load_from_checkpoint(run.last, map_location="cpu")
    assert loaded.settings == run.model.settings
    assert loaded(x=X)["u"].tolist() == hs.load(run.last)(x=X)["u"].tolist()
    assert run.trainer.test(loaded, problem(), verbose=False)[0]["converged"]
    Trainer(max_steps=1, default_root_dir=run.folder, accelerator="cpu").fit(loaded, problem())
    assert "starts afresh" in capsys.readouterr().out


def test_a_model_with_a_users_own_network_loads(train):
    def network():
        return nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))

    run = train(problem(), network=network(), lbfgs={"steps": 3})
    loaded = hs.HSPINN.load_from_checkpoint(run.folder, network=network())
    assert loaded(x=X)["u"].tolist() == run.model(x=X)["u"].tolist()


@pytest.mark.parametrize(("limits", "step"), [({}, 12), ({"min_steps": 14}, 14)])
def test_early_stopping_acts_at_each_check(train, limits, step):
    stopping = EarlyStopping("residual", min_delta=1e3, patience=2)
    run = train(problem(), {"callbacks": [stopping]} | limits, **SMALL)
    assert (run.summary["stopped_by"], run.trainer.global_step) == ("trainer", step)


def test_model_checkpoint_keeps_the_best_checks_and_saves_by_steps_and_by_time(train, tmp_path):
    top = ModelCheckpoint(tmp_path / "top", monitor="residual", save_top_k=3)
    timed = ModelCheckpoint(tmp_path / "timed", train_time_interval=datetime.timedelta(0), save_top_k=-1)
    fifth = ModelCheckpoint(tmp_path / "fifth", every_n_train_steps=5, save_top_k=-1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*ModelCheckpoint")
        run = train(problem(), {"callbacks": [top, timed, fifth]}, **SMALL)

    def steps(folder):
        return sorted(read_checkpoint(path)["global_step"] for path in (tmp_path / folder).iterdir())

    lowest = sorted(run.summary["history"], key=lambda check: check["residual"])[:3]
    assert steps("top") == sorted(check["step"] for check in lowest)
    assert (steps("timed"), steps("fifth")) == (list(range(1, 17)), [5, 10, 15])
    assert hs.load(top.best_model_path)(x=X)["u"].tolist() == run.model(x=X)["u"].tolist()


@pytest.mark.parametrize(
    "settings",
    [{"min_epochs": 1}, {"min_steps": 99}, {"max_epochs": 1}, {"max_epochs": None}, {"log_every_n_steps": 0}],
    ids=str,
)
def test_the_run_ends_as_usual_and_without_a_warning(train, settings):
    def guard(trainer, *_):
        assert trainer.global_step <= 16

    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*epochs")
        run = train(problem(), {"callbacks": [LambdaCallback(on_train_batch_end=guard)]} | settings, **SMALL)
    assert (run.summary["stopped_by"], run.trainer.global_step) == ("steps", 16)


def test_sigterm_ends_a_run_whatever_its_minimum(train):
    kill = LambdaCallback(on_train_batch_end=lambda *_: signal.raise_signal(signal.SIGTERM))
    run = train(problem(), {"callbacks": [kill], "min_epochs": 1, "min_steps": 9}, **SMALL)
    assert (run.summary["stopped_by"], run.trainer.global_step) == ("sigterm", 1)


class Remote(Logger):
    """Like W&B's, it names one folder for all runs."""

    name, version, experiment, save_dir = "project", "abc", "the experiment", "."

    def __init__(self):
        self.logged = []

    def log_metrics(self, metrics, step=None):
        self.logged.append(metrics)

    def log_hyperparams(self, *_):
        pass


@pytest.mark.parametrize("logger", [lambda: False, Remote], ids=["none", "remote"])
def test_every_run_has_a_folder_of_its_own(train, tmp_path, logger):
    runs = [train(problem(source), {"logger": logger()}, **SMALL) for source in (1, 2)]
    first, second = (hs.load(run.folder)(x=0.5)["u"] for run in runs)
    assert second == pytest.approx(2 * first, rel=1e-4)
    assert hs.load(tmp_path)(x=0.5)["u"] == second
    if logger is Remote:
        assert runs[1].trainer.logger.experiment == "the experiment"
        assert sum("residual/total" in each for each in runs[1].trainer.logger.logged) == 5


def test_a_csv_logger_is_flushed_at_each_check(train, tmp_path):
    logger, lines = CSVLogger(tmp_path), []

    def look(*_):
        lines.append(len(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))

    train(problem(), {"logger": logger, "callbacks": [LambdaCallback(on_train_batch_end=look)]}, **SMALL)
    assert lines[2] < lines[3] == lines[6] < lines[7]


def test_a_url_as_the_root_is_refused(fit, tmp_path, capsys):
    assert fit("--trainer.default_root_dir=memory://bucket/runs") == 2
    assert "'memory://bucket/runs' is a URL" in capsys.readouterr().err
    with pytest.raises(hs.InputError, match="is a URL"):
        Trainer(default_root_dir="memory://bucket", accelerator="cpu").fit(hs.HSPINN(), problem())
    assert not list(tmp_path.iterdir())


def test_barebones_works(fit, tmp_path):
    assert fit("--trainer.barebones=true") == 0
    assert (tmp_path / "lightning_logs/version_0/summary.json").exists()


def test_the_profilers_report_is_shown(fit, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    assert fit("--trainer.profiler=simple") == 0
    assert "Profiler Report" in caplog.text


def test_ctrl_c_during_set_up_gives_status_130(fit, monkeypatch):
    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(
        "hspinn_lightning.module.begin_run", lambda *_, **__: signal.raise_signal(signal.SIGINT)
    )
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        assert fit() == 130
    finally:
        signal.signal(signal.SIGINT, handler)  # Lightning leaves it ignored
