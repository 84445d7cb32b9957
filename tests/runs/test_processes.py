"""The command line in processes of its own: several ranks, signals and kills."""

import json
import os
import runpy
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.files.checkpoint import read_checkpoint

# The point condition has fewer points than there are ranks, and no count divides by both 2 and 3.
CONFIG = """
data:
  domain: {x: [0, 1], y: [0, 1]}
  unknowns: {q: 1}
  equations: [-laplace(u) = q*sin(x)]
  conditions:
    - u = y on x = 0
    - u_n + u = 1 on rest
    - u = 0.9 on x = 1, y = 1
  exact: {u: x}
  sampling: {method: residual, interior: 47, boundary: 14}
model:
  network: {width: 6, depth: 2}
  adam: {steps: 12}
  lbfgs: {steps: 6}
  gauss_newton: {steps: 4}
trainer:
  accelerator: cpu
  enable_progress_bar: false
  callbacks: [ranks.Witness]
"""
WITNESS = """
import os, torch
from lightning.pytorch import Callback

class Witness(Callback):
    def on_train_batch_end(self, trainer, model, *_):
        open(f"pid_{trainer.global_rank}_{os.getpid()}", "w").close()

    def on_train_end(self, trainer, model):
        torch.save(model.weights.data, f"weights_{trainer.world_size}_{trainer.global_rank}.pt")
"""


@pytest.fixture
def start(tmp_path, python):
    (tmp_path / "problem.yaml").write_text(CONFIG)
    (tmp_path / "ranks.py").write_text(WITNESS)
    return lambda *arguments: python("-m", "hspinn_lightning", "fit", "--config=problem.yaml", *arguments)


def pid_of_rank(folder, rank, process):
    while not (found := list(folder.glob(f"pid_{rank}_*"))):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.05)
    return int(found[0].name.split("_")[-1])


@pytest.mark.parametrize("interior", [47, 101], ids=["fewer rows than weights", "more rows"])
def test_any_number_of_processes_gives_one_answer(start, tmp_path, interior):
    runs = [tmp_path / "lightning_logs" / f"version_{n}" for n in range(3)]
    points = f"--data.sampling.interior={interior}"
    start(points).finish()
    if interior == 47:
        devices, other = 2, runs[1]
        start(points, "--trainer.devices=2").finish()
    else:  # begun on one, and resumed on three
        devices, other = 3, runs[2]
        start(points, "--trainer.max_steps=5").finish()
        assert start(points, "--trainer.devices=3", f"--ckpt_path={runs[1]}").finish().count("summary") == 1
    first, *others = (torch.load(tmp_path / f"weights_{devices}_{rank}.pt") for rank in range(devices))
    assert all(torch.equal(first, weights) for weights in others)
    grid = {"x": np.linspace(0, 1, 9), "y": np.linspace(0, 1, 9)[:, None]}
    np.testing.assert_allclose(hs.load(other)(**grid)["u"], hs.load(runs[0])(**grid)["u"], rtol=0, atol=1e-8)
    one, many = (json.loads((run / "summary.json").read_text())["errors"]["u"] for run in (runs[0], other))
    assert many == pytest.approx(one, abs=1e-8)


@pytest.mark.parametrize(
    ("number", "devices", "reason"), [(signal.SIGINT, 1, "interrupt"), (signal.SIGTERM, 2, "sigterm")]
)
def test_a_signal_to_any_rank_leaves_a_checkpoint_a_summary_and_the_command(
    start, tmp_path, number, devices, reason
):
    process = start("--model.adam.steps=1000000", f"--trainer.devices={devices}")
    os.kill(pid_of_rank(tmp_path, devices - 1, process), number)
    output, run = process.finish(128 + number), tmp_path / "lightning_logs" / "version_0"
    summary = json.loads((run / "summary.json").read_text())
    assert summary["stopped_by"] == reason
    assert read_checkpoint(run / "checkpoints" / "last.ckpt")["global_step"] == summary["steps"]["adam"] > 0
    assert "To resume: python -m hspinn_lightning fit --ckpt_path" in output
    assert "Traceback" not in output


def test_a_run_that_is_killed_resumes_to_the_same_weights(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "kill_and_resume.py"))
    assert len(script["kill_and_resume"](tmp_path, kills=2)) == 2


@pytest.mark.parametrize("devices", [1, 2])
def test_gpus_give_the_answer_of_the_cpu(start, tmp_path, devices):
    if torch.cuda.device_count() < devices:
        pytest.skip(f"needs {devices} GPU(s)")
    start().finish()
    start("--trainer.accelerator=cuda", f"--trainer.devices={devices}").finish()
    cpu, gpu = (hs.load(tmp_path / "lightning_logs" / f"version_{n}")(x=0.5, y=0.5)["u"] for n in (0, 1))
    assert gpu == pytest.approx(cpu, abs=1e-8)
