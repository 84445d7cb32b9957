"""The commands, and the folders that they leave."""

import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from hspinn_lightning.callbacks.folders import claim
from hspinn_lightning.cli.commands import CommandLine
from hspinn_lightning.cli.main import main
from hspinn_lightning.cli.settings import catalogue
from hspinn_lightning.cli.stored import stored_config
from hspinn_lightning.errors import InputError
from hspinn_lightning.files.checkpoint import read_checkpoint


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("command", [[], ["predict"]])
def test_help_does_not_wait_for_torch(command):
    done = python("-X", "importtime", "-m", "hspinn_lightning", *command, "--help")
    assert done.returncode == 0 and "--ckpt_path" in done.stdout
    assert "hspinn_lightning.cli.main" in done.stderr and "torch" not in done.stderr


def test_a_run_with_a_users_own_classes_is_quiet_and_complete(refusal, monkeypatch):
    Path("mine.py").write_text(
        "import torch, hspinn_lightning as hs\n"
        "class Decay(hs.PDE):\n"
        "    def __init__(self, rate: float = 1):\n"
        "        ':param rate: How fast.'\n"
        "        super().__init__({'t': [0, 1]}, [f'u_t = -{rate}*u'], ['u = 1 on t = 0'])\n"
        "class Net(torch.nn.Sequential):\n"
        "    def __init__(self, width: int):\n"
        "        super().__init__(torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1))\n"
    )
    Path("mine.yaml").write_text(
        "data: {class_path: mine.Decay, init_args: {rate: 2}}\n"
        "model: {network: {class_path: mine.Net, init_args: {width: 3}}, adam: {steps: 2}}\n"
    )
    done = python("-m", "hspinn_lightning", "fit", "--config", "mine.yaml")
    assert done.returncode == 0, done.stderr
    assert not any(word in done.stdout + done.stderr for word in ("Warning", "Tip", "GPU", "site-packages"))
    run = Path("lightning_logs/version_0")
    assert {"config.yaml", "summary.json", "best.ckpt", "last.ckpt"} <= {each.name for each in run.rglob("*")}
    assert read_checkpoint(run)["hspinn"]["problem"]["equations"] == ["u_t = -2.0*u"]

    predict = ["predict", "--ckpt_path", str(run), "--grid", "3"]
    assert "config.yaml" in refusal(*predict)
    monkeypatch.syspath_prepend(".")
    assert main([*predict, "--config", str(run / "config.yaml")]) == 0
    assert Path("solution.csv").read_text().splitlines()[2].startswith("0.5,")


def test_the_saved_config_states_the_run_again(run, config):
    again = CommandLine("fit", ["--config", str(run / "config.yaml")])
    assert again.datamodule.spec == CommandLine("fit", ["--config", str(config)]).datamodule.spec
    assert (again.config.seed_everything, again.config.model.adam.steps) == (5, 3)


def test_a_folder_alone_resumes_from_its_last_checkpoint_into_a_run_that_can_be_resumed(run):
    assert main(["fit", "--ckpt_path", str(run), "--model.adam.steps", "5"]) == 0
    before, after = (
        read_checkpoint(each / "checkpoints/last.ckpt") for each in (run, Path("lightning_logs/version_0"))
    )
    assert (before["global_step"], after["global_step"]) == (3, 5)
    assert all(before["hspinn"][key] == after["hspinn"][key] for key in ("problem", "sampling", "seed"))
    again = CommandLine("fit", ["--ckpt_path", str(run), "--config", "lightning_logs/version_0/config.yaml"])
    assert Path(again.config.ckpt_path) == run / "checkpoints" / "last.ckpt"
    assert again.datamodule.spec == before["hspinn"]["problem"]


def test_a_resumed_run_keeps_its_tables_when_the_earlier_run_is_deleted(run):
    shutil.copytree(run, "earlier")
    assert main(["fit", "--ckpt_path", "earlier", "--model.adam.steps", "4"]) == 0
    shutil.rmtree("earlier")
    again = CommandLine("fit", ["--config", "lightning_logs/version_0/config.yaml"])
    assert again.datamodule.spec["reference"]["u"] == [0.75, 2.5]


@pytest.mark.filterwarnings("error:Experiment logs directory")
@pytest.mark.parametrize("logger", [["false"], ["CSVLogger", "--trainer.logger.save_dir", "."]])
def test_a_run_has_its_folder_with_any_logger(config, logger):
    assert main(["fit", "--config", str(config), "--trainer.logger", *logger]) == 0
    names = {each.name for each in Path("lightning_logs/version_0").iterdir()}
    assert names >= {"config.yaml", "summary.json", "checkpoints"}
    assert not any(name.startswith("events") for name in names)


def test_test_reports_the_best_checkpoint_and_writes_nothing(run, capsys):
    assert main(["test", "--ckpt_path", str(run)]) == 0
    error = json.loads((run / "summary.json").read_text())["errors"]["u"]["rel_l2"]
    shown = re.search(r"rel_l2\W+(\S+)", capsys.readouterr().out)
    assert float(shown[1]) == pytest.approx(error, rel=1e-6)
    assert not list(Path().iterdir())


def test_check_draws_the_region_and_starts_no_run(config, capsys):
    assert main(["check", "--config", str(config), "--output", "plate.png"]) == 0
    assert "neumann_2" in capsys.readouterr().out
    assert [each.name for each in Path().iterdir()] == ["plate.png"]


def test_a_checkpoint_cannot_make_the_parser_import_or_open_anything(run, monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("trap.py").write_text("open('sprung', 'w')")
    Path("trap.yaml").write_text("class_path: trap.Trap")
    sections = ["model", "problem", "sampling", "seed", "model.class_path", "problem.class_path"]
    keys = [
        key.replace("data.", "problem.")
        for key in catalogue()
        if key.count(".") == 1 and "trainer" not in key
    ]
    checkpoint = read_checkpoint(run)
    monkeypatch.setattr("hspinn_lightning.cli.stored.read_checkpoint", lambda _: {"hspinn": stored})
    parser = CommandLine("fit", ["--data", "Poisson"]).parser
    for key in [*sections, *keys]:
        for trap in "trap.Trap", "trap.yaml", {"class_path": "trap.Trap"}, '{"class_path": "trap.Trap"}':
            section, _, name = key.partition(".")
            stored = checkpoint["hspinn"].copy()
            stored[section] = stored[section] | {name: trap} if name else trap
            with suppress(InputError):
                parser.parse_object(stored_config(run, with_problem=True, with_weighting=True))
            assert not Path("sprung").exists(), (key, trap)
    with suppress(InputError):
        parser.parse_args(["--model.network", "trap.yaml"])
    assert Path("sprung").exists()  # the user's own word does spring it


def test_runs_that_start_at_once_get_a_version_each():
    Path("logs/version_3").mkdir(parents=True)
    with ThreadPoolExecutor(8) as pool:
        folders = list(pool.map(claim, [Path("logs")] * 40))
    assert {each.name for each in folders} == {f"version_{number}" for number in range(4, 44)}


def test_what_cannot_start_says_why(refusal, run):
    Path("file").write_text("x,u\n")
    assert "invalid choice: 'train'" in refusal("train")
    assert "test needs --ckpt_path" in refusal("test")
    assert "file" in refusal("test", "--ckpt_path", "file")
    assert "cannot be written" in refusal("fit", "--data", "Poisson", "--trainer.default_root_dir", "file")
    assert "gradient_clip_val" in refusal("fit", "--data", "Poisson", "--trainer.gradient_clip_val", 1)
    assert "define" in refusal("fit", "--ckpt_path", run, "--data.define.k", 4)
    assert not list(Path().glob("lightning_logs/*"))
