"""From options and configs to a problem and a solver."""

import shlex
from pathlib import Path

import pytest
import torch

from hspinn_lightning import Burgers
from hspinn_lightning.cli import commands
from hspinn_lightning.cli.commands import CommandLine
from hspinn_lightning.cli.main import main
from hspinn_lightning.cli.settings import catalogue
from hspinn_lightning.files.configs import load_yaml

LINE = "data: {domain: {x: [0, 1]}, equations: [u_x = 1], %s}"


def parse(*arguments, command="fit"):
    return CommandLine(command, list(map(str, arguments)))


def saved(text, name="more.yaml"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def test_an_option_changes_one_entry_and_a_later_config_the_whole_map(config):
    def define(*more):
        scope = parse("--config", config, *more).datamodule.problem.scope
        return {name: scope.values[name] for name in ("k", "q", "w") if name in scope.values}

    assert define("--data.define.k", "2^3", "--data.define.w", "-1") == {"k": 8, "q": 1, "w": -1}
    assert define("--data.define.w=1", "--config", saved("data: {define: {k: 5, q: 6}}")) == {"k": 5, "q": 6}


def test_classes_by_short_name_and_a_second_config_for_the_solver():
    first = "data: {class_path: Burgers, init_args: {nu: 1e-3}}\nmodel: {adam: {steps: 1e3, lr: 2e-3}}"
    second = "model: {constraints: soft, weighting: GradientNorm, lbfgs: null, adam: {lr: 5e-4}}"
    cli = parse("--config", saved(first, "first.yaml"), "--config", saved(second), "--data.alpha", 2)
    assert cli.datamodule.spec == Burgers(nu=0.001, alpha=2).spec
    model = cli.model.settings
    assert (model["constraints"], model["adam"]) == ("soft", {"steps": 1000, "lr": 0.0005})
    assert model["weighting"]["class_path"] == "GradientNorm"


def test_a_users_network_replaces_the_one_of_an_earlier_config(config):
    own = "model: {network: {class_path: torch.nn.Linear, init_args: {in_features: 3, out_features: 1}}}"
    cli = parse("--config", config, "--config", saved(own), "--model.network.bias", "false")
    assert [each.shape for each in cli.model.network.parameters()] == [(1, 3)]


def test_the_printed_config_explains_itself_and_reads_back_from_anywhere(config, capsys, monkeypatch):
    monkeypatch.chdir(config.parent)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--print_config", "--config", config.name, "--data.define.NO", "1e-3"])
    monkeypatch.undo()
    text = capsys.readouterr().out
    assert "# The names of the unknown functions." in text
    assert load_yaml(text)["model"]["network"]["width"] == 4
    expected = parse("--config", config, "--data.define.NO", "1e-3")
    assert parse("--config", saved(text)).datamodule.spec == expected.datamodule.spec


def test_help_explains_every_setting(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help"])
    text = capsys.readouterr().out
    assert [key for key, setting in catalogue().items() if not setting.help or f"--{key}" not in text] == []


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("", "No problem is given"),
        ("problem.yaml", "A config goes after --config"),
        ("--config absent.yaml", "there is no file"),
        ("--data Poisson --model.adam 100", "model.adam: '100' does not fit: a map is needed"),
        ("--data Poison", "Did you mean 'Poisson'?"),
        ("--data Burgers --data.zzz 1", "no such setting. Known here: alpha, nu, sampling."),
        ("--data.zzz 1", "Known here: complex, conditions, coordinates, define, design, domain,"),
        ("--data Poisson --data.nu 1", "data.nu: the class chosen for `data` has no such setting"),
        ("--data Burgers --data.define.nu 1", "Did you mean data.nu?"),
        ("--data Burgers --data.nu thin", "data.nu: 'thin' does not fit: a number is needed"),
        ("--data Poisson --devices 2", "Did you mean trainer.devices?"),
        ("--data Poisson --model.weighting GradNorm", "Did you mean 'GradientNorm'?"),
        ("--data Poisson --model.constraints firm", "one of 'hard', 'soft'"),
        ("--data Poisson --model.network.widht 3", "Did you mean 'width'?"),
        ("--data Poisson --model.network.width 1.5", "model.network.width: '1.5' does not fit"),
        ("--data Poisson --model.network absent.Net", "No module named 'absent'"),
        ("--data Poisson --data.sampling.interior 0", "data.sampling.interior: '0' must be"),
        ("--data Poisson --seed_everything -1", "seed_everything: '-1' must be"),
        ("--data Poisson --trainer.max_time soon", "DD:HH:MM:SS"),
    ],
)
def test_bad_options_get_a_line_of_advice(refusal, arguments, advice):
    assert advice in refusal("fit", *shlex.split(arguments))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (
            LINE % "condition: []",
            "more.yaml: data.condition: there is no such setting. Did you mean 'conditions'?",
        ),
        (LINE % "define: {a: atan2(x, 1}", "is never closed"),
        (LINE % "define: [a = 1]", "data.define: '['a = 1']' does not fit: a map is needed"),
        (LINE % "conditions: [u = 2x on x = 0]", "write 2*x"),
        (LINE % "reference: absent.csv", "absent.csv: there is no such file"),
        (LINE % "" + "\nmodel: {adam: 100}", "model.adam: '100' does not fit: a map is needed"),
        (LINE % "sampling: 100", "It takes method, interior, boundary, initial."),
        ("domain: {x: [0, 1]}", "Did you mean data.domain?"),
    ],
)
def test_bad_configs_get_a_line_of_advice_and_leave_no_run(refusal, text, advice):
    assert advice in refusal("fit", "--config", saved(text))
    assert not list(Path().glob("lightning_logs/*"))


def test_a_mac_keeps_float64_off_its_gpu(monkeypatch, refusal):
    monkeypatch.setattr(commands.MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert parse("--data", "Poisson").trainer.strategy.root_device == torch.device("cpu")
    assert "no float64" in refusal("fit", "--data", "Poisson", "--trainer.accelerator", "mps")
    assert commands._accelerator("auto", "float32") == "auto"


def test_torchrun_sets_the_number_of_processes(monkeypatch):
    place = {"WORLD_SIZE": 6, "LOCAL_WORLD_SIZE": 2, "RANK": 0, "LOCAL_RANK": 0, "GROUP_RANK": 0}
    for name, value in (place | {"TORCHELASTIC_RUN_ID": "test"}).items():
        monkeypatch.setenv(name, str(value))
    trainer = parse("--data", "Poisson", "--trainer.accelerator", "cpu").trainer
    assert (trainer.num_devices, trainer.num_nodes) == (2, 3)
