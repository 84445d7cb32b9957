import errno
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

import hspinn_lightning as hs
from hspinn_lightning.cli.commands import CommandLine
from hspinn_lightning.files.checkpoint import read_checkpoint
from hspinn_lightning.stages import gauss_newton_stage

STAGES = {
    "adam": {"steps": 12},
    "lbfgs": {"steps": 6, "refresh": 4, "history": 3},
    "gauss_newton": {"steps": 5},
}
SMALL = {"network": {"width": 5, "depth": 2}, **STAGES}


def problem(**changes):
    keys = {"define": {"k": 0.1}, "sampling": {"method": "residual", "interior": 60}} | changes
    return hs.PDE(
        {"x": [0, 1], "t": [0, 1]},
        ["u_t = k*u_xx"],
        ["u = 1 on x = 0", "u_n = 0 on x = 1", "u = 0 on t = 0"],
        **keys,
    )


def state(run):
    stored = run.model.progress
    return (
        run.model.weights.tolist(),
        stored.best["x"].tolist(),
        stored.weights.tolist(),
        run.trainer.global_step,
    )


@pytest.mark.parametrize("rule", ["GradientNorm", "SelfAdaptive"])
def test_stopping_inside_each_stage_and_at_each_switch_changes_no_bit(train, rule):
    last = None
    for step in 5, 12, 14, 16, 18, 20, -1:
        run = train(problem(), {"max_steps": step}, resume=last, weighting=rule, **SMALL)
        assert run.summary["stopped_by"] == ("steps" if step < 0 else "max_steps")
        last = run.last
    assert state(run) == state(train(problem(), weighting=rule, **SMALL))


def test_a_run_resumes_across_a_widening(train, monkeypatch):
    monkeypatch.setattr(gauss_newton_stage, "SIZES", (40, 70))
    monkeypatch.setattr(gauss_newton_stage, "WINDOW", 1)
    monkeypatch.setattr(gauss_newton_stage, "GAIN_TO_STAY", 1e9)
    settings = {"network": {"depth": 1}, "gauss_newton": {"steps": 12}}
    early = train(problem(), {"max_steps": 6}, **settings)
    late = train(problem(), {"max_steps": 9}, resume=early.last, **settings)
    assert len(early.model.weights) < len(late.model.weights)
    assert state(train(problem(), resume=late.last, **settings)) == state(train(problem(), **settings))


def test_a_run_resumes_while_it_marches_after_a_restart(train, monkeypatch):
    monkeypatch.setattr(gauss_newton_stage, "WINDOW", 1)
    monkeypatch.setattr(gauss_newton_stage, "RESTART_ABOVE", 0)
    monkeypatch.setattr(gauss_newton_stage, "GAIN_TO_GO_ON", 1e9)
    settings = {"network": SMALL["network"]}
    early = train(problem(), {"max_steps": 10}, **settings)
    assert early.model.run.stage.restarts == 1
    assert early.model.run.stage.marching > 0
    resumed = train(problem(), {"max_steps": 14}, resume=early.last, **settings)
    assert state(resumed) == state(train(problem(), {"max_steps": 14}, **settings))


def test_a_finished_run_takes_more_steps_and_a_later_stage(train):
    first = train(problem(), network=SMALL["network"], adam={"steps": 4})
    again = train(problem(), resume=first.last)
    assert again.model.weights.tolist() == first.model.weights.tolist()
    assert (again.folder / "checkpoints" / "best.ckpt").exists()
    more = train(problem(), resume=again.last, adam={"steps": 6}, gauss_newton={"steps": 3})
    assert more.summary["steps"] == {"adam": 6, "lbfgs": 0, "gauss_newton": 3, "patches": 0, "members": 0}
    assert more.model.progress.lowest < first.model.progress.lowest


@pytest.mark.parametrize("aim", [{}, {"tolerance": 1e-8}, {"accuracy": 1e-6}], ids=str)
def test_a_checkpoint_remembers_whether_the_user_named_an_aim(train, aim):
    last = train(problem(), {"max_steps": 1}, **SMALL | aim).last
    loaded, resumed = hs.HSPINN.load_from_checkpoint(last), train(problem(), {"max_steps": 2}, last, **SMALL)
    command = CommandLine("fit", [f"--ckpt_path={last}"])
    for each in loaded, loaded.run, resumed.model.run, command.model:
        assert (each.settings["tolerance"], each.settings["is_patient"]) == (1e-8, bool(aim))


def test_max_time_counts_anew_after_resuming(train, capsys):
    first = train(problem(), {"max_time": {"milliseconds": 1}}, **SMALL)
    assert first.summary["stopped_by"] == "max_time"
    assert f"--ckpt_path {first.last}" in capsys.readouterr().out
    assert "Timer" not in read_checkpoint(first.last)["callbacks"]


def test_another_problem_or_network_is_refused_by_name(train):
    last = train(problem(), {"max_steps": 1}, **SMALL).last
    with pytest.raises(hs.InputError, match="data.define.k is 0.1 there and 0.2 here"):
        train(problem(define={"k": 0.2}), resume=last, **SMALL)
    with pytest.raises(hs.InputError, match="model.network.width is 5 there and 6 here"):
        train(problem(), resume=last, network={"width": 6})
    with pytest.raises(hs.InputError, match="model.constraints"):
        train(problem(), resume=last, constraints="soft")


def test_damaged_foreign_and_newer_checkpoints_are_refused(train, tmp_path):
    last = train(problem(), {"max_steps": 1}, **SMALL).last
    (tmp_path / "cut.ckpt").write_bytes(last.read_bytes()[:2000])
    torch.save({"state_dict": {}}, tmp_path / "foreign.ckpt")
    torch.save({"hspinn": {"format": 99}}, tmp_path / "newer.ckpt")
    for name, words in {"cut": "cut short", "foreign": "no checkpoint of", "newer": "format 99"}.items():
        with pytest.raises(hs.InputError, match=words):
            hs.load(tmp_path / f"{name}.ckpt")


def test_a_full_disk_spoils_no_checkpoint(train, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    fill = LambdaCallback(on_train_batch_end=lambda *_: monkeypatch.setattr(os, "fsync", full))
    with pytest.raises(hs.InputError, match="last.ckpt: cannot be written"):
        train(problem(), {"callbacks": [fill], "max_steps": 2}, **SMALL)
    (folder,) = tmp_path.rglob("checkpoints")
    assert sorted(path.name for path in folder.iterdir()) == ["best.ckpt", "last.ckpt"]
    assert read_checkpoint(folder / "last.ckpt")["global_step"] == 0


def test_a_nan_stops_the_run_names_the_term_and_keeps_a_good_checkpoint(train, capsys):
    pde = hs.PDE({"t": [0, 1]}, [{"decay": "u_t = -30 - sqrt(u)"}], ["u = 1 on t = 0"])
    run = train(pde, network={"width": 4}, adam={"steps": 200, "lr": 0.05})
    assert (run.summary["stopped_by"], run.summary["converged"]) == ("nan", False)
    assert "Not finite: decay." in capsys.readouterr().out
    assert np.isfinite(hs.load(run.last).evaluate("sqrt(u)", t=np.linspace(0, 1, 9))).all()


def test_a_users_own_checkpoint_callback_is_kept(train, tmp_path):
    own = ModelCheckpoint(tmp_path / "mine", save_last=True)
    train(problem(), {"callbacks": [own], "max_steps": 2}, **SMALL)
    assert read_checkpoint(tmp_path / "mine" / "last.ckpt")["global_step"] == 2


def test_a_checkpoint_of_format_1_still_opens_and_resumes(train):
    """Made by `fit --config format_1.yaml`. Never make it again: it stands for what users have saved."""
    path = Path(__file__).with_name("format_1.ckpt")
    solution, stored = hs.load(path), torch.load(path, weights_only=True)["hspinn"]
    assert solution(x=[0.1, 0.8], y=0.3)["u"] == pytest.approx([0.7789950419778, 0.1735206051748], abs=1e-11)
    assert solution.unknowns == pytest.approx({"q": 1.1191210841481}, abs=1e-11)
    run = train(
        hs.PDE(**stored["problem"], sampling=stored["sampling"]), resume=path, gauss_newton={"steps": 6}
    )
    assert run.summary["steps"] == {"adam": 3, "lbfgs": 3, "gauss_newton": 6, "patches": 0, "members": 0}
