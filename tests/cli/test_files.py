"""Files that a config names: found beside it, and not needed once a run has read them."""

import shutil
from contextlib import suppress
from pathlib import Path

import yaml

from hspinn_lightning.cli.main import main

BATH = Path(__file__).parents[2] / "configs/examples/bath"
TINY = ["--model.network={width: 4, depth: 1}", "--data.sampling.interior=32", "--model.estimate=false"]


def test_a_run_with_tables_resumes_from_its_checkpoint_alone(monkeypatch):
    monkeypatch.setattr("hspinn_lightning.callbacks.ending.write_figures", lambda *_: None)
    monkeypatch.setattr("hspinn_lightning.estimate.residuals.POINTS", 256)
    shutil.copytree(BATH, "my bath")
    linear = (
        "--data.tables={k(T): {file: my bath/steel.csv, interpolation: linear}, T0(r, z): my bath/start.xlsx}"
    )
    assert main(["fit", "--config=my bath/bath.yaml", linear, *TINY, "--model.adam.steps=1"]) == 0
    tables = yaml.safe_load(Path("lightning_logs/version_0/config.yaml").read_text())["data"]["init_args"][
        "tables"
    ]
    assert tables["T0(r, z)"] == str(Path("my bath/start.xlsx").absolute())
    assert tables["k(T)"] == {"file": str(Path("my bath/steel.csv").absolute()), "interpolation": "linear"}
    shutil.rmtree("my bath")
    assert main(["fit", "--ckpt_path=lightning_logs/version_0", "--model.adam.steps=2"]) == 0
    shutil.rmtree("lightning_logs/version_0")
    assert main(["check", "--config=lightning_logs/version_1/config.yaml"]) == 0


def test_tables_in_a_config_are_saved_as_they_stand(capsys):
    columns = {"x": [0.0, 1.0], "k": [1.0, 2.0], "u": [3.0, 4.0]}
    data = {"tables": {"k(x)": columns, "g(x)": {"file": columns}}, "observations": columns}
    Path("problem.yaml").write_text(yaml.safe_dump({"data": data}))
    with suppress(SystemExit):
        main(["fit", "--config=problem.yaml", "--print_config"])
    assert yaml.safe_load(capsys.readouterr().out)["data"]["init_args"].items() >= data.items()


def test_check_tries_exact_under_integrals(capsys):
    lines = ["u_t = u_xx + integral(u) - exp(-t)", "u_t = u_xx + integral(u on x = pi/4) - exp(-t)"]
    data = {"domain": {"x": [0, "pi/2"], "t": [0, 1]}, "equations": lines, "exact": {"u": "exp(-t)*sin(x)"}}
    Path("problem.yaml").write_text(yaml.safe_dump({"data": data}))
    assert main(["check", "--config=problem.yaml"]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert "equation_1 yes" in report and "equation_2 NO" in report
    assert "integral_2 of u over x = 0.785398" in report
