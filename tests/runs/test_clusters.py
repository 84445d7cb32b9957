"""SLURM, notebooks, unlike ranks and large batches, on CPU processes of this machine."""

import json
import os
import shutil
import signal
import socket

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import LambdaCallback

import hspinn_lightning as hs
from hspinn_lightning.cli.commands import CommandLine
from hspinn_lightning.loss import collocation, terms
from hspinn_lightning.optim.team import Team
from hspinn_lightning.stages import gauss_newton_stage

SMALL = ["--data=Poisson", "--data.sampling.interior=64", "--model.network.width=6", "--model.tolerance=0"]
SMALL += ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
HELPERS = """
import os, signal, time, torch
from lightning.pytorch import Callback
from hspinn_lightning.callbacks import ending
from hspinn_lightning.loss import collocation

ending.write_figures = lambda *_: None

class Requeue(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            signal.raise_signal(signal.SIGUSR1)

class Stuck(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_rank == 0:
            signal.raise_signal(signal.SIGKILL)
        time.sleep(600)  # as in one of NCCL's collectives

class Witness(Callback):
    def on_train_end(self, trainer, model):
        torch.save(model.weights.data, f"weights_{trainer.global_rank}.pt")
"""
NOTEBOOK = """
import lightning, helpers, hspinn_lightning as hs
helpers.collocation.WHOLE, helpers.collocation.BLOCK = 20, 16
pde, found = hs.Poisson(sampling={"interior": 150, "method": "residual"}), []
for devices, strategy in (2, "ddp_notebook"), (1, "auto"):
    model = hs.HSPINN(network={"width": 5}, adam={"steps": 3}, lbfgs={"steps": 3}, gauss_newton={"steps": 3})
    trainer = lightning.Trainer(accelerator="cpu", devices=devices, strategy=strategy)
    trainer.fit(model, pde)
    found.append(model(x=0.3, y=0.4)["u"])
    assert found[-1] == hs.load(trainer.log_dir)(x=0.3, y=0.4)["u"]
    assert model.progress.stopped_by == "steps"
assert abs(found[0] - found[1]) < 1e-8, found
"""


@pytest.fixture
def start(tmp_path, python):
    (tmp_path / "helpers.py").write_text(HELPERS)
    return python


def slurm(tasks, rank=0, job="4711"):
    names = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "PROCID": rank, "LOCALID": rank, "NODEID": 0}
    return {f"SLURM_{name}": str(value) for name, value in (names | {"JOB_ID": job, "JOB_NAME": "x"}).items()}


def srun(start, *arguments, second=None, **variables):
    """Two tasks of one job. Returns the first one's output."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        variables["MASTER_PORT"] = str(free.getsockname()[1])
    command = ["-m", "hspinn_lightning", "fit", *SMALL, "--trainer.devices=2", *arguments]
    tasks = [
        start(*command, **slurm(2, rank) | variables | own) for rank, own in enumerate([{}, second or {}])
    ]
    return [task.finish() for task in tasks][0]


def test_a_job_is_saved_and_requeued_at_its_signal_and_then_goes_on(start, tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "$@" >> requeued\n')
    (tmp_path / "scontrol").chmod(0o755)
    job = ["--model.adam.steps=9", "--trainer.callbacks=helpers.Requeue"]
    output = srun(start, *job, PATH=str(tmp_path))
    first_line = next(line for line in output.splitlines() if not line.startswith("[Gloo]"))  # torch 2.9's
    assert first_line.startswith("Training on 2 x cpu (1 thread).") and "requeued" in output
    assert (tmp_path / "requeued").read_text() == "requeue 4711\n"
    start("-m", "hspinn_lightning", "fit", *SMALL, *job, **slurm(1), PATH=str(tmp_path)).finish()
    first, second = (json.loads(path.read_text()) for path in sorted(tmp_path.rglob("summary.json")))
    assert (first["stopped_by"], first["steps"]["adam"], first["devices"]) == (
        "requeue",
        4,
        "2 x cpu (1 thread)",
    )
    assert (second["stopped_by"], second["history"][0]) == ("steps", first["history"][0])
    assert not list(tmp_path.glob("*.ckpt"))


def test_no_other_job_or_run_resumes_what_a_job_left(train, tmp_path, monkeypatch):
    def steps_taken(job, signal_at=None, interior=16):
        def watch(trainer, *_):
            taken.append(trainer.global_step)
            if trainer.global_step == signal_at:
                signal.raise_signal(signal.SIGUSR1)

        taken, pde = [], hs.Burgers(sampling={"interior": interior})
        os.environ.update(slurm(1, job=job))  # `train` restores the environment
        train(
            pde,
            {"callbacks": [LambdaCallback(on_train_batch_end=watch)]},
            adam={"steps": 3},
            network={"width": 3},
        )
        return taken

    monkeypatch.setattr("hspinn_lightning.callbacks.slurm.requeue", lambda: None)
    assert steps_taken("1", signal_at=1) == [1]
    shutil.copy(next(tmp_path.glob("job_1_*.ckpt")), tmp_path / "hpc_ckpt_1.ckpt")
    assert steps_taken("2") == steps_taken("1", interior=17) == [1, 2, 3]
    assert steps_taken("1") == [2, 3]


def test_ranks_on_unlike_hardware_keep_the_same_weights(start, tmp_path):
    steps = ["--model.adam.steps=20", "--model.lbfgs.steps=60", "--model.gauss_newton.steps=4"]
    older = {"MKL_CBWR": "COMPATIBLE", "ATEN_CPU_CAPABILITY": "default"}
    srun(start, *steps, "--trainer.callbacks=helpers.Witness", second=older)
    assert torch.equal(*(torch.load(tmp_path / f"weights_{rank}.pt") for rank in (0, 1)))


def test_a_rank_that_is_stuck_exits_when_the_first_has_died(start):
    process = start(
        "-m", "hspinn_lightning", "fit", *SMALL, "--trainer.devices=2", "--trainer.callbacks=helpers.Stuck"
    )
    assert "The first process has gone" in process.finish(-signal.SIGKILL)


def test_a_notebook_gets_the_run_back_from_processes_that_drew_their_own_blocks(start):
    start("-c", NOTEBOOK).finish()


def test_one_device_is_taken_unless_more_are_asked_for_or_launched(monkeypatch):
    def count(*more):
        return CommandLine("fit", [*SMALL, *more]).trainer.num_devices

    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(CPUAccelerator, "auto_device_count", staticmethod(lambda: 4))
    assert (count(), count("--trainer.devices=3"), count("--trainer.strategy=ddp")) == (1, 3, 4)
    os.environ.update(slurm(4))
    assert count() == 4


def test_a_rank_draws_only_its_share_of_a_large_batch(monkeypatch):
    pde, count, drawn = hs.Poisson(), 40_000, []
    formulation, points = hs.HSPINN().build(pde.problem), terms.Group.points
    counts = [count] + [8] * (len(formulation.groups) - 1)

    def share(team):
        batch = collocation.draw_points(formulation, pde.sampler.draw(5), "sobol", counts, None, 1, team)
        return batch[0]["x"][team.share(count)]

    whole = share(Team())
    assert len(np.unique(whole)) > 0.999 * count and whole.mean() == pytest.approx(0.5, abs=1e-3)
    assert np.array_equal(np.concatenate([share(Team(rank, 3)) for rank in range(3)]), whole)
    monkeypatch.setattr(
        terms.Group, "points", lambda self, n, *rest: drawn.append(n) or points(self, n, *rest)
    )
    share(Team(1, 4))
    assert count / 4 <= sum(drawn) < count / 4 + 100


def test_more_points_leave_no_fewer_steps_of_the_budget(train, monkeypatch):
    monkeypatch.setattr(gauss_newton_stage, "BUDGET", 4e9)
    usual, many = (
        train(hs.Burgers(sampling={"interior": points}), network={"width": 8}, tolerance=0).summary
        for points in (None, 6000)
    )
    assert usual["stopped_by"] == many["stopped_by"] == "budget"
    assert many["steps"]["gauss_newton"] >= usual["steps"]["gauss_newton"] > 2
