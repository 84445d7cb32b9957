"""The configs and snippets that the manual shows, its links, and its table of imports."""

import ast
import os
import re
from contextlib import chdir
from pathlib import Path
from unittest import mock

import pytest

from hspinn_lightning.cli.main import main
from hspinn_lightning.estimate import residuals, true_errors

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CONFIGS = sorted(path for path in ROOT.glob("configs/**/*.yaml") if path.stem != "spinn")


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S))
    ]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr("hspinn_lightning.callbacks.ending.write_figures", lambda *_: None)
    monkeypatch.setattr(true_errors, "POINTS", 1024)
    monkeypatch.setattr(residuals, "POINTS", 1024)
    with chdir(tmp_path), mock.patch.dict(os.environ):
        yield


def take_a_step(*configs):
    brief = "--trainer.max_steps=1", "--model.estimate=false"
    assert main(["fit", *(f"--config={config}" for config in configs), *brief]) == 0
    assert Path("lightning_logs/version_0/summary.json").exists()


@pytest.mark.parametrize("text", blocks("yaml"))
def test_a_config_of_the_manual_trains(text):
    Path("readings.csv").write_bytes((ROOT / "configs/examples/find_diffusivity.csv").read_bytes())
    Path("problem.yaml").write_text(text, "utf-8")
    take_a_step("problem.yaml")


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_shipped_config_trains(config):
    take_a_step(config)


def test_the_soft_baseline_trains_as_a_second_config():
    take_a_step(ROOT / "configs/paper/convection.yaml", ROOT / "configs/paper/spinn.yaml")
    assert "constraints: soft" in Path("lightning_logs/version_0/config.yaml").read_text()


def test_the_snippets_run_in_their_order():
    take_a_step(ROOT / "configs/examples/burgers_shock.yaml")
    for snippet in blocks("python"):
        exec(snippet.values[0], {})
    assert Path("solution.pt2").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_imports_run_as_the_table_of_the_layout_says():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/contributing.md").read_text("utf-8"), re.M)
    rank = {name: number for number, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "hspinn_lightning").rglob("[!_]*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hspinn_lightning."):
                other = node.module.split(".")[1]
                assert other == own or rank[other] < rank[own], f"{path} imports {node.module}"


def test_no_file_name_and_no_class_name_occurs_twice():
    paths = list((ROOT / "hspinn_lightning").rglob("[!_]*.py"))
    classes = [name for path in paths for name in re.findall(r"^class (\w+)", path.read_text("utf-8"), re.M)]
    names = [path.name for path in paths] + classes
    assert [name for name in names if names.count(name) > 1] == []
