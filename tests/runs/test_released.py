"""What the first release stored. Never make these files again: they stand for what users have saved."""

from pathlib import Path

import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.cli.main import main

HERE = Path(__file__).parent

# The step to go on to, and the release's values of u at two points: as stored, and after it went on itself.
RUNS = {
    "holes": (10, [0.5107643681676386, 0.742817608483784], [0.586221848415938, 0.7906179443187229]),
    "inverse": (16, [0.059628824890614815, 0.09657371930716421], [0.0869885744441357, 0.1638776218741229]),
    "default": (10, [0.04872501955500694, 0.21032553556065373], [0.04872563539434155, 0.2103278828017692]),
}


def values(path):
    solution = hs.load(path)
    return solution(**dict(zip(solution.problem.inputs, ([0.1, 0.8], 0.7), strict=True)))["u"]


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_opens_and_goes_on_as_in_the_release(train, name):
    path, (step, stored, resumed) = HERE / f"format_1_{name}.ckpt", RUNS[name]
    assert values(path) == pytest.approx(stored, abs=1e-12)
    saved = torch.load(path, weights_only=True)["hspinn"]
    settings = saved["model"] | {"weighting": (saved["model"]["weighting"] or {}).get("class_path")}
    if name == "holes":  # it had finished
        settings["gauss_newton"] = {"steps": step}
    run = train(hs.PDE(**saved["problem"], sampling=saved["sampling"]), {"max_steps": step}, path, **settings)
    assert values(run.last) == pytest.approx(resumed, abs=1e-8)


def test_a_saved_config_repeats_its_run(train, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = "--model.gauss_newton.steps=6"
    assert main(["fit", f"--config={HERE / 'format_1_default_config.yaml'}", steps]) == 0
    last = tmp_path / "default/lightning_logs/version_0/checkpoints/last.ckpt"
    assert values(last) == pytest.approx(RUNS["default"][1], abs=1e-8)


def test_a_damaged_checkpoint_of_format_1_is_refused(tmp_path):
    checkpoint = torch.load(HERE / "format_1.ckpt", weights_only=True)
    checkpoint["hspinn"]["progress"] = {}
    torch.save(checkpoint, tmp_path / "damaged.ckpt")
    with pytest.raises(hs.InputError, match="is damaged"):
        hs.load(tmp_path / "damaged.ckpt")
